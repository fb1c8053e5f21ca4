//! How a command reaches the gateway that runs beside it, in the same container or on the same machine.
//!
//! The sockets are abstract ones, which need no writable folder and which no network reaches. A caller
//! writes a line that names its errand, and reads one that starts `ok` or `error`.

mod call;
mod serve;
mod socket;

pub use self::call::{StoreHolder, ask_to_drain};
pub use self::serve::{offer_drain, offer_store};

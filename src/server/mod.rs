//! Listeners, TLS, workers and the drain. It knows HTTP, and nothing of who may do what.

mod acceptor;
mod activity;
mod connection;
mod drain;
mod greeting;
mod handler;
mod http1;
mod listener;
mod malformed;
mod meter;
mod pieces;
mod post;
pub mod proxy_protocol;
mod request;
mod site;
mod socket;
mod tab;
mod tls;
mod unread;
mod wire;
mod workers;

pub use self::drain::Drain;
pub use self::handler::{BoxError, Handler, Peer, address_header};
pub use self::listener::{Listener, Seat};
pub use self::pieces::{Pieces, charged, next_piece};
pub use self::site::{Site, requested_host};
pub use self::socket::Stream;
pub use self::tab::Tab;
pub use self::tls::Certificates;
pub use self::unread::{leave_unread, linger};
pub use self::wire::Wire;
pub use self::workers::Worker;

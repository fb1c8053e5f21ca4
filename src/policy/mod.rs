//! What a request may do: its route, its key's scope, and its tenant. No I/O.

mod authorize;
pub mod body;
mod client;
mod credentials;
mod escapes;
mod field;
mod json;
mod management;
mod path;
mod pattern;
mod query;
mod readings;
mod router;
mod routes;
mod subprotocol;
mod template;
mod tenancy;
mod tree;

pub use authorize::{Needs, admit, authorize, check_alive};
pub use client::{client_address, host_name, remove_spellings, single_header};
pub use credentials::{KeySources, Source};
pub use field::{Field, Names};
pub use pattern::{Pattern, Slot};
pub use router::{Match, Origin, Router};
pub use routes::{BodyMode, Route, Rule, Target};
pub use tenancy::Tenancy;

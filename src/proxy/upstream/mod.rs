//! Connections to upstreams, and the bodies that flow over them.
//!
//! Each worker has its own pool, and an HTTP/1.1 connection is polled by the task of the request
//! that uses it. hyper-util's client, with a shared pool and a task per connection, costs a
//! quarter more CPU per request.

mod connect;
mod hold;
mod http1;
mod http2;
mod listening;
mod outbound;
mod peer_id;
mod pool;
mod reply;
mod send;
mod silence;
mod trouble;

pub use self::hold::{Hold, Room};
pub use self::outbound::{Outbound, Watch};
pub use self::pool::Pool;
pub use self::reply::Reply;
pub use self::send::{Outgoing, RefusedEarly};

//! The gateway as a proxy on the internet: protocols, streams, reloads, drain and overload.

mod drain;
mod framing;
mod http;
mod memory;
mod overload;
mod pool;
mod reload;
mod resting;
mod retries;
mod streams;
pub mod support;
mod tls;
mod upstreams;

//! Which of an upstream's addresses a connection goes to.

use std::net::SocketAddr;

/// An endpoint, and one of the addresses that its name has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct PeerId {
    pub endpoint: usize,
    pub address: Option<SocketAddr>,
}

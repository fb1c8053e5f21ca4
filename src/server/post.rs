//! What one listener's connections on one thread have in common.

use std::sync::Arc;

use tokio_rustls::TlsAcceptor;

use super::drain::Drain;
use crate::config::Live;
use crate::shares::Budget;

pub(super) struct Post<H> {
    pub handler: H,
    pub tls: Option<TlsAcceptor>,
    pub memory: Arc<Budget>,
    pub config: Live,
    pub drain: Arc<Drain>,
}

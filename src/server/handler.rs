//! What a listener hands its requests to.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use hyper::body::{Body, Incoming};

use super::tab::Tab;
use crate::error::Code;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub trait Handler: Send + Sync + 'static {
    type Body: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static;

    fn handle(
        &self,
        request: Request<Incoming>,
        peer: &Peer,
        tab: &Arc<Tab>,
    ) -> impl Future<Output = Response<Self::Body>> + Send;

    /// Hears of a request that was refused for not being valid HTTP.
    fn note_malformed(&self, _code: Code, _id: &HeaderValue, _peer: &Peer) {}
}

/// The other end of a connection, or whoever its PROXY header names.
#[derive(Clone)]
pub struct Peer {
    pub address: IpAddr,
    /// The address as text, made once for all the connection's requests.
    pub header: HeaderValue,
    pub is_tls: bool,
}

pub fn address_header(address: IpAddr) -> HeaderValue {
    HeaderValue::from_maybe_shared(Bytes::from(address.to_string()))
        .unwrap_or(HeaderValue::from_static(""))
}

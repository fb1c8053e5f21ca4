//! What is known of a request as soon as it arrives. None of it changes.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use http::HeaderValue;
use http::request::Parts;

use super::cors;
use super::headers::FORWARDED_FOR;
use crate::config::Config;
use crate::keys::Time;
use crate::policy::client_address;
use crate::server::Peer;
use crate::telemetry::{foreign_request_id, request_id, since_1970};

pub(super) struct Arrival<'a> {
    pub peer: &'a Peer,
    pub is_peer_trusted: bool,
    pub client: IpAddr,
    pub id: HeaderValue,
    /// A trusted proxy's `X-Request-Id`.
    pub proxy_id: Option<HeaderValue>,
    pub instant: Instant,
    pub since_1970: Duration,
    /// The request's origin, if it is an allowed one.
    pub origin: Option<HeaderValue>,
    /// Whether it is to be answered as a gRPC call.
    pub is_grpc: bool,
}

impl<'a> Arrival<'a> {
    pub fn of(head: &Parts, peer: &'a Peer, config: &Config, is_grpc: bool) -> Self {
        let is_peer_trusted = config.trusts(peer.address);
        let relayed = || {
            client_address(
                peer.address,
                head.headers.get_all(FORWARDED_FOR).iter(),
                &config.trusted_proxies,
            )
        };
        Self {
            peer,
            is_peer_trusted,
            client: if is_peer_trusted { relayed() } else { peer.address },
            id: request_id(),
            proxy_id: is_peer_trusted.then(|| foreign_request_id(&head.headers)).flatten(),
            instant: Instant::now(),
            since_1970: since_1970(),
            origin: cors::allowed_origin(config, &head.headers),
            is_grpc,
        }
    }

    pub fn time(&self) -> Time {
        Time(self.since_1970.as_secs())
    }
}

//! One request as it goes. Each step returns what it learns, and tells the exchange only what the
//! response and the books will need however the request ends.

mod books;

use std::sync::Arc;
use std::time::Instant;

use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri};

use super::arrival::Arrival;
use super::cors;
use super::gate::{Gate, Generation};
use super::permit::Permit;
use super::trace::{Beginning, Trace};
use super::upstream::Reply;
use crate::config::Config;
use crate::error::{ApiError, ApiResult, Code};
use crate::error_page::doc_url;
use crate::keys::{Principal, Secret};
use crate::limits::Standing;
use crate::server::{Peer, Site, requested_host};
use crate::shares::Party;
use crate::telemetry::{REQUEST_ID, trace_id, without_secret};
use crate::usage::ABANDONED;

pub(super) struct Exchange<'a> {
    pub gate: &'a Gate,
    pub generation: &'a Generation,
    pub arrival: Arrival<'a>,
    site: Site,
    route: Option<usize>,
    /// Set once the key is known to be alive.
    key: Option<Arc<Principal>>,
    is_hit: bool,
    admitted: Option<Instant>,
    is_forwarded: bool,
    standing: Option<Standing>,
    logged: Option<Logged>,
    /// For logs and traces, where the path holds the request's key.
    censored_path: Option<String>,
    trace: Trace,
    status: u16,
    outcome: Option<Code>,
}

/// What the access log needs of a head, which has gone to the upstream by then.
struct Logged {
    method: Method,
    uri: Uri,
    trace_id: Option<[u8; 32]>,
}

impl<'a> Exchange<'a> {
    pub fn begin(
        gate: &'a Gate,
        generation: &'a Generation,
        head: &Parts,
        peer: &'a Peer,
        is_grpc: bool,
    ) -> Self {
        Self {
            gate,
            generation,
            arrival: Arrival::of(head, peer, &generation.config, is_grpc),
            site: Site::default(),
            route: None,
            key: None,
            is_hit: false,
            admitted: None,
            is_forwarded: false,
            standing: None,
            logged: gate.access.as_ref().map(|_| Logged {
                method: head.method.clone(),
                uri: head.uri.clone(),
                trace_id: trace_id(&head.headers),
            }),
            censored_path: None,
            trace: Trace::default(),
            status: ABANDONED,
            outcome: None,
        }
    }

    pub fn config(&self) -> &'a Config {
        &self.generation.config
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub fn key(&self) -> Option<&Arc<Principal>> {
        self.key.as_ref()
    }

    pub fn party(&self) -> Party<'_> {
        self.key.as_deref().map_or(Party::Stranger(self.arrival.client), Party::Key)
    }

    /// Gives the host that the client asked for.
    pub fn locate(&mut self, head: &Parts) -> ApiResult<Option<HeaderValue>> {
        let (host, arrival) = (requested_host(head)?, &self.arrival);
        self.site = Site::of(head, host.clone(), arrival.peer.is_tls, arrival.is_peer_trusted);
        Ok(host)
    }

    pub fn note_route(&mut self, route: Option<usize>) {
        self.route = route;
    }

    pub fn note_hit(&mut self) {
        self.is_hit = true;
    }

    /// An imported key has no shape to be known by, so it is looked for in the path.
    pub fn note_secret(&mut self, secret: &[u8], path: &str) {
        if path.len() > secret.len()
            && (self.logged.is_some() || self.gate.sampler.is_some())
            && let Ok(secret) = str::from_utf8(secret)
            && let Some(censored) = without_secret(path, secret)
            && !Secret::has_checksum(secret.as_bytes())
        {
            self.censored_path = Some(censored);
        }
    }

    pub fn note_key(&mut self, key: Arc<Principal>) -> &Principal {
        self.key.insert(key)
    }

    pub fn note_admitted(&mut self) -> Instant {
        *self.admitted.insert(Instant::now())
    }

    pub fn note_forwarded(&mut self) {
        self.is_forwarded = true;
    }

    pub fn spend(&mut self, permit: Option<Permit<'_>>) {
        self.standing = permit.and_then(Permit::spend);
    }

    /// Once it is known whether the request has a working key. Only the first call counts.
    pub fn begin_trace(&mut self, head: &Parts) {
        if let Some(sampler) = &self.gate.sampler {
            let (site, arrival, key) = (&self.site, &self.arrival, self.key.as_deref());
            let path = self.censored_path.as_deref().unwrap_or(head.uri.path());
            self.trace.begin(sampler, Beginning { head, path, site, arrival, key });
        }
    }

    pub fn propagate_trace(&self, headers: &mut HeaderMap) {
        self.trace.propagate(headers);
    }

    /// Completes once the request's key has died.
    pub fn death(&self) -> impl Future<Output = ApiError> + use<> {
        let (cache, key) = (self.gate.shared.cache.clone(), self.key.clone());
        async move {
            let Some(key) = key else { return std::future::pending().await };
            cache.await_death(&key).await
        }
    }

    pub fn finish(&mut self, result: ApiResult<Response<Reply>>) -> Response<Reply> {
        let mut response = match result {
            Ok(response) => {
                self.status = response.status().as_u16();
                response
            }
            Err(error) => self.refuse(error),
        };
        if let Some(standing) = self.standing {
            standing.write(response.headers_mut());
        }
        response.headers_mut().insert(REQUEST_ID, self.arrival.id.clone());
        response
    }

    fn refuse(&mut self, error: ApiError) -> Response<Reply> {
        (self.status, self.outcome) = (error.code().status().as_u16(), Some(error.code()));
        let config = self.config();
        let mut response = match self.arrival.is_grpc {
            true => error.into_grpc_response(),
            false => error.into_response(
                &doc_url(config, || self.site.origin()),
                self.arrival.id.to_str().unwrap_or(""),
            ),
        };
        // Browsers, git and urllib send a password only when asked for one.
        if response.status() == StatusCode::UNAUTHORIZED && config.policy.key_sources.has_basic() {
            response
                .headers_mut()
                .append(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="api""#));
        }
        cors::share(response.headers_mut(), self.arrival.origin.clone());
        response.map(Reply::whole)
    }
}

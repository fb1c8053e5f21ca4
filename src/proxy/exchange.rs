//! What is known of one request as it goes, and the books kept on it when it ends.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, Version};

use super::cors;
use super::gate::{Gate, Generation};
use super::headers::{FORWARDED_FOR, is_grpc};
use super::trace::{Beginning, Trace};
use super::upstream::Reply;
use crate::error::{ApiError, ApiResult, Code};
use crate::error_page::doc_url;
use crate::keys::{Principal, Time};
use crate::limits::{Limits, Standing};
use crate::policy::{Route, client_address};
use crate::server::{Peer, Site};
use crate::shares::Party;
use crate::telemetry::{Access, REQUEST_ID, foreign_request_id, request_id, trace_id};
use crate::usage::{ABANDONED, Cause};

pub(super) struct Exchange<'a> {
    pub gate: &'a Gate,
    pub generation: &'a Generation,
    pub peer: &'a Peer,
    pub is_peer_trusted: bool,
    pub client: IpAddr,
    pub site: Site,
    pub id: HeaderValue,
    /// A trusted proxy's `X-Request-Id`, where there is a use for it.
    pub proxy_id: Option<HeaderValue>,
    pub started: Instant,
    pub now: Time,
    /// The request's origin, if it is an allowed one.
    pub origin: Option<HeaderValue>,
    pub is_grpc: bool,
    pub is_preflight: bool,
    pub route: Option<usize>,
    /// Set once the key is known to be alive.
    pub principal: Option<Arc<Principal>>,
    pub is_hit: bool,
    pub admitted: Option<Instant>,
    pub is_forwarded: bool,
    pub standing: Option<Standing>,
    /// When its permits were taken, until it is certain to spend them.
    pub refundable: Option<Time>,
    pub access: Option<Box<Access>>,
    trace: Trace,
    status: u16,
    outcome: Option<Code>,
}

impl<'a> Exchange<'a> {
    pub fn begin(gate: &'a Gate, generation: &'a Generation, head: &Parts, peer: &'a Peer) -> Self {
        let trusted = &generation.config.trusted_proxies;
        let is_peer_trusted = generation.config.trusts(peer.address);
        let wants_proxy_id = is_peer_trusted
            && (generation.config.forwards_request_id || gate.shared.access_log.is_some());
        let client = match is_peer_trusted {
            true => {
                client_address(peer.address, head.headers.get_all(FORWARDED_FOR).iter(), trusted)
            }
            false => peer.address,
        };
        Self {
            gate,
            generation,
            peer,
            is_peer_trusted,
            client,
            site: Site::default(),
            id: request_id(),
            proxy_id: wants_proxy_id.then(|| foreign_request_id(&head.headers)).flatten(),
            started: Instant::now(),
            now: Time::now(),
            origin: cors::allowed_origin(&generation.config, &head.headers),
            is_grpc: head.version == Version::HTTP_2 && is_grpc(&head.headers),
            is_preflight: false,
            route: None,
            principal: None,
            is_hit: false,
            admitted: None,
            is_forwarded: false,
            standing: None,
            refundable: None,
            access: gate.shared.access_log.as_ref().map(|_| {
                Box::new(Access::new(
                    client,
                    head.method.as_str(),
                    head.uri.path(),
                    trace_id(&head.headers),
                ))
            }),
            trace: Trace::default(),
            status: ABANDONED,
            outcome: None,
        }
    }

    /// Once it is known whether the request has a working key. Only the first call counts.
    pub fn begin_trace(&mut self, head: &Parts) {
        if let Some(sampler) = &self.gate.sampler {
            let Self { site, client, id, started, .. } = self;
            let key = self.principal.as_deref();
            self.trace.begin(
                sampler,
                Beginning { head, site, client: *client, id, started: *started, key },
            );
        }
    }

    pub fn propagate_trace(&self, headers: &mut HeaderMap) {
        self.trace.propagate(headers);
    }

    pub fn party(&self) -> Party<'_> {
        self.principal.as_deref().map_or(Party::Stranger(self.client), Party::Key)
    }

    pub fn limits<'s>(&'s self, route: &'s Route) -> Option<Limits<'s>> {
        let rates = &self.generation.config.policy.rates;
        Limits::on(self.principal.as_ref()?, &route.rule.rate_class, rates)
    }

    /// Completes once the request's key has died.
    pub fn death(&self) -> impl Future<Output = ApiError> + use<> {
        let (cache, key) = (self.gate.shared.cache.clone(), self.principal.clone());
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
        if let Some(standing) = self.standing.filter(|_| self.refundable.is_none()) {
            standing.write(response.headers_mut());
        }
        response.headers_mut().insert(REQUEST_ID, self.id.clone());
        response
    }

    #[cold]
    fn refuse(&mut self, error: ApiError) -> Response<Reply> {
        (self.status, self.outcome) = (error.code().status().as_u16(), Some(error.code()));
        let config = &self.generation.config;
        let mut response = match self.is_grpc {
            true => error.into_grpc_response(),
            false => error.into_response(
                &doc_url(config, || self.site.origin()),
                self.id.to_str().unwrap_or(""),
            ),
        };
        // Browsers, git and urllib send a password only when asked for one.
        if response.status() == StatusCode::UNAUTHORIZED && config.policy.key_sources.has_basic() {
            response
                .headers_mut()
                .append(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="api""#));
        }
        cors::share(response.headers_mut(), self.origin.take());
        response.map(Reply::whole)
    }

    fn log(&self, mut access: Box<Access>, ended: Instant) {
        let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
        let routes = self.generation.config.policy.router.routes();
        access.request_id = text(&self.id);
        access.proxy_request_id = self.proxy_id.as_ref().map(text);
        access.route = self.route.map(|index| routes[index].pattern.text.clone());
        access.status = self.status;
        access.outcome = self.outcome.map_or("ok", Code::name);
        access.duration_us = (ended - self.started).as_micros() as u64;
        access.tenant_id = self.principal.as_ref().map(|principal| text(&principal.tenant_id));
        access.key_id = self.principal.as_ref().map(|principal| text(&principal.key_id));
        if let Some(log) = &self.gate.shared.access_log {
            log.record(access);
        }
    }
}

/// On drop, so that a request counts even if its client hangs up.
impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        if let Some((taken, route)) = self.refundable.zip(self.route)
            && let Some(limits) = self.limits(&self.generation.config.policy.router.routes()[route])
        {
            self.gate.shared.limiter.refund(&self.gate.recent, &limits, taken);
        }
        let ended = Instant::now();
        let decided = self.admitted.unwrap_or(ended);
        self.generation.counter(&self.gate.shared.metrics, self.route, self.outcome).inc();
        let figures = self.gate.figures.lock();
        figures.auth.observe((decided - self.started).as_secs_f64());
        figures.hits.inc_by(self.is_hit.into());
        if self.is_forwarded {
            figures.upstream.observe((ended - decided).as_secs_f64());
        }
        drop(figures);
        if let Some((mut span, tracer)) =
            self.trace.take_span().zip(self.gate.shared.tracer.as_ref())
        {
            span.route = self.route.map(|index| {
                self.generation.config.policy.router.routes()[index].pattern.text.clone()
            });
            (span.status, span.outcome) = (self.status, self.outcome.map_or("ok", Code::name));
            span.duration = ended - self.started;
            if let Some(access) = &mut self.access {
                access.trace_id = Some(hex::encode(span.context.trace));
            }
            tracer.record(*span);
        }
        if let Some(access) = self.access.take() {
            self.log(access, ended);
        }
        if let Some(principal) = self.principal.take() {
            self.gate.recorder.count(
                principal,
                self.now,
                ended - self.started,
                Cause::of(self.status, self.outcome),
            );
        }
    }
}

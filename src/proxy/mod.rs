//! A request's path through the gateway. [`Proxy::serve`] is the whole of it.

mod admit;
mod arrival;
mod buffer;
mod cors;
mod exchange;
mod forward;
mod forward_auth;
mod gate;
mod headers;
mod inspect;
mod location;
mod ownership;
mod permit;
mod question;
mod trace;
mod tunnel;
mod upstream;

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Request, Response, Version};
use hyper::body::Incoming;

use self::exchange::Exchange;
use self::forward::Cargo;
pub use self::forward_auth::ForwardAuth;
use self::gate::Generation;
pub use self::gate::{Gate, Shared};
pub use self::ownership::Prober;
use self::upstream::{Outbound, Reply};
use crate::config::Config;
use crate::error::{ApiResult, Code};
use crate::error_page;
use crate::policy::{Target, host_name};
use crate::server::{Handler, Peer, Tab, leave_unread};
use crate::shares::unless_cut;
use crate::telemetry::{REQUEST_ID, request_id};

/// One worker's side of the proxy listener.
pub struct Proxy(pub Arc<Gate>);

impl Handler for Proxy {
    type Body = Reply;

    async fn handle(
        &self,
        request: Request<Incoming>,
        peer: &Peer,
        tab: &Arc<Tab>,
    ) -> Response<Reply> {
        let generation = self.0.generation();
        let (mut head, body) = request.into_parts();
        let config = &generation.config;
        if let Some(mut page) = self.own_page(config, &head) {
            page.headers_mut().insert(REQUEST_ID, request_id());
            leave_unread(Some(body), &head, page.headers_mut());
            return page.map(Reply::whole);
        }
        if config.expose_admin && config.policy.router.is_key_management(head.uri.path()) {
            return Box::pin(self.manage_keys(&generation, head, body, peer, tab)).await;
        }
        let is_grpc = head.version == Version::HTTP_2 && headers::is_grpc(&head.headers);
        let (mut exchange, mut body) =
            (Exchange::begin(&self.0, &generation, &head, peer, is_grpc), Some(body));
        let result = unless_cut(pin!(Self::serve(&mut exchange, &mut head, &mut body, tab))).await;
        if result.is_err() {
            tab.belongs_to(exchange.party());
            exchange.begin_trace(&head);
        }
        let mut response = exchange.finish(result);
        leave_unread(body, &head, response.headers_mut());
        response
    }

    fn note_malformed(&self, code: Code, id: &HeaderValue, peer: &Peer) {
        self.0.log_malformed(code, id, peer);
    }
}

impl Proxy {
    /// What keygate answers itself, with no key.
    fn own_page(&self, config: &Config, head: &Parts) -> Option<Response<Bytes>> {
        if config.ready_path.as_deref() != Some(head.uri.path()) || !head.method.is_safe() {
            return error_page::answer(config, head);
        }
        let (status, text) = self.0.shared.readiness();
        let response = Response::builder().status(status).header("content-type", "text/plain");
        response.header("cache-control", "no-store").body(text.into()).ok()
    }

    async fn serve(
        exchange: &mut Exchange<'_>,
        head: &mut Parts,
        body: &mut Option<Incoming>,
        tab: &Tab,
    ) -> ApiResult<Response<Reply>> {
        let host = exchange.locate(head)?;
        let name = host.as_ref().and_then(|host| host.to_str().ok()).map_or("", host_name);
        let target = Target { method: &head.method, host: name, path: head.uri.path() };

        // Authenticates, routes, authorises, and checks the ids in the path and query.
        let admission =
            exchange.admit(target, head.uri.query().unwrap_or(""), &head.headers).await?;
        let (route, sources) = (admission.route, &exchange.config().policy.key_sources);
        tab.belongs_to(exchange.party());
        exchange.begin_trace(head);
        let upstream = exchange.upstream(route, name)?;
        // Before the body is inspected, so that the upstream is told of it what we were told.
        let wishes = headers::scrub(head, sources, &route.rule, exchange.arrival.is_peer_trusted)?;
        // A spent key buffers nothing.
        let permit = exchange.limit(route).await?;
        let body = match admission.inspects(body) {
            true => exchange.inspect(route.rule.body, &mut head.headers, body).await?,
            false => Outbound::stream(body.take(), head.version),
        };
        let hold = upstream.room.hold(exchange.party(), &body)?;
        let now =
            if permit.is_none() && body.is_empty() { admission.instant } else { Instant::now() };
        exchange.spend(permit);
        exchange.note_forwarded();
        let cargo = Cargo { head, body, hold, host: host.as_ref(), wishes, now };
        exchange.stamp_and_forward(route, upstream, cargo).await
    }

    async fn manage_keys(
        &self,
        generation: &Generation,
        head: Parts,
        body: Incoming,
        peer: &Peer,
        tab: &Arc<Tab>,
    ) -> Response<Reply> {
        let origin = cors::allowed_origin(&generation.config, &head.headers);
        let mut response = match &origin {
            Some(_) if cors::preflight_method(&head.method, &head.headers).is_some() => {
                cors::approve(&head.headers)
            }
            _ => {
                (self.0.shared.management)(
                    Request::from_parts(head, body),
                    peer.clone(),
                    tab.clone(),
                )
                .await
            }
        };
        cors::share(response.headers_mut(), origin);
        response.map(Reply::whole)
    }
}

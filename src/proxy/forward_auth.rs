//! The same decisions, for a proxy that asks before it forwards.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use hyper::body::{Body, Incoming};

use super::exchange::Exchange;
use super::gate::Gate;
use super::headers::{self, OVERRIDES, STAMPS};
use super::question::{
    Bodies, allowed_upgrade, check_no_body_was_left_out, is_body_cut_short, restore_original,
};
use super::upstream::Reply;
use crate::config::{DEFAULT_UPSTREAM, ForwardedBody};
use crate::error::{ApiResult, Code};
use crate::policy::body::too_large;
use crate::policy::{BodyMode, KeySources, Target, host_name};
use crate::server::{Handler, Peer, Tab, leave_unread};
use crate::shares::unless_cut;

pub struct ForwardAuth {
    pub gate: Arc<Gate>,
    pub body: ForwardedBody,
}

impl Handler for ForwardAuth {
    type Body = Reply;

    async fn handle(
        &self,
        request: Request<Incoming>,
        peer: &Peer,
        tab: &Arc<Tab>,
    ) -> Response<Reply> {
        let generation = self.gate.generation();
        let (mut head, body) = request.into_parts();
        let mut body = Some(body);
        let restored = restore_original(&mut head);
        let mut exchange = Exchange::begin(&self.gate, &generation, &head, peer, false);
        let result = match restored {
            Ok(bodies) => {
                unless_cut(pin!(self.decide(&mut exchange, &mut head, &mut body, bodies, tab)))
                    .await
            }
            Err(error) => Err(error),
        };
        exchange.begin_trace(&head);
        let mut response = exchange.finish(result);
        leave_unread(body, &head, response.headers_mut());
        // nginx discards the body, and turns most statuses into 500.
        if let Some(envelope) = response.body().as_whole().filter(|body| !body.is_empty())
            && let Ok(envelope) = HeaderValue::from_maybe_shared(envelope.clone())
        {
            let status = response.status().as_u16();
            response.headers_mut().insert("x-keygate-status", status.into());
            response.headers_mut().insert("x-keygate-error", envelope);
        }
        response
    }

    fn note_malformed(&self, code: Code, id: &HeaderValue, peer: &Peer) {
        self.gate.log_malformed(code, id, peer);
    }
}

impl ForwardAuth {
    async fn decide(
        &self,
        exchange: &mut Exchange<'_>,
        head: &mut Parts,
        body: &mut Option<Incoming>,
        bodies: Bodies,
        tab: &Tab,
    ) -> ApiResult<Response<Reply>> {
        let host = exchange.locate(head)?;
        let host = host.as_ref().and_then(|host| host.to_str().ok()).map_or("", host_name);
        let target = Target { method: &head.method, host, path: head.uri.path() };
        let admission =
            exchange.admit(target, head.uri.query().unwrap_or(""), &head.headers).await?;
        let route = admission.route;
        tab.belongs_to(exchange.party());
        let upstream = exchange.upstream(route, host).ok();
        exchange.begin_trace(head);
        let upgrade = allowed_upgrade(&head.headers)?;
        let permit = exchange.limit(route).await?;
        let is_checked = route.rule.body != BodyMode::Stream || admission.inspects(body);
        if self.body == ForwardedBody::Sent && is_checked {
            if is_body_cut_short(&head.headers) {
                return Err(too_large(
                    body.as_ref().map_or(0, |body| body.size_hint().lower() as usize),
                ));
            }
            // Only checked: a stamp cannot reach the upstream from here.
            let sent = match admission.inspects(body) {
                true => exchange
                    .inspect(BodyMode::Check, &mut head.headers, body)
                    .await?
                    .size_hint()
                    .lower(),
                false => 0,
            };
            check_no_body_was_left_out(head, bodies, sent)?;
        }
        exchange.spend(permit);

        let (config, key) = (exchange.config(), exchange.key().map(Arc::as_ref));
        let mut response = Response::new(Reply::whole(Bytes::new()));
        let stamps = response.headers_mut();
        headers::stamp(stamps, key, &exchange.arrival.id);
        stamps.extend(upgrade.map(|upgrade| (UPGRADE, upgrade)));
        let sources = &config.policy.key_sources;
        if let Some(own) = sources.own_authorization(head, &route.rule) {
            stamps.entry(AUTHORIZATION).or_insert(own);
        }
        let upstream = upstream.map_or(DEFAULT_UPSTREAM, |pool| &pool.spec.name);
        headers::vouch(stamps, config, key, upstream)?;
        if let Some(unwanted) = removals(&head.headers, stamps, sources) {
            stamps.insert("x-envoy-auth-headers-to-remove", unwanted);
        }
        Ok(response)
    }
}

/// The headers that must not reach the upstream, and that the answer does not overwrite. Envoy shows
/// us only those that it is told to, so what can be named unseen always is.
fn removals(shown: &HeaderMap, answer: &HeaderMap, sources: &KeySources) -> Option<HeaderValue> {
    let known = [AUTHORIZATION.as_str()].into_iter().chain(STAMPS).chain(OVERRIDES);
    let mut names: Vec<_> = known.chain(sources.headers().map(HeaderName::as_str)).collect();
    let is_unwanted =
        |name: &&HeaderName| headers::is_reserved(name.as_str(), true) || sources.is_header(name);
    names.extend(shown.keys().filter(is_unwanted).map(HeaderName::as_str));
    names.retain(|name| !answer.contains_key(*name));
    names.sort_unstable();
    names.dedup();
    HeaderValue::try_from(names.join(",")).ok()
}

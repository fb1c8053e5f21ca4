//! The same decisions, for a proxy that asks before it forwards.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri};
use hyper::body::{Body, Incoming};

use super::exchange::Exchange;
use super::gate::Gate;
use super::headers::{self, FORWARDED_HOST};
use super::upstream::Reply;
use crate::config::ForwardedBody;
use crate::error::{ApiResult, Code};
use crate::policy::body::too_large;
use crate::policy::{Target, host_name, single_header};
use crate::server::{Handler, Peer, Tab, leave_unread, requested_host};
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
        let restored = self.restore_original(&mut head);
        let mut exchange = Exchange::begin(&self.gate, &generation, &head, peer);
        exchange.is_grpc = false;
        let result = match restored {
            Ok(()) => unless_cut(pin!(self.decide(&mut exchange, &mut head, &mut body, tab))).await,
            Err(error) => Err(error),
        };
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
        self.gate.shared.log_malformed(code, id, peer);
    }
}

impl ForwardAuth {
    /// The path decides where the original request is read from, because Envoy passes on a
    /// client's own `X-Forwarded-Uri`.
    fn restore_original(&self, head: &mut Parts) -> ApiResult<()> {
        let bad_target =
            |_| Code::InvalidPath.because("The original request's target is not a path.");
        let target = head.uri.path_and_query().map_or("", |target| target.as_str());
        if let Some(original) =
            target.strip_prefix("/envoy").filter(|original| original.starts_with('/'))
        {
            let original = original.parse().map_err(bad_target)?;
            if let Some(host) = requested_host(head)? {
                head.headers.insert(HOST, host);
            }
            head.uri = original;
            return Ok(());
        }
        if head.uri.path() != "/check" || self.body != ForwardedBody::Unchecked {
            return Err(Code::NotFound.because(
                "Ask /envoy/ORIGINAL-PATH or, with forward_auth.body = \"unchecked\", /check.",
            ));
        }
        let method = Method::from_bytes(only(&head.headers, "X-Forwarded-Method")?.as_bytes());
        head.method = method
            .map_err(|_| Code::InvalidParameter.because("X-Forwarded-Method is not a method."))?;
        let original = only(&head.headers, "X-Forwarded-Uri")?.as_bytes();
        // `Uri` would drop all that follows, and the other proxy would forward it.
        if original.contains(&b'#') {
            return Err(Code::InvalidPath.because("The original request's target has a `#`."));
        }
        head.uri = Uri::try_from(original).map_err(bad_target)?;
        if let Some(host) = head.headers.get(FORWARDED_HOST).cloned() {
            head.headers.insert(HOST, host);
        }
        Ok(())
    }

    async fn decide(
        &self,
        exchange: &mut Exchange<'_>,
        head: &mut Parts,
        body: &mut Option<Incoming>,
        tab: &Tab,
    ) -> ApiResult<Response<Reply>> {
        let host = requested_host(head)?;
        let host = host.as_ref().and_then(|host| host.to_str().ok()).map_or("", host_name);
        let target = Target { method: &head.method, host, path: head.uri.path() };
        let route = exchange.admit(target, head.uri.query().unwrap_or(""), &head.headers).await?;
        tab.belongs_to(exchange.party());
        exchange.limit(route).await?;
        if self.body == ForwardedBody::Sent && exchange.inspects(route, body) {
            if head
                .headers
                .get_all("x-envoy-auth-partial-body")
                .iter()
                .any(|partial| partial == "true")
            {
                return Err(too_large(
                    body.as_ref().map_or(0, |body| body.size_hint().lower() as usize),
                ));
            }
            exchange.inspect(route, &mut head.headers, body).await?;
        }
        exchange.refundable = None;

        let mut response = Response::new(Reply::whole(Bytes::new()));
        let stamps = response.headers_mut();
        headers::stamp(stamps, exchange.principal.as_deref(), &exchange.id);
        let sources = &exchange.generation.config.policy.key_sources;
        let keeps_authorization = sources.own_authorization(head, &route.rule).is_some();
        let is_unwanted = |name: &&HeaderName| match **name == AUTHORIZATION {
            true => !keeps_authorization,
            false => {
                (headers::is_reserved(name.as_str(), true) || sources.is_header(name))
                    && !stamps.contains_key(*name)
            }
        };
        let unwanted: Vec<_> =
            head.headers.keys().filter(is_unwanted).map(HeaderName::as_str).collect();
        if let Ok(unwanted) = HeaderValue::try_from(unwanted.join(",")) {
            stamps.insert("x-envoy-auth-headers-to-remove", unwanted);
        }
        Ok(response)
    }
}

fn only<'a>(headers: &'a HeaderMap, name: &'static str) -> ApiResult<&'a HeaderValue> {
    let value = single_header(headers, name, || {
        Code::InvalidParameter.because(format!("Send only one {name} header."))
    })?;
    value.ok_or_else(|| {
        Code::MissingParameter.because(format!("Send the original request's {name}."))
    })
}

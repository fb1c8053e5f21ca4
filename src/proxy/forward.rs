//! Sending an admitted request on, and bringing its response back.

use std::sync::Arc;
use std::time::Instant;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, SEC_WEBSOCKET_PROTOCOL, TE, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;

use super::exchange::Exchange;
use super::headers::{self, Wishes};
use super::upstream::{Hold, Outbound, Outgoing, Pool, RefusedEarly, Reply, Watch};
use super::{location, tunnel};
use crate::cache::WATCH_INTERVAL;
use crate::error::{ApiResult, Code};
use crate::keys::Time;
use crate::policy::{BodyMode, Route, authorize, check_alive};
use crate::shares::{Party, Task};
use crate::telemetry::REQUEST_ID;

/// A request that has passed every check.
pub(super) struct Cargo<'a> {
    pub head: &'a mut Parts,
    pub body: Outbound,
    pub hold: Hold,
    pub host: Option<&'a HeaderValue>,
    pub wishes: Wishes,
    pub now: Instant,
}

impl Exchange<'_> {
    pub async fn stamp_and_forward(
        &self,
        route: &Route,
        upstream: &Arc<Pool>,
        Cargo { head, mut body, hold, host, wishes, now }: Cargo<'_>,
    ) -> ApiResult<Response<Reply>> {
        let (config, arrival, key) = (self.config(), &self.arrival, self.key().map(Arc::as_ref));
        let stream_idle = route.timeout.unwrap_or(config.timeouts.stream_idle);
        // The content type is only the client's word, and must not buy it a longer timeout.
        let is_grpc =
            arrival.is_grpc && upstream.spec.is_http2 && route.rule.body == BodyMode::Stream;
        let patience = if is_grpc && !route.is_public() {
            stream_idle
        } else {
            route.timeout.unwrap_or(upstream.spec.timeout)
        };
        let upgrade = wishes.websocket.then(|| head.extensions.remove::<OnUpgrade>()).flatten();
        if upgrade.is_some() {
            ask_for_websocket(&mut head.headers);
        }
        if wishes.trailers {
            head.headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        headers::vouch(&mut head.headers, config, key, &upstream.spec.name)?;
        self.propagate_trace(&mut head.headers);
        if let Outbound::Stream(_) = body {
            body.end_with(Box::pin(self.death()));
        }
        let stamp = &|headers: &mut HeaderMap| {
            headers::stamp(headers, key, &arrival.id);
            if let Some(id) = arrival.proxy_id.as_ref().filter(|_| config.forwards_request_id) {
                headers.insert(REQUEST_ID, id.clone());
                headers.insert(headers::OWN_REQUEST_ID, arrival.id.clone());
            }
            headers::describe_client(headers, arrival.peer, arrival.client, host);
        };
        let mut outgoing = Outgoing {
            head,
            body,
            hold,
            host,
            stamp,
            needs_http1: upgrade.is_some(),
            patience,
            now,
        };

        let mut response = match is_grpc {
            true => Box::pin(self.call_grpc(route, upstream, &mut outgoing)).await?,
            false => upstream.send(&mut outgoing).await?,
        };

        headers::scrub_response(response.headers_mut());
        location::rewrite(response.headers_mut(), &upstream.spec, self.site());
        // hyper closes the connection on the rest of the upload, and would not say so.
        if response.extensions().get::<RefusedEarly>().is_some()
            && outgoing.head.version != Version::HTTP_2
        {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        *response.version_mut() = Version::HTTP_11;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let unasked =
                || Code::UpstreamUnavailable.because("The upstream switched protocols unasked.");
            let client = upgrade.ok_or_else(unasked)?;
            let (upstream, hold) = (hyper::upgrade::on(&mut response), outgoing.hold);
            let tunnel = tunnel::run(client, upstream, stream_idle, self.watch(route, head), hold);
            // The connection's claims go on with it.
            tokio::spawn(Task::current().unwrap_or_else(Task::connection).run(tunnel));
            ask_for_websocket(response.headers_mut());
            // A browser that offered subprotocols hangs up unless one is chosen.
            if let Some(offered) = wishes.key_protocol {
                response.headers_mut().entry(SEC_WEBSOCKET_PROTOCOL).or_insert(offered);
            }
        } else if response.body().is_open_ended()
            && (is_grpc || is_event_stream(response.headers()))
        {
            response.body_mut().keep_open(stream_idle, self.watch(route, head), is_grpc);
        }
        Ok(response)
    }

    /// A gRPC call can be open for hours before its response even starts.
    async fn call_grpc(
        &self,
        route: &Route,
        upstream: &Arc<Pool>,
        outgoing: &mut Outgoing<'_>,
    ) -> ApiResult<Response<Reply>> {
        outgoing.body.end_with(self.watch(route, outgoing.head));
        let watch = self.watch(route, outgoing.head);
        tokio::select! {
            biased;
            death = watch => Err(death),
            response = upstream.send(outgoing) => response,
        }
    }

    /// Completes when the request's key has died, has lost the route, or can no longer be vouched for.
    fn watch(&self, route: &Route, head: &Parts) -> Watch {
        let (cache, client) = (self.gate.shared.cache.clone(), self.arrival.client);
        let key = self.key().cloned();
        let (needs, resource) = (route.rule.needs.clone(), route.resource_in(head.uri.path()));
        Box::pin(async move {
            let Some((key, needs)) = key.zip(needs) else { return std::future::pending().await };
            loop {
                tokio::time::sleep(WATCH_INTERVAL).await;
                let allowed =
                    cache.find(&key.digest, Party::Key(&key)).await.and_then(|principal| {
                        check_alive(&principal, Time::now())?;
                        authorize(&principal, client, &needs, || resource.clone())
                    });
                if let Err(refusal) = allowed {
                    return refusal;
                }
            }
        })
    }
}

fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
    headers.remove(CONTENT_LENGTH);
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let essence = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.as_bytes().split(|byte| *byte == b';').next());
    let kinds = ["text/event-stream", "application/x-ndjson", "application/ndjson"];
    essence.is_some_and(|essence| {
        kinds.iter().any(|kind| essence.trim_ascii().eq_ignore_ascii_case(kind.as_bytes()))
    })
}

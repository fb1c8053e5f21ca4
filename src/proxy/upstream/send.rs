//! Sending a request, and sending it again only where that is safe.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, COOKIE, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, Uri, Version};
use hyper::body::{Body, Incoming};
use hyper::client::conn::TrySendError;

use super::hold::Hold;
use super::http1::{Http1, poll_quietly};
use super::http2::Http2;
use super::outbound::Outbound;
use super::peer_id::PeerId;
use super::pool::{Link, Pool};
use super::reply::{Reply, Source};
use super::silence::Silence;
use super::trouble::{Cause, Chain};
use crate::config::Endpoint;
use crate::error::{ApiError, ApiResult, Code};
use crate::policy::remove_spellings;

/// Connections tried for one request.
const MOST_ATTEMPTS: usize = 8;
/// Times that an idempotent request is sent again after it may have arrived.
const MOST_REPLAYS: usize = 2;
/// Headers that are usually added.
const STAMPS: usize = 10;
/// hyper reuses a message's map for the next, so one that has grown past this would go round for ever.
const ORDINARY_HEADERS: usize = 48;
/// After a failed lookup, requests do not each wait for another.
const RESOLVE_PAUSE: Duration = Duration::from_millis(500);

pub struct Outgoing<'a> {
    pub head: &'a mut Parts,
    pub body: Outbound,
    /// A response that is still coming takes it along.
    pub hold: Hold,
    /// The host that the client asked for.
    pub host: Option<&'a HeaderValue>,
    /// Adds our headers, at each attempt: the client's few are cheaper to keep a copy of than all.
    pub stamp: &'a (dyn Fn(&mut HeaderMap) + Sync),
    pub needs_http1: bool,
    /// The longest silence.
    pub patience: Duration,
    pub now: Instant,
}

/// Marks a refusal that came before the client had sent all of its body.
#[derive(Clone)]
pub struct RefusedEarly;

enum Failure {
    /// None of it was written.
    Unsent(Box<Request<Outbound>>),
    /// The upstream declares that it did not act on it.
    Refused,
    /// The connection died without an answer.
    Broken(hyper::Error),
    /// The upstream answered, but not with a response.
    Garbled(hyper::Error),
    Silent,
    Client(ApiError),
}

impl Pool {
    pub async fn send(self: &Arc<Self>, outgoing: &mut Outgoing<'_>) -> ApiResult<Response<Reply>> {
        let is_http2 = self.spec.is_http2 && !outgoing.needs_http1;
        let silence = Silence { patience: outgoing.patience, upload: outgoing.body.progress() };
        let is_replayable = silence.upload.is_none() && outgoing.head.method.is_idempotent();
        let mut replays = if is_replayable { MOST_REPLAYS } else { 0 };
        let (mut failed, mut last_fault) = (Vec::new(), None);
        let mut is_retry = false;
        // An upstream may close an idle connection just as it is reused; HTTP/2 may refuse a stream.
        let keeps_copy = is_replayable || (is_http2 && silence.upload.is_none());
        let copy = keeps_copy.then(|| copy_of(&outgoing.head.headers));
        for attempt in 0..MOST_ATTEMPTS {
            let (peer, link) = match self.next(outgoing.now, is_http2, &failed) {
                Some(next) => next,
                None if attempt > 0 => break,
                None => {
                    Box::pin(self.resolve(RESOLVE_PAUSE)).await;
                    continue;
                }
            };
            // Where one idle connection was dead, the others may well be.
            let link = link.filter(|_| !is_retry || is_http2);
            let is_fresh = link.is_none();
            let link = match link {
                Some(link) => link,
                None => {
                    let link = Box::pin(self.connect(peer, is_http2)).await;
                    outgoing.now = Instant::now();
                    let Ok(link) = link.map_err(|fault| last_fault = Some(fault)) else {
                        failed.push(peer);
                        continue;
                    };
                    link
                }
            };

            let request = self.request(outgoing, peer, is_http2)?;
            let result = match link {
                Link::Http1(mut connection) => {
                    outgoing.hold.at_least(connection.bytes)?;
                    connection.bytes = outgoing.hold.bytes();
                    self.send_http1(connection, request, outgoing.now, &silence).await
                }
                Link::Http2(link) => Box::pin(self.send_http2(peer, link, request, &silence)).await,
            };
            // It accepts and then hangs up, as a sidecar does whose service is down. Not on a
            // replay, or one request that crashes its handler would take every address out.
            if is_fresh && !is_retry && matches!(result, Err(Failure::Broken(_))) {
                self.set_aside(peer);
            }
            match result {
                Ok((mut response, source)) => {
                    if response.status().as_u16() >= 400 && silence.is_uploading() {
                        response.extensions_mut().insert(RefusedEarly);
                    }
                    return Ok(response
                        .map(|body| Reply::relay(body, source, silence, &mut outgoing.hold)));
                }
                Err(Failure::Silent) => {
                    self.report(
                        Cause::Timeout,
                        &format_args!("no answer within {:?}", outgoing.patience),
                    );
                    return Err(
                        Code::UpstreamTimeout.because("The upstream did not answer in time.")
                    );
                }
                Err(Failure::Unsent(request)) => {
                    let (head, body) = request.into_parts();
                    (outgoing.head.headers, outgoing.body) = (head.headers, body);
                }
                Err(Failure::Refused) if keeps_copy => {}
                Err(Failure::Broken(_)) if replays > 0 => replays -= 1,
                Err(Failure::Client(fault)) => return Err(fault),
                Err(failure) => {
                    match failure {
                        Failure::Garbled(error) => self.report(Cause::Invalid, &Chain(&error)),
                        Failure::Broken(error) => self.report(Cause::Closed, &Chain(&error)),
                        _ => self.report(Cause::Closed, &"it refused the stream"),
                    }
                    return Err(Code::UpstreamUnavailable
                        .because("The upstream closed the connection without a valid answer."));
                }
            }
            if let Some(copy) = &copy {
                outgoing.head.headers = copy.iter().cloned().collect();
            }
            (is_retry, outgoing.now) = (true, Instant::now());
            self.metrics.upstream_retries_total.inc();
        }
        match (&last_fault, self.unresolved()) {
            (Some(fault), _) => self.report(Cause::Connect, fault),
            (None, Some(fault)) if !is_retry => self.report(Cause::Resolve, &fault),
            (None, _) => self.report(Cause::Closed, &"it closed each connection as it was used"),
        }
        Err(Code::UpstreamUnavailable.because("The upstream cannot be reached."))
    }

    fn request(
        &self,
        outgoing: &mut Outgoing<'_>,
        peer: PeerId,
        is_http2: bool,
    ) -> ApiResult<Request<Outbound>> {
        let endpoint = &self.spec.endpoints[peer.endpoint];
        let path = below_base(endpoint, &outgoing.head.uri)?;
        let host =
            self.spec.headers.get(HOST).or(outgoing.host.filter(|_| self.spec.preserve_host));
        let host = host.unwrap_or(&endpoint.authority);
        let head = &mut *outgoing.head;
        let mut request = Request::new(outgoing.body.take());
        let mut headers = std::mem::take(&mut head.headers);
        if headers.capacity() > ORDINARY_HEADERS {
            let outgrown = std::mem::take(&mut headers);
            headers.extend(outgrown);
        }
        let _ = headers.try_reserve(STAMPS);
        (outgoing.stamp)(&mut headers);
        for (name, value) in &self.spec.headers {
            remove_spellings(&mut headers, name);
            headers.insert(name, value.clone());
        }
        let mut target = http::uri::Parts::default();
        target.path_and_query = Some(path);
        if is_http2 {
            headers.remove(HOST);
            target.scheme =
                Some(if endpoint.server_name.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
            let authority = |host: &HeaderValue| Authority::try_from(host.as_bytes()).ok();
            target.authority = authority(host).or_else(|| authority(&endpoint.authority));
            *request.version_mut() = Version::HTTP_2;
        } else {
            headers.insert(HOST, host.clone());
            if head.version == Version::HTTP_2 {
                join_cookies(&mut headers);
            }
            // hyper would take a GET of unknown length for one without a body.
            if request.body().size_hint().exact().is_none() {
                headers.remove(CONTENT_LENGTH);
                headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
        }
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = Uri::from_parts(target).unwrap_or_default();
        *request.headers_mut() = headers;
        Ok(request)
    }

    async fn send_http1(
        self: &Arc<Self>,
        mut connection: Box<Http1>,
        request: Request<Outbound>,
        now: Instant,
        silence: &Silence,
    ) -> Result<(Response<Incoming>, Source), Failure> {
        let mut response = pin!(connection.sender.try_send_request(request));
        connection.last_used = now;
        connection.timer.as_mut().reset((now + silence.patience).into());
        let response = poll_fn(|cx| {
            connection.drive(cx);
            match poll_quietly(response.as_mut()) {
                Poll::Pending if silence.has_elapsed(connection.timer.as_mut(), cx) => {
                    Poll::Ready(Err(silence
                        .stalled_upload()
                        .map_or(Failure::Silent, Failure::Client)))
                }
                poll => poll.map_err(|error| classify(error, silence)),
            }
        });
        let response = response.await?;
        connection.stop_waiting();
        Ok((response, Source::Http1(connection, self.clone())))
    }

    async fn send_http2(
        self: &Arc<Self>,
        peer: PeerId,
        mut link: Http2,
        request: Request<Outbound>,
        silence: &Silence,
    ) -> Result<(Response<Incoming>, Source), Failure> {
        let mut response = pin!(link.sender.try_send_request(request));
        let mut timer = Box::pin(tokio::time::sleep(silence.patience));
        let response = poll_fn(|cx| match response.as_mut().poll(cx) {
            Poll::Pending if silence.has_elapsed(timer.as_mut(), cx) => {
                Poll::Ready(Err(silence.stalled_upload().map_or(Failure::Silent, Failure::Client)))
            }
            poll => poll.map_err(|error| classify(error, silence)),
        });
        let response = response.await;
        if !matches!(response, Ok(_) | Err(Failure::Garbled(_) | Failure::Client(_))) {
            self.forget(peer, &link);
        }
        Ok((response?, Source::Http2 { timer, _place: link, pool: self.clone() }))
    }
}

fn copy_of(headers: &HeaderMap) -> Vec<(HeaderName, HeaderValue)> {
    let mut copy = Vec::with_capacity(headers.len());
    copy.extend(headers.iter().map(|(name, value)| (name.clone(), value.clone())));
    copy
}

/// No path that has a dot segment, in any spelling, gets this far, so none can climb out.
fn below_base(endpoint: &Endpoint, uri: &Uri) -> ApiResult<PathAndQuery> {
    match uri.path_and_query() {
        Some(target) if endpoint.base_path.is_empty() => Ok(target.clone()),
        _ => {
            let query = uri.query().map_or([""; 2], |query| ["?", query]);
            let target = [&endpoint.base_path, uri.path(), query[0], query[1]].concat();
            target
                .try_into()
                .map_err(|_| Code::UriTooLong.because("The path and query are too long."))
        }
    }
}

#[cold]
fn classify(mut error: TrySendError<Request<Outbound>>, silence: &Silence) -> Failure {
    if let Some(fault) = silence.upload_fault() {
        return Failure::Client(fault);
    }
    if let Some(request) = error.take_message() {
        return Failure::Unsent(Box::new(request));
    }
    let error = error.into_error();
    let cause =
        std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<h2::Error>());
    // Streams after the last one that a GOAWAY names were never looked at.
    match cause.filter(|cause| cause.is_remote()).map(|cause| (cause.is_go_away(), cause.reason()))
    {
        Some((true, Some(h2::Reason::NO_ERROR)) | (false, Some(h2::Reason::REFUSED_STREAM))) => {
            Failure::Refused
        }
        Some((false, Some(_))) => Failure::Garbled(error),
        _ if error.is_parse() => Failure::Garbled(error),
        _ => Failure::Broken(error),
    }
}

/// HTTP/2 may split a cookie header, which HTTP/1.1 does not allow.
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

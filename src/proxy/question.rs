//! How each kind of proxy describes the request that it asks about.
//!
//! The path of its question decides which headers are read, because each kind passes on a client's
//! copies of the headers that the others set.

use http::header::{CONTENT_ENCODING, CONTENT_TYPE, HOST, SEC_WEBSOCKET_KEY, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Uri};

use super::headers::{FORWARDED_HOST, FORWARDED_PROTO};
use crate::error::{ApiResult, Code};
use crate::policy::single_header;
use crate::server::requested_host;

/// Envoy adds it to every body that it sends along.
const PARTIAL_BODY: &str = "x-envoy-auth-partial-body";
const ORIGINAL_LENGTH: &str = "x-original-content-length";
/// From a proxy that passes every upgrade on, and cannot be told to drop one.
const ORIGINAL_UPGRADE: &str = "x-original-upgrade";

/// What a question's path says of whether bodies come along.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bodies {
    Promised,
    Unknown,
    Never,
}

/// Makes `head` that of the original request.
pub(super) fn restore_original(head: &mut Parts) -> ApiResult<Bodies> {
    let target = head.uri.path_and_query().map_or("", |target| target.as_str());
    let (target, bodies) = match target.strip_prefix("/with-body") {
        Some(rest) => (rest, Bodies::Promised),
        None => (target, Bodies::Unknown),
    };
    if let Some(original) = target.strip_prefix("/envoy").filter(|rest| rest.starts_with('/')) {
        let original = parse_target(original.as_bytes())?;
        if let Some(host) = requested_host(head)? {
            head.headers.insert(HOST, host);
        }
        head.uri = original;
        return Ok(bodies);
    }
    match target.split('?').next() {
        Some("/check") => from_forwarded_headers(head).map(|()| bodies),
        Some("/ingress-nginx") => from_original_url(head).map(|()| Bodies::Never),
        _ => Err(Code::NotFound.because("Ask /check, /ingress-nginx or /envoy/ORIGINAL-PATH.")),
    }
}

fn from_forwarded_headers(head: &mut Parts) -> ApiResult<()> {
    head.method = method(&head.headers, "X-Forwarded-Method")?;
    head.uri = parse_target(only(&head.headers, "X-Forwarded-Uri")?.as_bytes())?;
    if let Some(host) = head.headers.get(FORWARDED_HOST).cloned() {
        head.headers.insert(HOST, host);
    }
    Ok(())
}

/// The URL is pasted together from the client's `Host` and target. It is split by hand, since a URL
/// parser would let a `?`, `#` or `@` in that `Host` move the boundary.
fn from_original_url(head: &mut Parts) -> ApiResult<()> {
    let malformed = || Code::InvalidParameter.because("X-Original-URL is not a URL with a path.");
    head.method = method(&head.headers, "X-Original-Method")?;
    let url = only(&head.headers, "X-Original-URL")?.as_bytes();
    let rest = url.strip_prefix(b"https://").or_else(|| url.strip_prefix(b"http://"));
    let rest = rest.ok_or_else(malformed)?;
    let (host, target) = rest.split_at(memchr::memchr(b'/', rest).ok_or_else(malformed)?);
    let host = HeaderValue::from_bytes(host).map_err(|_| malformed())?;
    let scheme = HeaderValue::from_static(if url.starts_with(b"https") { "https" } else { "http" });
    head.uri = parse_target(target)?;
    head.headers.insert(HOST, host);
    head.headers.insert(FORWARDED_PROTO, scheme);
    Ok(())
}

fn parse_target(target: &[u8]) -> ApiResult<Uri> {
    // `Uri` would drop all that follows, and the other proxy would forward it.
    if target.contains(&b'#') {
        return Err(Code::InvalidPath.because("The original request's target has a `#`."));
    }
    Uri::try_from(target)
        .map_err(|_| Code::InvalidPath.because("The original request's target is not a path."))
}

fn method(headers: &HeaderMap, name: &'static str) -> ApiResult<Method> {
    Method::from_bytes(only(headers, name)?.as_bytes())
        .map_err(|_| Code::InvalidParameter.because(format!("{name} is not a method.")))
}

fn only<'a>(headers: &'a HeaderMap, name: &'static str) -> ApiResult<&'a HeaderValue> {
    let value = single_header(headers, name, || {
        Code::InvalidParameter.because(format!("Send only one {name} header."))
    })?;
    value.ok_or_else(|| {
        Code::MissingParameter.because(format!("Send the original request's {name}."))
    })
}

/// The only `Upgrade` that the upstream may get. After another, such as h2c, the connection would carry
/// requests that nobody asks about.
pub(super) fn allowed_upgrade(headers: &HeaderMap) -> ApiResult<Option<HeaderValue>> {
    let is_websocket = |name: &HeaderValue| name.as_bytes().eq_ignore_ascii_case(b"websocket");
    if !headers.get_all(ORIGINAL_UPGRADE).iter().all(|name| name.is_empty() || is_websocket(name)) {
        return Err(Code::InvalidParameter.because(
            "Only a WebSocket may be opened by an upgrade. Send the request with no Upgrade header.",
        ));
    }
    // Traefik does not show the client's `Upgrade`.
    Ok(headers.contains_key(SEC_WEBSOCKET_KEY).then(|| HeaderValue::from_static("websocket")))
}

pub(super) fn is_body_cut_short(headers: &HeaderMap) -> bool {
    headers.get_all(PARTIAL_BODY).iter().any(|partial| partial == "true")
}

/// Refuses a question if there are signs that the original's body had more than the `sent` bytes.
pub(super) fn check_no_body_was_left_out(head: &Parts, bodies: Bodies, sent: u64) -> ApiResult<()> {
    let has = |name| head.headers.contains_key(name);
    let is_longer = |length: &HeaderValue| {
        let has_digits = length.as_bytes().iter().any(|c| matches!(c, b'1'..=b'9'));
        has_digits
            && length
                .to_str()
                .ok()
                .and_then(|text| text.parse::<u64>().ok())
                .is_none_or(|length| length > sent)
    };
    let is_left_out = match bodies {
        _ if head.headers.get_all(ORIGINAL_LENGTH).iter().any(is_longer) => true,
        _ if sent > 0 || head.method.is_safe() => false,
        Bodies::Never => true,
        // Envoy never waits for the body of an upgrade.
        _ if has(UPGRADE) => true,
        // Many clients name a type for a body that is empty.
        Bodies::Promised => false,
        Bodies::Unknown => has(CONTENT_TYPE) || has(CONTENT_ENCODING),
    };
    if is_left_out {
        return Err(Code::InvalidParameter.because(
            "The request seems to have a body, which the proxy did not send along to be checked. \
             Have the proxy send bodies and ask under /with-body, or set forward_auth.body = \"unchecked\".",
        ));
    }
    Ok(())
}

//! The page that an error's `doc_url` leads to, unless the operator has one of their own.

use std::borrow::Cow;
use std::fmt::Write;
use std::sync::LazyLock;

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, Response};

use crate::config::Config;
use crate::error::Code;

const PATH: &str = "/.well-known/keygate-errors";

/// `origin` is where the client reached the gateway, if that is known.
pub fn doc_url(config: &Config, origin: impl FnOnce() -> Option<String>) -> Cow<'_, str> {
    match &config.doc_url {
        Some(own) => own.into(),
        None => (origin().unwrap_or_default() + PATH).into(),
    }
}

pub fn answer(config: &Config, request: &Parts) -> Option<Response<Bytes>> {
    static PAGE: LazyLock<String> = LazyLock::new(page);
    if request.uri.path() != PATH || config.doc_url.is_some() || !request.method.is_safe() {
        return None;
    }
    let mut response = Response::new(Bytes::from(PAGE.as_str()));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    headers.insert(
        CONTENT_SECURITY_POLICY,
        HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'"),
    );
    Some(response)
}

fn page() -> String {
    let mut page = "<!doctype html><html lang=en><meta name=viewport content='width=device-width'>\
                    <title>API errors</title><style>:root { color-scheme: light dark } \
                    body { font: 1rem/1.5 system-ui; max-width: 42rem; margin: auto; padding: 1rem } \
                    h2 { font-size: 1rem } :target { color: #c2410c }</style><h1>API errors</h1>\n"
        .to_owned();
    for code in Code::ALL {
        let (status, name) = (code.status().as_u16(), code.name());
        let _ = writeln!(
            page,
            "<h2 id=\"{name}\">{status} <code>{name}</code></h2><p>{}",
            meaning(*code)
        );
    }
    page
}

/// For an API's clients, who know nothing of the gateway's settings.
fn meaning(code: Code) -> &'static str {
    match code {
        Code::MissingParameter => "A required field is absent or null. The message names it.",
        Code::InvalidParameter => {
            "A field, query parameter or header is unknown, of the wrong type or out of range, or the request is not valid HTTP."
        }
        Code::InvalidCursor => "The cursor is damaged, or came from another list or other filters.",
        Code::InvalidJson => {
            "The body cannot be read as JSON, is nested too deeply, or did not arrive in time."
        }
        Code::InvalidPath => {
            "The path or query needs escaping, or could be read as another route. Look for dot segments and doubled slashes."
        }
        Code::Unauthenticated => {
            "The request has no API key, or two different ones. The message says where to send it."
        }
        Code::KeyInvalid => "No key has this secret. Check that all of it was copied.",
        Code::KeyRevoked => {
            "The key was revoked or replaced. This is permanent: ask for a new one."
        }
        Code::KeyExpired => "The key has expired. This is permanent: ask for a new one.",
        Code::KeySuspended => {
            "The key, or its whole account, is suspended. It works again once it is resumed."
        }
        Code::OtpRequired => {
            "This change needs a current code from the second factor, in X-Keygate-OTP."
        }
        Code::InsufficientScope => {
            "The key lacks a scope that this request needs. The message names it."
        }
        Code::TenantMismatch => {
            "The request names a tenant, reseller or workspace that is not the key's own. Leave the field out."
        }
        Code::IpNotAllowed => "The key may not be used from this address.",
        Code::ResourceNotAllowed => "The key has the scope, but only for other resources.",
        Code::NotFound => "There is no such route or object, or it belongs to someone else.",
        Code::MethodNotAllowed => {
            "The path exists, but not for this method. The Allow header lists those it takes."
        }
        Code::BodyTooLarge => {
            "The body is over the limit that the message gives. Send it in parts."
        }
        Code::UnsupportedMediaType => {
            "This route takes JSON or NDJSON. Check the Content-Type header."
        }
        Code::StateConflict => {
            "The change does not fit what is there, such as a name that is taken."
        }
        Code::IdempotencyConflict => {
            "This Idempotency-Key was used for a different request in the last 24 hours."
        }
        Code::QuotaExceeded => {
            "The tenant has stored as much as it may. Purge old keys, or ask for more room."
        }
        Code::RateLimited => "A rate limit is spent. Wait for as many seconds as Retry-After says.",
        Code::UpstreamUnavailable => {
            "The service behind the gateway could not be reached, or broke off. It may have acted on the request."
        }
        Code::StoreUnavailable => {
            "The key could not be checked, or the change confirmed, just now. Try again."
        }
        Code::Overloaded => {
            "The gateway is short of room, and this caller holds most of it. Send less at once."
        }
        Code::UpstreamTimeout => {
            "The service behind the gateway did not answer in time. It may have acted on the request."
        }
        Code::UriTooLong => "The path and query are too long. Move what you can into the body.",
        Code::HeadersTooLarge => "The request has too many headers, or they are too large.",
    }
}

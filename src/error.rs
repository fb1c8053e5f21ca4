//! Every refusal that keygate answers, and the one place that turns it into a response.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde::Serialize;
use utoipa::ToSchema;

use crate::text::write_json;

const USUAL_ENVELOPE: usize = 320;

macro_rules! codes {
    ($($variant:ident $name:literal $status:ident,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($variant),+ }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant),+];
            pub const COUNT: usize = Self::ALL.len();

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }

            pub fn status(self) -> StatusCode {
                match self { $(Self::$variant => StatusCode::$status),+ }
            }
        }
    };
}

codes! {
    MissingParameter "missing_parameter" BAD_REQUEST,
    InvalidParameter "invalid_parameter" BAD_REQUEST,
    InvalidCursor "invalid_cursor" BAD_REQUEST,
    InvalidJson "invalid_json" BAD_REQUEST,
    InvalidPath "invalid_path" BAD_REQUEST,
    Unauthenticated "unauthenticated" UNAUTHORIZED,
    KeyInvalid "key_invalid" UNAUTHORIZED,
    KeyRevoked "key_revoked" UNAUTHORIZED,
    KeyExpired "key_expired" UNAUTHORIZED,
    KeySuspended "key_suspended" UNAUTHORIZED,
    OtpRequired "otp_required" UNAUTHORIZED,
    InsufficientScope "insufficient_scope" FORBIDDEN,
    TenantMismatch "tenant_mismatch" FORBIDDEN,
    IpNotAllowed "ip_not_allowed" FORBIDDEN,
    ResourceNotAllowed "resource_not_allowed" FORBIDDEN,
    NotFound "not_found" NOT_FOUND,
    MethodNotAllowed "method_not_allowed" METHOD_NOT_ALLOWED,
    BodyTooLarge "body_too_large" PAYLOAD_TOO_LARGE,
    UriTooLong "uri_too_long" URI_TOO_LONG,
    HeadersTooLarge "headers_too_large" REQUEST_HEADER_FIELDS_TOO_LARGE,
    UnsupportedMediaType "unsupported_media_type" UNSUPPORTED_MEDIA_TYPE,
    StateConflict "state_conflict" CONFLICT,
    IdempotencyConflict "idempotency_conflict" CONFLICT,
    QuotaExceeded "quota_exceeded" CONFLICT,
    RateLimited "rate_limited" TOO_MANY_REQUESTS,
    UpstreamUnavailable "upstream_unavailable" BAD_GATEWAY,
    StoreUnavailable "store_unavailable" SERVICE_UNAVAILABLE,
    Overloaded "overloaded" SERVICE_UNAVAILABLE,
    UpstreamTimeout "upstream_timeout" GATEWAY_TIMEOUT,
}

impl Code {
    #[cold]
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> ApiError {
        ApiError(Box::new(Refusal {
            code: self,
            message: message.into(),
            headers: HeaderMap::new(),
        }))
    }

    fn kind(self) -> &'static str {
        match self.status().as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            404 => "not_found_error",
            409 => "conflict_error",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        }
    }

    fn grpc_status(self) -> u16 {
        match self.status().as_u16() {
            401 => 16,
            403 => 7,
            404 | 405 => 12,
            413 | 429 => 8,
            502 | 503 => 14,
            504 => 4,
            _ => 3,
        }
    }
}

/// Boxed, so that a `Result` on the request path stays small.
#[derive(Clone, Debug)]
pub struct ApiError(Box<Refusal>);

#[derive(Clone, Debug)]
struct Refusal {
    code: Code,
    message: Cow<'static, str>,
    headers: HeaderMap,
}

pub type ApiResult<T> = Result<T, ApiError>;

// For the OpenAPI document. Refusals are written by hand, since strangers can cause them at will.
#[derive(Serialize, ToSchema)]
pub struct ErrorEnvelope<'a> {
    error: ErrorDetail<'a>,
}

#[derive(Serialize, ToSchema)]
struct ErrorDetail<'a> {
    r#type: &'a str,
    code: &'a str,
    message: &'a str,
    doc_url: String,
    request_id: &'a str,
}

impl ApiError {
    pub fn code(&self) -> Code {
        self.0.code
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn with_header(mut self, name: HeaderName, value: impl Into<HeaderValue>) -> Self {
        self.0.headers.insert(name, value.into());
        self
    }

    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.0.headers
    }

    /// The envelope is pure ASCII, so that it can also travel in a header.
    pub fn into_response(self, doc_url: &str, request_id: &str) -> Response<Bytes> {
        let Refusal { code, message, mut headers } = *self.0;
        let doc_url = [doc_url, "#", code.name()].concat();
        let mut envelope = Vec::with_capacity(USUAL_ENVELOPE);
        for (before, value) in [
            (r#"{"error":{"type":"#, code.kind()),
            (r#","code":"#, code.name()),
            (r#","message":"#, &message),
            (r#","doc_url":"#, &doc_url),
            (r#","request_id":"#, request_id),
        ] {
            envelope.extend_from_slice(before.as_bytes());
            write_json(&mut envelope, value.as_bytes());
        }
        envelope.extend_from_slice(b"}}");

        headers.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
        if code.status() == StatusCode::UNAUTHORIZED {
            let challenge = match code {
                Code::Unauthenticated | Code::OtpRequired => {
                    const { HeaderValue::from_static(r#"Bearer realm="api""#) }
                }
                _ => {
                    const { HeaderValue::from_static(r#"Bearer realm="api", error="invalid_token""#) }
                }
            };
            headers.insert(WWW_AUTHENTICATE, challenge);
        }
        if code.status() == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        let mut response = Response::new(Bytes::from(escape_to_ascii(envelope)));
        *response.status_mut() = code.status();
        *response.headers_mut() = headers;
        response
    }

    /// gRPC's "trailers-only" form.
    pub fn into_grpc_response(self) -> Response<Bytes> {
        const UNSAFE: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b'%');
        let Refusal { code, message, mut headers } = *self.0;
        let message = format!("{}: {message}", code.name());
        let message = percent_encoding::utf8_percent_encode(&message, UNSAFE).to_string();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        headers.insert("grpc-status", code.grpc_status().into());
        if let Ok(message) = HeaderValue::try_from(message) {
            headers.insert("grpc-message", message);
        }
        let mut response = Response::new(Bytes::new());
        *response.headers_mut() = headers;
        response
    }
}

fn escape_to_ascii(json: Vec<u8>) -> Vec<u8> {
    if json.iter().copied().max() < Some(0x7f) {
        return json;
    }
    let mut ascii = String::with_capacity(json.len());
    for unit in String::from_utf8_lossy(&json).encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => ascii.push(byte.into()),
            _ => drop(write!(ascii, "\\u{unit:04x}")),
        }
    }
    ascii.into_bytes()
}

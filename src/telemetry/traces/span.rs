//! One request's span, by the semantic conventions for HTTP servers.

use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderValue, Method, Version};

use super::context::Context;
use super::otlp::{self, KeyValue};
use crate::telemetry::redact::hide_secrets;

const METHODS: [&str; 10] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY"];

/// It has neither the query nor any header of the client's, where secrets travel.
pub struct Span {
    pub context: Context,
    pub parent: Option<Context>,
    pub start: SystemTime,
    pub duration: Duration,
    pub method: Method,
    pub version: Version,
    pub is_tls: bool,
    pub host: Option<String>,
    pub path: String,
    pub client: IpAddr,
    pub route: Option<String>,
    pub status: u16,
    pub outcome: &'static str,
    pub request_id: HeaderValue,
    /// The tenant's id and the key's.
    pub caller: Option<[HeaderValue; 2]>,
}

impl From<Span> for otlp::Span {
    fn from(span: Span) -> Self {
        let method = METHODS.into_iter().find(|known| span.method == *known);
        let name = [method.unwrap_or("HTTP")]
            .into_iter()
            .chain(span.route.as_deref())
            .collect::<Vec<_>>()
            .join(" ");
        let (host, port) = match span.host.as_deref().map(|host| (host, host.rsplit_once(':'))) {
            Some((_, Some((name, port)))) if !port.ends_with(']') => {
                (Some(name), port.parse::<u16>().ok())
            }
            other => (other.map(|(host, _)| host), None),
        };
        let version = match span.version {
            Version::HTTP_10 => "1.0",
            Version::HTTP_2 => "2",
            _ => "1.1",
        };
        let is_error = span.status >= 500;
        let text = |value: &HeaderValue| value.to_str().unwrap_or("").to_owned();
        let texts = [
            ("http.request.method", Some(method.unwrap_or("_OTHER").to_owned())),
            ("http.route", span.route.clone()),
            ("url.scheme", Some(if span.is_tls { "https" } else { "http" }.to_owned())),
            ("url.path", Some(hide_secrets(&span.path).into_owned())),
            (
                "server.address",
                host.map(|host| hide_secrets(host.trim_matches(['[', ']'])).into_owned()),
            ),
            ("client.address", Some(span.client.to_string())),
            ("network.protocol.version", Some(version.to_owned())),
            ("error.type", is_error.then(|| span.status.to_string())),
            ("keygate.outcome", Some(span.outcome.to_owned())),
            ("keygate.request_id", Some(text(&span.request_id))),
            ("keygate.tenant_id", span.caller.as_ref().map(|[tenant, _]| text(tenant))),
            ("keygate.key_id", span.caller.as_ref().map(|[_, key]| text(key))),
        ];
        let numbers = [("http.response.status_code", Some(span.status)), ("server.port", port)];
        let texts = texts.into_iter().filter_map(|(key, text)| Some(KeyValue::text(key, text?)));
        let numbers = numbers
            .into_iter()
            .filter_map(|(key, number)| Some(KeyValue::number(key, number?.into())));
        let start = span.start.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            trace_id: span.context.trace.into(),
            span_id: span.context.span.into(),
            parent_span_id: span.parent.map(|parent| parent.span.into()).unwrap_or_default(),
            name,
            kind: otlp::SERVER,
            start_time_unix_nano: start.as_nanos() as u64,
            end_time_unix_nano: (start + span.duration).as_nanos() as u64,
            attributes: texts.chain(numbers).collect(),
            status: is_error.then_some(otlp::Status { code: otlp::ERROR }),
        }
    }
}

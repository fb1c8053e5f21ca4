//! The fields of OTLP's messages that keygate fills, by their numbers in `opentelemetry-proto`.

use prost::Message;

/// `SPAN_KIND_SERVER` and `STATUS_CODE_ERROR`.
pub(super) const SERVER: i32 = 2;
pub(super) const ERROR: i32 = 2;

#[derive(Message)]
struct ExportRequest {
    #[prost(message, tag = "1")]
    resource_spans: Option<ResourceSpans>,
}

#[derive(Message)]
struct ResourceSpans {
    #[prost(message, tag = "1")]
    resource: Option<Resource>,
    #[prost(message, tag = "2")]
    scope_spans: Option<ScopeSpans>,
}

#[derive(Message)]
struct Resource {
    #[prost(message, repeated, tag = "1")]
    attributes: Vec<KeyValue>,
}

#[derive(Message)]
struct ScopeSpans {
    #[prost(message, tag = "1")]
    scope: Option<Scope>,
    #[prost(message, repeated, tag = "2")]
    spans: Vec<Span>,
}

#[derive(Message)]
struct Scope {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    version: String,
}

#[derive(Message)]
pub(super) struct Span {
    #[prost(bytes = "vec", tag = "1")]
    pub trace_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub span_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "4")]
    pub parent_span_id: Vec<u8>,
    #[prost(string, tag = "5")]
    pub name: String,
    #[prost(int32, tag = "6")]
    pub kind: i32,
    #[prost(fixed64, tag = "7")]
    pub start_time_unix_nano: u64,
    #[prost(fixed64, tag = "8")]
    pub end_time_unix_nano: u64,
    #[prost(message, repeated, tag = "9")]
    pub attributes: Vec<KeyValue>,
    #[prost(message, tag = "15")]
    pub status: Option<Status>,
}

#[derive(Message)]
pub(super) struct Status {
    #[prost(int32, tag = "3")]
    pub code: i32,
}

#[derive(Message)]
pub(super) struct KeyValue {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(message, tag = "2")]
    value: Option<AnyValue>,
}

/// One of the two is set.
#[derive(Message)]
struct AnyValue {
    #[prost(string, optional, tag = "1")]
    string_value: Option<String>,
    #[prost(int64, optional, tag = "3")]
    int_value: Option<i64>,
}

impl KeyValue {
    pub fn text(key: &str, text: String) -> Self {
        Self {
            key: key.to_owned(),
            value: Some(AnyValue { string_value: Some(text), int_value: None }),
        }
    }

    pub fn number(key: &str, number: i64) -> Self {
        Self {
            key: key.to_owned(),
            value: Some(AnyValue { string_value: None, int_value: Some(number) }),
        }
    }
}

pub(super) fn encode(resource: &[(String, String)], spans: Vec<Span>) -> Vec<u8> {
    let attributes = resource.iter().map(|(key, text)| KeyValue::text(key, text.clone())).collect();
    let scope =
        Some(Scope { name: "keygate".to_owned(), version: env!("CARGO_PKG_VERSION").to_owned() });
    let spans = ResourceSpans {
        resource: Some(Resource { attributes }),
        scope_spans: Some(ScopeSpans { scope, spans }),
    };
    ExportRequest { resource_spans: Some(spans) }.encode_to_vec()
}

//! A request's place in its trace.

use std::time::{Duration, SystemTime};

use http::request::Parts;
use http::{HeaderMap, Method};

use super::arrival::Arrival;
use crate::keys::Principal;
use crate::server::Site;
use crate::telemetry::shorten;
use crate::telemetry::traces::{Context, Sampler, Span, TRACEPARENT};

#[derive(Default)]
pub(super) struct Trace {
    is_begun: bool,
    /// What the upstream is told, unless the client's own `traceparent` says it already.
    onward: Option<Context>,
    /// Whether the client sent no valid one, so that any `tracestate` is of no trace.
    is_root: bool,
    span: Option<Box<Span>>,
}

pub(super) struct Beginning<'a> {
    pub head: &'a Parts,
    pub path: &'a str,
    pub site: &'a Site,
    pub arrival: &'a Arrival<'a>,
    pub key: Option<&'a Principal>,
}

impl Trace {
    pub fn begin(&mut self, sampler: &Sampler, request: Beginning<'_>) {
        if std::mem::replace(&mut self.is_begun, true) {
            return;
        }
        let parent = Context::of(&request.head.headers);
        let is_sampled = sampler.samples(parent, request.key.is_some(), request.arrival.instant);
        self.is_root = parent.is_none();
        // "Not sampled" is passed on too, or the upstream would record half a trace.
        self.onward = match parent {
            Some(parent) if !is_sampled => {
                parent.is_sampled.then_some(Context { is_sampled, ..parent })
            }
            _ => Some(Context::below(parent, is_sampled)),
        };
        self.span = self
            .onward
            .filter(|_| is_sampled)
            .map(|context| Box::new(request.span(context, parent)));
    }

    pub fn propagate(&self, headers: &mut HeaderMap) {
        if let Some(context) = self.onward {
            headers.insert(TRACEPARENT, context.header());
            if self.is_root {
                headers.remove("tracestate");
            }
        }
    }

    pub fn take_span(&mut self) -> Option<Box<Span>> {
        self.span.take()
    }
}

impl Beginning<'_> {
    #[cold]
    fn span(&self, context: Context, parent: Option<Context>) -> Span {
        let method = &self.head.method;
        Span {
            context,
            parent,
            start: SystemTime::UNIX_EPOCH + self.arrival.since_1970,
            duration: Duration::ZERO,
            // A client can make up one of any length.
            method: Method::from_bytes(shorten(method.as_str()).as_bytes()).unwrap_or_default(),
            version: self.head.version,
            is_tls: self.site.is_tls(),
            host: self.site.host().map(shorten),
            path: shorten(self.path),
            client: self.arrival.client,
            route: None,
            status: 0,
            outcome: "",
            request_id: self.arrival.id.clone(),
            caller: self.key.map(|key| [key.tenant_id.clone(), key.key_id.clone()]),
        }
    }
}

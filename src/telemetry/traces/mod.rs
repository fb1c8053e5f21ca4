//! OpenTelemetry traces: a server span for each sampled request, sent by OTLP over HTTP.
//!
//! A worker decides, and puts a span in a bounded queue. Encoding and sending happen on another
//! thread, so the collector's state never touches a request.

mod context;
mod export;
mod otlp;
mod sampler;
mod settings;
mod span;

pub use self::context::{Context, TRACEPARENT};
pub use self::export::Tracer;
pub use self::sampler::Sampler;
pub use self::span::Span;

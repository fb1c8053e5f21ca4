//! Telling the operator why an upstream failed a request. The client is told less.

use std::error::Error;
use std::fmt::{self, Display};

use crate::config::Upstream;
use crate::telemetry::Metrics;

#[derive(Clone, Copy)]
pub(super) enum Cause {
    Resolve,
    Connect,
    Closed,
    Invalid,
    Timeout,
    /// After the response had begun.
    CutShort,
}

impl Cause {
    const ALL: [Self; 6] =
        [Self::Resolve, Self::Connect, Self::Closed, Self::Invalid, Self::Timeout, Self::CutShort];

    /// Its label, and what to say of it.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Resolve => ("resolve", "the upstream's name does not resolve"),
            Self::Connect => ("connect", "the upstream cannot be reached"),
            Self::Closed => ("closed", "the upstream hung up without an answer"),
            Self::Invalid => ("invalid", "the upstream's answer is not valid HTTP"),
            Self::Timeout => ("timeout", "the upstream timed out"),
            Self::CutShort => ("cut_short", "the upstream's answer was cut short"),
        }
    }
}

/// A series that first appears at 1 shows no increase, so an alert would miss it.
pub(super) fn start_counting(upstream: &Upstream, metrics: &Metrics) {
    for cause in Cause::ALL {
        metrics.upstream_errors_total.with_label_values(&[&upstream.name, cause.words().0]);
    }
}

#[cold]
pub(super) fn report(upstream: &Upstream, metrics: &Metrics, cause: Cause, detail: &dyn Display) {
    let (label, words) = cause.words();
    metrics.upstream_errors_total.with_label_values(&[&upstream.name, label]).inc();
    if let Some(not_logged) =
        upstream.warnings.get(cause as usize).and_then(|throttle| throttle.allows())
    {
        tracing::warn!(upstream = upstream.name, cause = label, not_logged, "{words}: {detail}");
    }
}

/// An error with its causes, which hyper leaves out of its own text.
pub(super) struct Chain<'a>(pub &'a (dyn Error + 'static));

impl Display for Chain<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.0)?;
        self.0.source().map_or(Ok(()), |cause| write!(formatter, ": {}", Chain(cause)))
    }
}

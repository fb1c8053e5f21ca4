//! The metrics, span, log line and usage of a request that has ended.

use std::time::{Duration, Instant};

use super::Exchange;
use crate::error::Code;
use crate::server::address_header;
use crate::telemetry::Access;
use crate::usage::{ABANDONED, Cause};

/// On drop, so that a request counts even if its client hangs up.
impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        let ended = Instant::now();
        let duration = ended - self.arrival.instant;
        self.measure(ended);
        self.end_span(duration);
        self.log(duration);
        if let Some(key) = self.key.take() {
            let cause = Cause::of(self.status, self.outcome);
            self.gate.recorder.count(key, self.arrival.time(), duration, cause);
        }
    }
}

impl Exchange<'_> {
    fn measure(&self, ended: Instant) {
        let decided = self.admitted.unwrap_or(ended);
        self.generation.counter(&self.gate.shared.metrics, self.route, self.outcome).inc();
        let figures = self.gate.figures.lock();
        figures.auth.observe((decided - self.arrival.instant).as_secs_f64());
        figures.hits.inc_by(self.is_hit.into());
        if self.is_forwarded {
            figures.upstream.observe((ended - decided).as_secs_f64());
        }
    }

    fn end_span(&mut self, duration: Duration) {
        let Some((mut span, tracer)) = self.trace.take_span().zip(self.gate.shared.tracer.as_ref())
        else {
            return;
        };
        let no_refusal = if self.status == ABANDONED { "abandoned" } else { "ok" };
        span.route = self.pattern().map(str::to_owned);
        (span.status, span.outcome) = (self.status, self.outcome.map_or(no_refusal, Code::name));
        span.duration = duration;
        if let Some(logged) = &mut self.logged {
            let _ = hex::encode_to_slice(span.context.trace, logged.trace_id.insert([0; 32]));
        }
        tracer.record(*span);
    }

    fn log(&self, duration: Duration) {
        let Some((sheet, logged)) = self.gate.access.as_ref().zip(self.logged.as_ref()) else {
            return;
        };
        let arrival = &self.arrival;
        let relayed =
            (arrival.client != arrival.peer.address).then(|| address_header(arrival.client));
        sheet.record(&Access {
            time: arrival.since_1970,
            request_id: arrival.id.as_bytes(),
            client: relayed.as_ref().unwrap_or(&arrival.peer.header).as_bytes(),
            method: logged.method.as_str(),
            path: self.censored_path.as_deref().unwrap_or(logged.uri.path()),
            route: self.pattern(),
            status: self.status,
            outcome: self.outcome.map_or("ok", Code::name),
            duration,
            tenant_id: self.key.as_ref().map(|key| key.tenant_id.as_bytes()),
            key_id: self.key.as_ref().map(|key| key.key_id.as_bytes()),
            trace_id: logged.trace_id.as_ref().map(|id| &id[..]),
            proxy_request_id: arrival.proxy_id.as_ref().and_then(|id| id.to_str().ok()),
        });
    }

    fn pattern(&self) -> Option<&str> {
        Some(&self.config().policy.router.routes()[self.route?].pattern.text)
    }
}

//! The queue of finished spans, and sending it to the collector.

use std::collections::{HashMap, VecDeque};
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use parking_lot::Mutex;
use reqwest::{Certificate, Client, Identity};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::otlp;
use super::sampler::Sampler;
use super::settings::Settings;
use super::span::Span;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::throttle::Throttle;
use crate::text::read_file;

/// Before each attempt at a batch. Meanwhile the queue fills, and then drops what comes.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(4)];
const LAST_EXPORT: Duration = Duration::from_secs(2);

pub struct Tracer {
    settings: Settings,
    client: Client,
    queue: Mutex<Queue>,
    is_due: Notify,
    /// Held while spans are on their way.
    sending: tokio::sync::Mutex<()>,
    warnings: Throttle,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct Queue {
    spans: VecDeque<Span>,
    /// By tenant, with `None` for all who have no key.
    held: HashMap<Option<HeaderValue>, usize>,
}

impl Tracer {
    /// `None` unless the variables ask for traces.
    pub fn start(runtime: &Handle, metrics: Arc<Metrics>) -> Option<Arc<Self>> {
        let ready = Settings::read().and_then(|settings| {
            settings.map(|settings| Ok((client(&settings)?, settings))).transpose()
        });
        let (client, settings) =
            ready.inspect_err(|fault| tracing::warn!("traces are off: {fault}")).ok()??;
        tracing::info!("sending traces to {}", settings.endpoint.origin().ascii_serialization());
        for outcome in ["ok", "error", "dropped"] {
            metrics.spans_total.with_label_values(&[outcome]);
        }
        let (queue, is_due, sending, warnings) = Default::default();
        let tracer = Arc::new(Self { settings, client, queue, is_due, sending, warnings, metrics });
        let exporter = tracer.clone();
        runtime.spawn(async move {
            loop {
                let _ = timeout(exporter.settings.delay, exporter.is_due.notified()).await;
                exporter.send_all().await;
            }
        });
        Some(tracer)
    }

    pub fn sampler(&self) -> Sampler {
        Sampler::new(self.settings.sampling)
    }

    /// The last eighth of the queue is for tenants that have little in it.
    pub fn record(&self, span: Span) {
        let (most, Queue { spans, held }) = (self.settings.queue, &mut *self.queue.lock());
        let is_large = held.get(&tenant_of(&span)).is_some_and(|held| *held > most / 8);
        if spans.len() >= if is_large { most - most / 8 } else { most } {
            return self.count("dropped", 1);
        }
        *held.entry(tenant_of(&span)).or_default() += 1;
        spans.push_back(span);
        if spans.len() == self.settings.batch.min(most / 2).max(1) {
            self.is_due.notify_one();
        }
    }

    /// Waits a moment for what is queued to be sent.
    pub async fn close(self: Arc<Self>, runtime: &Handle) {
        let _ = timeout(LAST_EXPORT, runtime.spawn(async move { self.send_all().await })).await;
    }

    async fn send_all(&self) {
        let _sending = self.sending.lock().await;
        // What comes meanwhile waits for the next round, or batches would shrink to a span each.
        let waiting = self.queue.lock().spans.len();
        for _ in 0..waiting.div_ceil(self.settings.batch) {
            let spans: Vec<_> = self.next_batch().into_iter().map(otlp::Span::from).collect();
            let count = spans.len() as u64;
            let sent = self.send(otlp::encode(&self.settings.resource, spans)).await;
            self.count(if sent.is_ok() { "ok" } else { "error" }, count);
            if let Err(fault) = sent
                && self.warnings.allows().is_some()
            {
                tracing::warn!("cannot send traces: {fault}");
            }
        }
        if self.queue.lock().spans.len() >= self.settings.batch.min(self.settings.queue / 2).max(1)
        {
            self.is_due.notify_one();
        }
    }

    fn next_batch(&self) -> Vec<Span> {
        let Queue { spans, held } = &mut *self.queue.lock();
        let batch: Vec<_> = spans.drain(..spans.len().min(self.settings.batch)).collect();
        for span in &batch {
            held.entry(tenant_of(span)).and_modify(|held| *held -= 1);
        }
        held.retain(|_, held| *held > 0);
        batch
    }

    async fn send(&self, mut body: Vec<u8>) -> Result<(), String> {
        let mut headers = self.settings.headers.clone();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
        if self.settings.gzips {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            body = encoder
                .write_all(&body)
                .and_then(|()| encoder.finish())
                .map_err(|error| error.to_string())?;
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let (body, mut fault) = (Bytes::from(body), String::new());
        for pause in PAUSES {
            sleep(pause).await;
            let request = self.client.post(self.settings.endpoint.clone()).headers(headers.clone());
            match request.body(body.clone()).send().await.map(|response| response.status()) {
                Ok(status) if status.is_success() => return Ok(()),
                Ok(status) if !may_pass(status) => {
                    return Err(format!("the collector answered {status}"));
                }
                Ok(status) => fault = format!("the collector answered {status}"),
                // The URL may hold a token.
                Err(error) => fault = format!("{:#}", anyhow::Error::from(error.without_url())),
            }
        }
        Err(fault)
    }

    fn count(&self, outcome: &str, spans: u64) {
        self.metrics.spans_total.with_label_values(&[outcome]).inc_by(spans);
    }
}

fn tenant_of(span: &Span) -> Option<HeaderValue> {
    span.caller.as_ref().map(|[tenant, _]| tenant.clone())
}

/// The statuses that OTLP says to try again after.
fn may_pass(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 502 | 503 | 504)
}

fn client(settings: &Settings) -> Result<Client, String> {
    let [roots, cert, key] = settings
        .tls
        .each_ref()
        .map(|path| path.as_ref().map(|path| read_file(path.as_ref())).transpose());
    let unusable = |error: reqwest::Error| format!("{:#}", anyhow::Error::from(error));
    // A redirect would carry the headers' tokens elsewhere.
    let mut builder =
        Client::builder().timeout(settings.timeout).redirect(reqwest::redirect::Policy::none());
    builder = match roots? {
        Some(pem) => builder.tls_certs_only(Certificate::from_pem_bundle(&pem).map_err(unusable)?),
        // Plain HTTP must work in an image that has no system roots to load.
        None if settings.endpoint.scheme() == "http" => builder.tls_certs_only([]),
        None => builder,
    };
    builder = match (cert?, key?) {
        (Some(cert), Some(key)) => builder
            .identity(Identity::from_pem(&[cert, b"\n".to_vec(), key].concat()).map_err(unusable)?),
        (None, None) => builder,
        _ => return Err("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and _CLIENT_KEY go together".into()),
    };
    let is_local =
        matches!(settings.endpoint.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
    if is_local { builder.no_proxy() } else { builder }.build().map_err(unusable)
}

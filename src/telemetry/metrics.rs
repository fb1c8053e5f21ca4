//! Every metric, registered once. No label takes its value from a request.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder,
};

const SECONDS: [f64; 20] = [
    0.00001, 0.000025, 0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05,
    0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
];

trait Metric: Collector + Clone + 'static {
    fn build(options: Opts, labels: &[&str]) -> prometheus::Result<Self>;
}

macro_rules! metric_kinds {
    ($($kind:ty = |$options:ident, $labels:pat_param| $build:expr;)+) => {$(
        impl Metric for $kind {
            fn build($options: Opts, $labels: &[&str]) -> prometheus::Result<Self> {
                $build
            }
        }
    )+};
}

metric_kinds! {
    IntCounter = |options, _| Self::with_opts(options);
    IntGauge = |options, _| Self::with_opts(options);
    IntCounterVec = |options, labels| Self::new(options, labels);
    IntGaugeVec = |options, labels| Self::new(options, labels);
    Histogram = |options, _| Self::with_opts(HistogramOpts::from(options).buckets(SECONDS.into()));
}

/// Each field is exported as `keygate_FIELD`.
macro_rules! metrics {
    ($($field:ident: $kind:ty, [$($label:literal),*], $help:literal;)+) => {
        pub struct Metrics {
            registry: Registry,
            $(pub $field: $kind,)+
        }

        impl Metrics {
            fn register() -> prometheus::Result<Self> {
                let registry = Registry::new();
                $(
                    let options = Opts::new(concat!("keygate_", stringify!($field)), $help);
                    let $field = <$kind>::build(options, &[$($label),*])?;
                    registry.register(Box::new($field.clone()))?;
                )+
                Ok(Self { registry, $($field),+ })
            }
        }
    };
}

metrics! {
    build_info: IntGaugeVec, ["version"], "Always 1.";
    requests_total: IntCounterVec, ["route", "outcome"], "Proxy and forward-auth requests.";
    admin_requests_total: IntCounterVec, ["outcome"], "Admin requests.";
    auth_seconds: Histogram, [], "From a request's head to the decision on its key and scope.";
    upstream_seconds: Histogram, [], "From that decision to the upstream's response head.";
    upstream_retries_total: IntCounter, [], "Requests sent again on another connection.";
    upstream_connect_errors_total: IntCounter, [], "Failed connection attempts.";
    upstream_errors_total: IntCounterVec, ["upstream", "cause"], "Requests that an upstream failed.";
    connections: IntGaugeVec, ["listener"], "Open client connections.";
    worker_connections: IntGaugeVec, ["worker"], "Open client connections on each worker.";
    connections_refused_total: IntCounterVec, ["listener"], "Connections turned away at the cap.";
    accept_errors_total: IntCounter, [], "Failed accepts.";
    buffered_bytes: IntGauge, [], "Memory held by inspected bodies.";
    shed_total: IntCounterVec, ["budget"], "Claims refused or cut off, as a budget's largest holder.";
    budget_used: IntGaugeVec, ["budget"], "How much of a shared budget is held.";
    budget_capacity: IntGaugeVec, ["budget"], "Its size; 0 for no limit.";
    cache_hits_total: IntCounter, [], "Tokens answered from memory.";
    cache_misses_total: IntCounter, [], "Tokens that waited for the store.";
    cache_keys: IntGauge, [], "Keys in the cache.";
    cache_unknown_tokens: IntGauge, [], "Unknown tokens and dead keys remembered.";
    cache_resets_total: IntCounter, [], "Times the cache was emptied after a gap in the change log.";
    cache_stale_total: IntCounter, [], "Requests accepted under store.stale_if_error.";
    lease_held: IntGauge, [], "1 while this replica trusts its cache.";
    lease_renewals_total: IntCounterVec, ["outcome"], "Lease renewals.";
    change_log_lag: IntGauge, [], "Entries that were still to apply at the last renewal.";
    fleet_replicas: IntGauge, [], "Lease holders at the last renewal.";
    revocation_wait_seconds: Histogram, [], "How long changes waited for the fleet.";
    store_calls_total: IntCounterVec, ["operation"], "Calls to the store.";
    store_errors_total: IntCounterVec, ["operation"], "Calls to the store that failed.";
    usage_flushes_total: IntCounterVec, ["outcome"], "Flushes of usage and last_used_at.";
    usage_pending: IntGauge, [], "Key-hours of usage that a failed flush left waiting.";
    usage_dropped_total: IntCounter, [], "Requests left out of usage at usage.max_pending.";
    rate_limit_local_total: IntCounter, [], "Rate decisions made without the store.";
    webhook_deliveries_total: IntCounterVec, ["webhook", "outcome"], "Delivery attempts.";
    webhook_backlog: IntGaugeVec, ["webhook"], "Entries waiting to be delivered.";
    config_reloads_total: IntCounterVec, ["outcome"], "Configuration reloads.";
    certificate_reloads_total: IntCounterVec, ["outcome"], "Certificate reloads.";
    access_log_dropped_total: IntCounter, [], "Access-log lines dropped.";
    spans_total: IntCounterVec, ["outcome"], "Spans that were sent, that failed to be, or that found no room.";
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let metrics = Self::register()?;
        #[cfg(target_os = "linux")]
        metrics
            .registry
            .register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        metrics.build_info.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);

        // A series that first appears at 1 shows no increase, so an alert would miss it.
        for counter in [
            &metrics.lease_renewals_total,
            &metrics.usage_flushes_total,
            &metrics.config_reloads_total,
            &metrics.certificate_reloads_total,
        ] {
            for outcome in ["ok", "error"] {
                counter.with_label_values(&[outcome]);
            }
        }
        for operation in ["read", "commit", "lease", "limit", "usage"] {
            metrics.store_calls_total.with_label_values(&[operation]);
            metrics.store_errors_total.with_label_values(&[operation]);
        }
        Ok(metrics)
    }

    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

/// The `outcome` label for a result.
pub fn outcome<T, E>(result: &Result<T, E>) -> &'static str {
    if result.is_ok() { "ok" } else { "error" }
}

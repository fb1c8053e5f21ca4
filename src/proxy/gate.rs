//! A worker's state.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use parking_lot::Mutex;
use prometheus::IntCounter;
use prometheus::local::{LocalHistogram, LocalIntCounter};
use tokio::runtime::Handle;

use super::upstream::{Pool, Room};
use crate::budgets::Budgets;
use crate::cache::{Front, KeyCache};
use crate::config::{Config, Upstream};
use crate::error::Code;
use crate::limits::{Limiter, Recent};
use crate::server::{Drain, Peer, Tab};
use crate::shares::Turns;
use crate::telemetry::traces::{Sampler, Tracer};
use crate::telemetry::{Access, AccessLog, AccessSheet, Metrics, since_1970};
use crate::usage::Recorder;

/// Answers `/v1/keys` and `/v1/roles` where the proxy listener exposes them.
pub type Management = Box<
    dyn Fn(Request<Incoming>, Peer, Arc<Tab>) -> BoxFuture<'static, Response<Bytes>> + Send + Sync,
>;

/// What all workers have in common.
pub struct Shared {
    pub cache: Arc<KeyCache>,
    pub limiter: Arc<Limiter>,
    pub budgets: Arc<Budgets>,
    pub metrics: Arc<Metrics>,
    pub access_log: Option<AccessLog>,
    pub tracer: Option<Arc<Tracer>>,
    pub management: Management,
    pub drain: Arc<Drain>,
}

impl Shared {
    pub fn readiness(&self) -> (StatusCode, &'static str) {
        match self.cache.has_had_a_lease() {
            _ if self.drain.is_announced() => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
            // A later outage hits all replicas alike, and a 503 that says why beats no endpoint at all.
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "waiting for the store\n"),
        }
    }
}

/// All that a request writes to belongs to its worker alone.
pub struct Gate {
    pub(super) shared: Arc<Shared>,
    generation: ArcSwap<Generation>,
    pub(super) front: Front,
    pub(super) recent: Recent,
    /// For inspecting large bodies, each of which keeps the worker for milliseconds.
    pub(super) inspections: Arc<Turns>,
    pub(super) recorder: Recorder,
    pub(super) access: Option<AccessSheet>,
    pub(super) sampler: Option<Sampler>,
    pub(super) figures: Mutex<Figures>,
    runtime: Handle,
}

/// Added to the shared metrics at each scrape.
pub(super) struct Figures {
    pub auth: LocalHistogram,
    pub upstream: LocalHistogram,
    pub hits: LocalIntCounter,
}

/// A configuration, with what one worker builds from it. A request keeps the one it began with.
pub(super) struct Generation {
    pub config: Arc<Config>,
    pub pools: Vec<Arc<Pool>>,
    /// By route, the last being none, then by outcome, the last being ok.
    counters: Vec<[OnceLock<IntCounter>; Code::COUNT + 1]>,
}

impl Gate {
    pub fn new(
        shared: Arc<Shared>,
        config: Arc<Config>,
        recorder: Recorder,
        runtime: Handle,
    ) -> Arc<Self> {
        let metrics = &shared.metrics;
        let figures = Figures {
            auth: metrics.auth_seconds.local(),
            upstream: metrics.upstream_seconds.local(),
            hits: metrics.cache_hits_total.local(),
        };
        let pools = pools(&config, &shared, &runtime);
        let generation = ArcSwap::new(Generation::new(config, pools));
        Arc::new(Self {
            access: shared.access_log.as_ref().map(AccessLog::sheet),
            sampler: shared.tracer.as_deref().map(Tracer::sampler),
            shared,
            generation,
            front: Front::default(),
            recent: Recent::default(),
            inspections: Turns::one_each(),
            recorder,
            figures: Mutex::new(figures),
            runtime,
        })
    }

    pub fn reconfigure(&self, config: Arc<Config>) {
        let old = self.generation();
        // Kept if they can be, with their connections, addresses and health.
        let pools = match config.has_upstreams_of(&old.config) {
            true => old.pools.clone(),
            false => pools(&config, &self.shared, &self.runtime),
        };
        self.generation.store(Generation::new(config, pools));
    }

    pub(super) fn generation(&self) -> Arc<Generation> {
        self.generation.load_full()
    }

    pub(super) fn log_malformed(&self, code: Code, id: &HeaderValue, peer: &Peer) {
        self.shared.metrics.requests_total.with_label_values(&["none", code.name()]).inc();
        if let Some(sheet) = &self.access {
            sheet.record(&Access {
                time: since_1970(),
                request_id: id.as_bytes(),
                client: peer.header.as_bytes(),
                status: code.status().as_u16(),
                outcome: code.name(),
                ..Access::default()
            });
        }
    }

    pub fn report(&self) {
        let figures = self.figures.lock();
        figures.auth.flush();
        figures.upstream.flush();
        figures.hits.flush();
    }
}

fn pools(config: &Config, shared: &Shared, runtime: &Handle) -> Vec<Arc<Pool>> {
    let pool = |upstream: &Arc<Upstream>| {
        let room = Room::new(upstream, config, &shared.budgets);
        Pool::new(upstream.clone(), room, shared.metrics.clone(), runtime)
    };
    config.upstreams.all.iter().map(pool).collect()
}

impl Generation {
    fn new(config: Arc<Config>, pools: Vec<Arc<Pool>>) -> Arc<Self> {
        let counters =
            (0..=config.policy.router.routes().len()).map(|_| Default::default()).collect();
        Arc::new(Self { pools, counters, config })
    }

    /// Labels are looked up once, so series exist only for what has happened.
    pub fn counter(
        &self,
        metrics: &Metrics,
        route: Option<usize>,
        outcome: Option<Code>,
    ) -> &IntCounter {
        let routes = self.config.policy.router.routes();
        let counters = &self.counters[route.unwrap_or(routes.len())];
        counters[outcome.map_or(Code::COUNT, |code| code as usize)].get_or_init(|| {
            let route = route.map_or("none", |index| &routes[index].pattern.text);
            metrics.requests_total.with_label_values(&[route, outcome.map_or("ok", Code::name)])
        })
    }
}

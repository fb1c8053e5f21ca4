//! Every budget that clients share, sized from the configuration and the process's own limits.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::cache::KeyCache;
use crate::config::{Config, Memory};
use crate::shares::{Budget, Party};
use crate::telemetry::Metrics;

const MIB: usize = 1 << 20;
const RECLAIM_INTERVAL: Duration = Duration::from_millis(250);
/// Of a hog's keys, those that hold most.
const KEYS_CHECKED: usize = 1024;
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub struct Budgets {
    /// Bytes for API traffic: connections, requests, and bodies.
    pub memory: Arc<Budget>,
    /// Bytes of inspected bodies.
    pub bodies: Arc<Budget>,
    /// Bytes for the admin listener's connections, and for admin requests and their answers.
    pub admin: Arc<Budget>,
    /// Bytes for the requests that take access away, which nothing else can use.
    pub revocations: Arc<Budget>,
    ops: Arc<Budget>,
    /// Each listener's connections, and each upstream's requests.
    counts: Mutex<BTreeMap<String, Arc<Budget>>>,
    descriptors: usize,
    metrics: Arc<Metrics>,
}

impl Budgets {
    /// `descriptors` is how many files the process may have open.
    pub fn new(config: &Config, descriptors: u64, metrics: Arc<Metrics>) -> Arc<Self> {
        let part = |name, part: fn(Memory) -> usize, most: usize| {
            Budget::new(name, config.memory.map_or(most, part).min(most), &metrics)
        };
        let budgets = Self {
            memory: part("memory", Memory::traffic, Budget::UNLIMITED),
            bodies: Budget::new("bodies", config.limits.buffered, &metrics),
            admin: part("admin", Memory::admin, (256 * MIB).max(8 * config.limits.admin_body)),
            revocations: part("revocations", Memory::small_part, 64 * MIB),
            ops: part("ops", Memory::small_part, 16 * MIB),
            counts: Mutex::default(),
            descriptors: usize::try_from(descriptors).unwrap_or(usize::MAX),
            metrics,
        };
        budgets.configure(config);
        Arc::new(budgets)
    }

    /// Descriptors are divided up, or one listener's clients could take those that another needs.
    pub fn configure(&self, config: &Config) {
        let sixty_fourths = |parts: usize| (self.descriptors / 64).saturating_mul(parts).max(1);
        self.bodies.set_capacity(config.limits.buffered);
        let listeners = &config.listeners;
        let traffic = if listeners.forward_auth.is_some() { 18 } else { 36 };
        let forward_auth = listeners.forward_auth.as_ref().map(|_| ("forward_auth", traffic));
        let admin = listeners.admin.as_ref().map(|_| ("admin", 4));
        for (name, parts) in
            [Some(("proxy", traffic)), forward_auth, admin, Some(("ops", 1))].into_iter().flatten()
        {
            self.connections(name)
                .set_capacity(config.limits.connections.min(sixty_fourths(parts)));
        }
        let upstreams = &config.upstreams.all;
        for upstream in upstreams {
            let most = upstream.max_requests.unwrap_or(config.limits.connections);
            let sockets = (sixty_fourths(20) / upstreams.len()).max(1);
            let most = if upstream.is_http2 { most } else { most.min(sockets) };
            self.upstream(&upstream.name).set_capacity(most);
        }
    }

    pub fn connections(&self, listener: &str) -> Arc<Budget> {
        self.count(format!("connections:{listener}"))
    }

    /// The memory that a listener's connections draw on.
    pub fn memory_of(&self, listener: &str) -> Arc<Budget> {
        Arc::clone(match listener {
            "admin" => &self.admin,
            "ops" => &self.ops,
            _ => &self.memory,
        })
    }

    /// Requests in flight. It outlasts a reload, as they do.
    pub fn upstream(&self, name: &str) -> Arc<Budget> {
        self.count(format!("upstream:{name}"))
    }

    fn count(&self, name: String) -> Arc<Budget> {
        let mut counts = self.counts.lock();
        counts
            .entry(name)
            .or_insert_with_key(|name| Budget::new(name, Budget::UNLIMITED, &self.metrics))
            .clone()
    }

    /// Brings the gauges up to date, before a scrape.
    pub fn report(&self) {
        self.all().iter().for_each(|budget| budget.report());
        self.metrics.buffered_bytes.set(self.bodies.used() as i64);
    }

    fn all(&self) -> Vec<Arc<Budget>> {
        let sized = [&self.memory, &self.bodies, &self.admin, &self.revocations, &self.ops];
        self.counts.lock().values().chain(sized).cloned().collect()
    }

    /// A dead key's requests are left to finish, unless it was hogging a budget: then it loses all
    /// that it holds.
    pub async fn reclaim(self: Arc<Self>, cache: Arc<KeyCache>) {
        loop {
            tokio::time::sleep(RECLAIM_INTERVAL).await;
            let budgets = self.all();
            for hog in budgets.iter().flat_map(|budget| budget.hogs()).collect::<Vec<_>>() {
                let mut keys: Vec<_> = hog.keys.into_iter().collect();
                keys.sort_unstable_by_key(|(_, held)| Reverse(*held));
                keys.truncate(KEYS_CHECKED);
                let deaths =
                    join_all(keys.iter().map(|(key, _)| cache.death(key, Party::Operator))).await;
                let dead = keys.iter().zip(deaths).filter_map(|(key, death)| death.map(|_| *key));
                let (dead, held): (HashSet<_>, Vec<_>) = dead.unzip();
                if held.iter().sum::<usize>() > hog.harmless {
                    budgets.iter().for_each(|budget| budget.evict(hog.group, &dead));
                }
            }
        }
    }

    /// Gives API traffic what the cached keys leave. Claims are estimates, so it also narrows the
    /// budget for as long as the process really is near its limit.
    pub async fn watch(self: Arc<Self>, memory: Memory, cached_keys: impl Fn() -> usize) {
        let mut allowed = memory.traffic();
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let keys = cached_keys().min(memory.most_keys());
            let full = memory.traffic() - keys * memory.key_bytes;
            allowed = match resident_bytes().is_some_and(|bytes| bytes > memory.limit / 16 * 13) {
                true => (allowed.min(self.memory.used()) / 4 * 3).max(full / 4),
                false => allowed + full / 16,
            }
            .min(full);
            self.memory.set_capacity(allowed);
            self.memory.trim();
        }
    }
}

fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.split_once("VmRSS:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<usize>().ok()? << 10)
}

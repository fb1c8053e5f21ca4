//! The Redis store.
//!
//! Records, indexes, the change log and leases share the hash tag `{core}`, so that a commit is one
//! script on Cluster too. Rate counters and usage, the busy part, are tagged by tenant.

mod answers;
mod clock;
mod commit;
mod counters;
mod diagnose;
mod dial;
mod leases;
mod line;
mod link;
mod script;
mod server;
mod snapshot;
mod standing;
#[cfg(test)]
mod tests;
mod url;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use redis::{Value, pipe};

use self::answers::{field, read};
use self::clock::Server;
use self::line::Line;
use self::link::Link;
pub use self::link::MOVING;
use self::script::{Call, SCAN};
use self::standing::Standing;
pub use self::url::{RedisOptions, RedisUrl, Reread};
use super::backend::{
    Backend, Claim, Commit, Entry, Granted, Lane, Position, Receipt, Renewal, Scan, Snapshot,
    StoreError, StoreResult,
};
use super::holder::Holder;
use super::usage::{Book, Counts, Period, Sending, Total};
use super::{FORMAT, Finding, Retention, StoreOptions};
use crate::keys::{KeyId, TenantId, Time};

/// How long the server's `maxmemory` is taken to stay as it is.
const CAPACITY_KEPT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Redis {
    link: Arc<Link>,
    /// For records, and for tenants' counters.
    records: Line,
    counters: Line,
    lease: Duration,
    retention: Retention,
    server: Arc<Mutex<Option<Server>>>,
    standing: Arc<Mutex<Standing>>,
    capacity: Arc<Mutex<Option<Capacity>>>,
    has_wait: Arc<AtomicBool>,
}

#[derive(Clone, Copy)]
struct Capacity {
    bytes: Option<u64>,
    read: Instant,
}

impl Redis {
    pub fn new(redis: &RedisOptions, options: &StoreOptions) -> Self {
        Self {
            link: Arc::new(Link::new(redis.clone())),
            records: Line::Lookup,
            counters: Line::Counters,
            lease: options.lease,
            retention: options.retention,
            server: Arc::default(),
            standing: Arc::default(),
            capacity: Arc::default(),
            has_wait: Arc::default(),
        }
    }

    fn core(&self, kind: &str, name: &str) -> String {
        format!("{}{{core}}:{kind}{name}", self.link.options().prefix)
    }
}

fn entries(members_and_scores: Value) -> StoreResult<Vec<Entry>> {
    let found: Vec<(String, f64)> = read(members_and_scores)?;
    Ok(found.into_iter().map(|(member, score)| Entry { score: score as u64, member }).collect())
}

#[async_trait]
impl Backend for Redis {
    fn on(&self, lane: Lane) -> Box<dyn Backend> {
        let (records, counters) = match lane {
            Lane::Traffic => (Line::Lookup, Line::Counters),
            Lane::Revocation => (Line::Revocation, Line::Counters),
            Lane::Bulk => (Line::Bulk, Line::BulkCounters),
        };
        Box::new(Self { records, counters, ..self.clone() })
    }

    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>> {
        let keys: Vec<_> = names.iter().map(|name| self.core("r:", name)).collect();
        let meta = self.core("meta", "");
        let mut commands = pipe();
        commands.cmd("HMGET").arg(&meta).arg("format").arg("epoch").cmd("MGET").arg(keys);
        if self.records == Line::Lookup && self.standing.lock().doubts_primary() {
            self.prove_primary(&mut commands);
        }
        let mut replies = self.link.query(self.records, &meta, &commands).await?;
        replies.truncate(2);
        let ((format, epoch), values): ((Option<u64>, Option<String>), _) =
            read(Value::Array(replies))?;
        if let Some(format) = format.filter(|format| *format > FORMAT) {
            return Err(StoreError::NewerFormat(format));
        }
        // What a deposed primary says must not be cached under its successor's lease.
        if self.standing.lock().is_later_than(epoch.as_deref()) {
            self.link.reset();
            return Err(StoreError::failed("Redis answered with data older than the lease"));
        }
        Ok(values)
    }

    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>> {
        let mut call = Call::new(&SCAN);
        for index in &scan.indexes {
            call.key(self.core("i:", index));
        }
        let (low, high) = (scan.scores.start(), scan.scores.end());
        match scan.descending {
            true => call.arg("ZREVRANGEBYSCORE").arg(high).arg(low),
            false => call.arg("ZRANGEBYSCORE").arg(low).arg(high),
        };
        entries(call.arg(scan.limit).run(&self.link, self.records).await?)
    }

    async fn commit(&self, commit: &Commit) -> StoreResult<Option<Receipt>> {
        self.write(commit).await
    }

    async fn snapshot(&self) -> StoreResult<Box<dyn Snapshot>> {
        self.begin_snapshot().await
    }

    async fn renew(&self, holder: &Holder, applied: &Position) -> StoreResult<Renewal> {
        self.renew_lease(holder, applied).await
    }

    async fn await_change(&self, applied: &Position, patience: Duration) -> StoreResult<()> {
        self.await_entry(applied, patience).await
    }

    async fn outstanding(&self, receipt: &Receipt) -> StoreResult<Option<Duration>> {
        self.look_at_leases(receipt).await
    }

    async fn release(&self, holder: &Holder) -> StoreResult<()> {
        self.return_lease(holder).await
    }

    async fn claim(&self, claim: &Claim) -> StoreResult<Granted> {
        self.claim_permits(claim).await
    }

    async fn add_usage(&self, sending: Sending<'_>) -> StoreResult<Vec<u64>> {
        self.add_batch(sending).await
    }

    async fn totals(
        &self,
        tenant: Option<&TenantId>,
        book: &Book,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Total>> {
        self.read_usage(tenant, &book.to_string(), period, starts).await
    }

    async fn last_used(&self, tenant: &TenantId, keys: &[KeyId]) -> StoreResult<Vec<Option<Time>>> {
        self.read_last_used(tenant, keys).await
    }

    async fn usage(
        &self,
        tenant: &TenantId,
        key: &KeyId,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Counts>> {
        let totals = self.read_usage(Some(tenant), key.as_str(), period, starts).await?;
        Ok(totals.into_iter().map(|total| total.counts).collect())
    }

    async fn forget_usage(&self, tenant: &TenantId, key: &KeyId) -> StoreResult<()> {
        self.remove_usage(tenant, key).await
    }

    async fn capacity(&self) -> Option<u64> {
        let known = *self.capacity.lock();
        if let Some(known) = known.filter(|known| known.read.elapsed() < CAPACITY_KEPT) {
            return known.bytes;
        }
        let bytes = match self.info(self.records, "memory").await {
            Ok(info) => info.and_then(|info| field(&info, "maxmemory")?.parse().ok()),
            Err(_) => known.and_then(|known| known.bytes),
        };
        // An empty Redis takes about this much, so less only means that it is full.
        let bytes = bytes.filter(|bytes| *bytes > 0).map(|bytes| bytes.max(1 << 20));
        *self.capacity.lock() = Some(Capacity { bytes, read: Instant::now() });
        bytes
    }

    async fn diagnose(&self, manages: bool) -> StoreResult<Vec<Finding>> {
        self.findings(manages).await
    }
}

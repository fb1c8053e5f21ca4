//! Where keys live. A backend offers little more than reads and one atomic commit; the layout of
//! records and indexes above it is written once, for both.

mod account;
mod backend;
pub mod backup;
mod credentials;
mod embedded;
mod finding;
mod fleet;
mod format;
mod holder;
mod layout;
mod names;
mod redis;
mod usage;
mod walk;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use serde::de::DeserializeOwned;

pub use self::account::{Account, Indexing};
use self::backend::Backend;
pub use self::backend::{
    Change, Claim, Commit, Entry, Granted, IndexOp, Lane, Position, Receipt, Renewal, Scan,
    StoreError, StoreResult,
};
pub use self::credentials::Credentials;
pub use self::finding::{Finding, Verdict};
use self::format::{FIRST_FORMAT, FORMAT};
pub use self::holder::Holder;
pub use self::names::{index, record};
pub use self::redis::{MOVING, RedisOptions, RedisUrl, Reread};
use self::usage::Sending;
pub use self::usage::{
    Book, Counts, Period, Posting, Ranking, Retention, Standings, Total, UsageBatch, UsageRow,
};
pub use self::walk::Walk;
use crate::keys::{Key, KeyId, Tenant, TenantId, Time};
use crate::telemetry::Metrics;

#[derive(Clone, Debug)]
pub enum Location {
    Folder(PathBuf),
    Redis(Box<RedisOptions>),
}

impl Location {
    /// Opening a folder makes a store there.
    pub fn exists(&self) -> bool {
        self.file().is_none_or(|file| file.exists())
    }

    /// The one that an embedded store is kept in.
    pub fn file(&self) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(embedded::FILE_NAME)),
            Self::Redis(_) => None,
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(formatter),
            Self::Redis(redis) => {
                write!(formatter, "Redis at {} (prefix {:?})", redis.url, redis.prefix)
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct StoreOptions {
    pub location: Location,
    pub lease: Duration,
    pub retention: Retention,
}

impl StoreOptions {
    pub fn redis(&self) -> Option<&RedisOptions> {
        match &self.location {
            Location::Folder(_) => None,
            Location::Redis(redis) => Some(redis),
        }
    }
}

/// The store, by one [`Lane`].
pub struct Store {
    backend: Box<dyn Backend>,
    metrics: Arc<Metrics>,
    pub options: StoreOptions,
    /// Lease holders at the last renewal.
    replicas: AtomicU32,
    sightings: tokio::sync::Mutex<fleet::Sightings>,
}

impl Store {
    /// In the traffic lane. Redis is not contacted until the first call.
    pub fn open(options: StoreOptions, metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        let backend: Box<dyn Backend> = match &options.location {
            Location::Folder(folder) => Box::new(embedded::Embedded::open(folder, &options)?),
            Location::Redis(redis) => Box::new(redis::Redis::new(redis, &options)),
        };
        Ok(Self {
            backend,
            metrics,
            options,
            replicas: AtomicU32::new(1),
            sightings: Default::default(),
        })
    }

    pub fn on(&self, lane: Lane) -> Arc<Self> {
        let (metrics, options) = (self.metrics.clone(), self.options.clone());
        Arc::new(Self {
            backend: self.backend.on(lane),
            metrics,
            options,
            replicas: AtomicU32::new(1),
            sightings: Default::default(),
        })
    }

    async fn call<T>(
        &self,
        operation: &str,
        call: impl Future<Output = StoreResult<T>>,
    ) -> StoreResult<T> {
        self.metrics.store_calls_total.with_label_values(&[operation]).inc();
        call.await.inspect_err(|error| {
            self.metrics.store_errors_total.with_label_values(&[operation]).inc();
            tracing::debug!(operation, %error, "a store call failed");
        })
    }

    /// Records as stored, for a commit to expect.
    pub async fn get_raw(&self, names: &[String]) -> StoreResult<Vec<Option<String>>> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        self.call("read", self.backend.get(names)).await
    }

    pub async fn get_one_raw(&self, name: &str) -> StoreResult<Option<String>> {
        Ok(self.get_raw(&[name.to_owned()]).await?.pop().flatten())
    }

    pub async fn get_many<T: DeserializeOwned>(
        &self,
        names: &[String],
    ) -> StoreResult<Vec<Option<T>>> {
        self.get_raw(names).await?.iter().map(|raw| decode(raw.as_deref())).collect()
    }

    pub async fn get<T: DeserializeOwned>(&self, name: &str) -> StoreResult<Option<T>> {
        decode(self.get_one_raw(name).await?.as_deref())
    }

    pub async fn tenant(&self, id: &TenantId) -> StoreResult<Option<Tenant>> {
        let found = self.get_raw(&[record::tenant(id.as_str()), record::quotas(id)]).await?;
        let [tenant, quotas] = [0, 1].map(|at| found.get(at).and_then(Option::as_deref));
        let quotas = decode(quotas)?.unwrap_or_default();
        Ok(decode(tenant)?.map(|tenant| Tenant { quotas, ..tenant }))
    }

    /// The records that index entries name, leaving out any that were removed meanwhile.
    pub async fn follow<T: DeserializeOwned>(
        &self,
        entries: &[Entry],
        name: fn(&str) -> String,
    ) -> StoreResult<Vec<T>> {
        let names: Vec<_> = entries.iter().map(|entry| name(&entry.member)).collect();
        Ok(self.get_many(&names).await?.into_iter().flatten().collect())
    }

    /// The first `scan.limit` entries of the indexes merged, as of one moment.
    pub async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>> {
        if scan.indexes.is_empty() || scan.scores.is_empty() {
            return Ok(Vec::new());
        }
        let mut entries = self.call("read", self.backend.scan(scan)).await?;
        entries.sort_unstable();
        if scan.descending {
            entries.reverse();
        }
        entries.truncate(scan.limit);
        Ok(entries)
    }

    /// `None` when a record was not as expected, and nothing was written.
    pub async fn commit(&self, commit: &Commit) -> StoreResult<Option<Receipt>> {
        self.call("commit", self.backend.commit(commit)).await
    }

    pub async fn claim(&self, claim: &Claim) -> StoreResult<Granted> {
        self.call("limit", self.backend.claim(claim)).await
    }

    /// Adds to the keys' figures and to their tenant's. Gives what that adds to the totals of all tenants.
    pub async fn add_usage(&self, batch: &UsageBatch) -> StoreResult<Standings> {
        let UsageBatch { tenant, holder, serial, rows } = batch;
        let postings = batch.postings();
        let sending =
            Sending { tenant: Some(tenant), holder, serial: *serial, rows, postings: &postings };
        let totals = self.call("usage", self.backend.add_usage(sending)).await?;
        Ok(batch.standings(postings, &totals))
    }

    /// Adds to the figures of all tenants together.
    pub async fn add_overall(
        &self,
        holder: &Holder,
        serial: u64,
        postings: &[Posting],
    ) -> StoreResult<()> {
        let sending = Sending { tenant: None, holder, serial, rows: &[], postings };
        self.call("usage", self.backend.add_usage(sending)).await.map(drop)
    }

    pub async fn last_used(
        &self,
        tenant: &TenantId,
        keys: &[KeyId],
    ) -> StoreResult<Vec<Option<Time>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.call("read", self.backend.last_used(tenant, keys)).await
    }

    /// The starts of the retained periods within `from..=to`.
    pub fn periods(&self, period: Period, from: Time, to: Time) -> Vec<Time> {
        let mut starts = period.retained(self.options.retention, Time::now());
        starts.retain(|start| (from..=to).contains(start));
        starts
    }

    /// Those of the periods that saw traffic.
    pub async fn usage(
        &self,
        key: &Key,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<(Time, Counts)>> {
        if starts.is_empty() {
            return Ok(Vec::new());
        }
        let counts =
            self.call("read", self.backend.usage(&key.tenant_id, &key.id, period, starts)).await?;
        Ok(starts.iter().copied().zip(counts).filter(|(_, counts)| counts.requests() > 0).collect())
    }

    /// Likewise for a tenant or, with `None`, for all.
    pub async fn totals(
        &self,
        tenant: Option<&TenantId>,
        book: &Book,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<(Time, Total)>> {
        if starts.is_empty() {
            return Ok(Vec::new());
        }
        let totals = self.call("read", self.backend.totals(tenant, book, period, starts)).await?;
        Ok(starts
            .iter()
            .copied()
            .zip(totals)
            .filter(|(_, total)| total.counts.requests() > 0)
            .collect())
    }

    pub async fn forget_usage(&self, tenant: &TenantId, key: &KeyId) -> StoreResult<()> {
        self.call("usage", self.backend.forget_usage(tenant, key)).await
    }

    pub async fn capacity(&self) -> Option<u64> {
        self.backend.capacity().await
    }

    /// Tries what keygate needs of the store. `manages` is false for a replica that only checks keys.
    pub async fn diagnose(&self, manages: bool) -> StoreResult<Vec<Finding>> {
        self.backend.diagnose(manages).await
    }
}

pub fn decode<T: DeserializeOwned>(raw: Option<&str>) -> StoreResult<Option<T>> {
    raw.map(parse).transpose()
}

fn parse<T: DeserializeOwned>(raw: &str) -> StoreResult<T> {
    serde_json::from_str(raw)
        .map_err(|error| StoreError::failed(format!("a record is damaged: {error}")))
}

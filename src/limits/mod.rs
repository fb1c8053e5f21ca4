//! Rate limits that hold across the fleet.
//!
//! A replica takes permits from the window's counter in the store, atomically and in blocks sized
//! to its own traffic, and gives back what it does not use. While the store answers the fleet never
//! over-admits, and most requests, refusals included, cost no round trip.

mod bucket;
mod counter;
mod keeper;
mod standing;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use http::header::RETRY_AFTER;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::bucket::{Bucket, Verdict};
pub use self::counter::Counter;
pub use self::standing::Standing;
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::{Principal, Rate, TenantId, Time};
use crate::shares::Turns;
use crate::store::{Holder, Store};
use crate::telemetry::Metrics;

pub const DEFAULT_CLASS: &str = "default";

/// As many as keys are cached. Forgetting a bucket loses nothing, since the count is in the store.
const FEWEST_BUCKETS: u64 = 10_000;
const MOST_BUCKETS: u64 = 200_000;
const MOST_FAILED: u64 = 10_000;
const CLAIMS_AT_ONCE: usize = 32;
const MOST_RECENT: usize = 2048;

/// A key's or tenant's hash, the hash of the class, and the limit.
type BucketId = (u128, u64, Rate);

/// One worker's shortcut to the buckets that it has used lately.
#[derive(Default)]
pub struct Recent(Mutex<foldhash::HashMap<BucketId, Arc<Bucket>>>);

pub struct Limiter {
    buckets: Cache<BucketId, Arc<Bucket>, RandomState>,
    classes: RandomState,
    store: Arc<Store>,
    holder: Holder,
    serial: AtomicU64,
    /// When a tenant's claim last failed. Its counters may be on a shard that has failed alone.
    failed: Cache<TenantId, Arc<Mutex<Instant>>>,
    turns: Arc<Turns>,
    control: Handle,
    keepers: TaskTracker,
    closing: CancellationToken,
    metrics: Arc<Metrics>,
}

/// The limits on one request.
pub struct Limits<'a> {
    principal: &'a Principal,
    class: &'a str,
    tenant: Option<Rate>,
}

impl<'a> Limits<'a> {
    /// `None` when the request is not limited.
    pub fn on(
        principal: &'a Principal,
        class: &'a str,
        defaults: &BTreeMap<String, Rate>,
    ) -> Option<Self> {
        let rate = |class| principal.tenant_rate(class).or_else(|| defaults.get(class).copied());
        let tenant = rate(class).or_else(|| rate(DEFAULT_CLASS));
        (tenant.is_some() || principal.budget().is_some()).then_some(Self {
            principal,
            class,
            tenant,
        })
    }
}

impl Limiter {
    /// Claims will run on the calling thread's runtime.
    pub fn new(
        store: Arc<Store>,
        holder: Holder,
        most_keys: u64,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let buckets = Cache::builder()
            .max_capacity(most_keys.clamp(FEWEST_BUCKETS, MOST_BUCKETS))
            .eviction_policy(EvictionPolicy::lru());
        Arc::new(Self {
            buckets: buckets.build_with_hasher(RandomState::default()),
            classes: RandomState::default(),
            store,
            holder,
            serial: AtomicU64::new(1),
            failed: Cache::new(MOST_FAILED),
            turns: Turns::new(CLAIMS_AT_ONCE),
            control: Handle::current(),
            keepers: TaskTracker::new(),
            closing: CancellationToken::new(),
            metrics,
        })
    }

    /// Spends one permit of each limit, or none. Gives the standing against the tightest.
    pub async fn admit(
        self: &Arc<Self>,
        recent: &Recent,
        limits: Limits<'_>,
    ) -> ApiResult<Option<Standing>> {
        let (before, [own, shared]) = (Time::now(), self.buckets_of(recent, &limits));
        let own_standing = match &own {
            Some(bucket) => Some(self.take(bucket, "This key's").await?),
            None => None,
        };
        let Some(shared) = shared else { return Ok(own_standing) };
        match (self.take(&shared, "The tenant's").await, own_standing) {
            (Ok(shared), Some(own)) if own.remaining <= shared.remaining => Ok(Some(own)),
            (Err(refusal), _) => {
                own.inspect(|own| self.give_back(own, before));
                Err(refusal)
            }
            (shared, _) => shared.map(Some),
        }
    }

    /// Gives back what [`Limiter::admit`] took at `taken` or after.
    pub fn refund(self: &Arc<Self>, recent: &Recent, limits: &Limits<'_>, taken: Time) {
        self.buckets_of(recent, limits)
            .iter()
            .flatten()
            .for_each(|bucket| self.give_back(bucket, taken));
    }

    fn give_back(self: &Arc<Self>, bucket: &Arc<Bucket>, taken: Time) {
        bucket.refund(taken);
        self.keep(bucket);
    }

    /// The key's and the tenant's.
    fn buckets_of(&self, recent: &Recent, limits: &Limits<'_>) -> [Option<Arc<Bucket>>; 2] {
        let Limits { principal, class, tenant } = *limits;
        let own = principal.budget().map(|budget| {
            let name = || Counter::Key(&budget.owner).name();
            self.bucket(recent, (budget.hash, 0, budget.rate), principal, name)
        });
        let shared = tenant.map(|rate| {
            let id = (principal.tenant_hash, self.classes.hash_one(class), rate);
            self.bucket(recent, id, principal, || Counter::Class(class).name())
        });
        [own, shared]
    }

    fn bucket(
        &self,
        recent: &Recent,
        id: BucketId,
        principal: &Principal,
        name: impl FnOnce() -> String,
    ) -> Arc<Bucket> {
        let create = || Arc::new(Bucket::new(principal.tenant(), name(), id.2));
        let mut recent = recent.0.lock();
        if recent.len() == MOST_RECENT {
            recent.clear();
        }
        recent.entry(id).or_insert_with(|| self.buckets.get_with(id, create)).clone()
    }

    async fn take(self: &Arc<Self>, bucket: &Arc<Bucket>, whose: &str) -> ApiResult<Standing> {
        let busy = || Code::Overloaded.because("Too many requests are waiting for a rate limit.");
        let (verdict, needs_keeper) = bucket.take(Time::now());
        if needs_keeper {
            self.keep(bucket);
        }
        let decision = match verdict {
            Verdict::Now(decision) => decision,
            Verdict::Later(decision) => decision.await.map_err(|_| busy())?,
            Verdict::Crowded => return Err(busy()),
        };
        decision.map_err(|standing| refusal(standing, bucket.rate, whose))
    }

    /// Gives unused permits back to the fleet.
    pub async fn close(&self) {
        self.closing.cancel();
        self.keepers.close();
        let _ = tokio::time::timeout(Duration::from_secs(2), self.keepers.wait()).await;
    }
}

fn refusal(standing: Standing, rate: Rate, whose: &str) -> ApiError {
    let wait = standing.reset.0.saturating_sub(Time::now().0).max(1);
    let message = format!("{whose} limit of {} requests per {} is spent.", rate.max, rate.window);
    let mut error = Code::RateLimited.because(message).with_header(RETRY_AFTER, wait);
    standing.write(error.headers_mut());
    error
}

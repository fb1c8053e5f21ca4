//! From a token's digest to its principal, and the lease that makes the answer trustworthy.
//!
//! A writer waits until every leased replica has applied its change. So a replica may answer from
//! memory while its lease lasts, provided that nothing read before a change outlives that change:
//! not in the cache, and not in a lookup that is still on its way back.

mod doubt;
mod flights;
mod follow;
mod front;
mod lease;
mod lookup;
mod watch;
mod working;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::doubt::{Asker, Doubts};
use self::flights::{Flights, Found};
pub use self::front::Front;
use self::lease::Lease;
pub use self::watch::WATCH_INTERVAL;
use self::working::WorkingKeys;
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::{Digest, Grant, Principal, Time};
use crate::shares::{Budget, Party};
use crate::store::{Change, Store};
use crate::telemetry::Metrics;

/// Imports announce themselves, so this only bounds how long junk takes up room.
const UNKNOWN_FOR: Duration = Duration::from_secs(5);
const WAITERS_PER_LOOKUP: usize = 64;
const SHARED_GRANTS: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub struct CacheOptions {
    pub max_keys: u64,
    pub max_unknown: u64,
    pub max_lookups: usize,
    pub stale_if_error: Duration,
}

pub struct KeyCache {
    keys: WorkingKeys,
    /// Unknown tokens and dead keys. Apart from `keys`, so that they cannot push working keys out.
    unknown: Cache<Digest, Option<Arc<Principal>>>,
    grants: Cache<Vec<String>, Arc<Grant>>,
    flights: Mutex<Flights>,
    /// Each tells one leg of the lookups that it has work.
    boarded: Notify,
    located: Notify,
    doubts: Doubts,
    waiters: Arc<Budget>,
    lease: Lease,
    /// Tells each worker's [`Front`] when to start afresh.
    edition: AtomicU64,
    options: CacheOptions,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
}

impl KeyCache {
    /// Lookups will run on the calling thread's runtime.
    pub fn new(options: CacheOptions, store: Arc<Store>, metrics: Arc<Metrics>) -> Arc<Self> {
        let unknown = Cache::builder()
            .max_capacity(options.max_unknown)
            .weigher(|_, key: &Option<Arc<Principal>>| key.as_deref().map_or(1, Principal::weight))
            .eviction_policy(EvictionPolicy::lru());
        let cache = Arc::new(Self {
            keys: WorkingKeys::new(options.max_keys),
            unknown: unknown.time_to_live(UNKNOWN_FOR).build(),
            grants: Cache::new(SHARED_GRANTS),
            flights: Mutex::default(),
            boarded: Notify::new(),
            located: Notify::new(),
            doubts: Doubts::new(),
            waiters: Budget::new("lookups", options.max_lookups * WAITERS_PER_LOOKUP, &metrics),
            lease: Lease::new(),
            edition: AtomicU64::new(0),
            options,
            store,
            metrics,
        });
        tokio::spawn(cache.clone().locate_keys());
        tokio::spawn(cache.clone().load_keys());
        cache
    }

    /// The key with this digest, dead or alive, from memory or the store. `party` is who asks.
    pub async fn find(&self, digest: &Digest, party: Party<'_>) -> ApiResult<Arc<Principal>> {
        self.find_as(digest, party, Asker::new(party, None)).await
    }

    /// The same, for a token that a client presents.
    pub async fn find_token(
        &self,
        digest: &Digest,
        token: &[u8],
        client: IpAddr,
    ) -> ApiResult<Arc<Principal>> {
        let party = Party::Stranger(client);
        self.find_as(digest, party, Asker::new(party, Some(token))).await
    }

    async fn find_as(
        &self,
        digest: &Digest,
        party: Party<'_>,
        asker: Asker,
    ) -> ApiResult<Arc<Principal>> {
        let found = match self.recall(digest) {
            Some(found) => {
                self.metrics.cache_hits_total.inc();
                found
            }
            None => self.ask(digest, party, asker).await?,
        };
        found.ok_or_else(unknown_key)
    }

    fn recall(&self, digest: &Digest) -> Option<Option<Arc<Principal>>> {
        if !self.lease.holds_at(Instant::now()) {
            return None;
        }
        self.keys.get(digest).map(Some).or_else(|| self.unknown.get(digest))
    }

    async fn ask(&self, digest: &Digest, party: Party<'_>, asker: Asker) -> Found {
        // While renewals are failing, a lookup would only add its timeout to each request.
        if self.lease.is_failing()
            && let Some(stale) = self.stale(digest)
        {
            return Ok(Some(stale));
        }
        self.metrics.cache_misses_total.inc();
        match self.look_up(digest, party, asker).await {
            Err(error) if error.code() == Code::StoreUnavailable => {
                self.stale(digest).map(Some).ok_or(error)
            }
            found => found,
        }
    }

    fn stale(&self, digest: &Digest) -> Option<Arc<Principal>> {
        let grace = Some(self.options.stale_if_error).filter(|grace| !grace.is_zero())?;
        let stale = self.keys.get(digest).filter(|_| self.lease.held_within(grace))?;
        self.metrics.cache_stale_total.inc();
        Some(stale)
    }

    fn remember(&self, digest: Digest, found: &Found) {
        match found {
            Ok(Some(principal)) if principal.death(Time::now()).is_none() => {
                self.keys.insert(digest, principal.clone())
            }
            Ok(useless) => {
                self.keys.remove(&digest);
                self.unknown.insert(digest, useless.clone());
            }
            Err(_) => {}
        }
    }

    fn apply(&self, changes: &[Change]) {
        let mut flights = self.flights.lock();
        let (mut tenants, mut is_broad) = (Vec::new(), false);
        for change in changes {
            match change {
                Change::Key(digest) => {
                    flights.forget(digest);
                    self.unknown.invalidate(digest);
                    self.keys.remove(digest);
                    continue;
                }
                Change::Role(role) => self.keys.remove_followers(role),
                Change::Tenant(tenant) => tenants.push(tenant),
                Change::Import | Change::Everything => {}
            }
            is_broad = true;
        }
        if !is_broad {
            return;
        }
        // Whose key a lookup will bring is not known yet.
        flights.forget_departed();
        drop(flights);
        self.unknown.invalidate_all();
        // Only the operator, or a fault of the store's, can cause a pass over all the keys.
        if changes.contains(&Change::Everything) {
            self.keys.remove_if(|_| true);
        } else if !tenants.is_empty() {
            self.keys
                .remove_if(|key| tenants.iter().any(|tenant| key.tenant_id == tenant.as_str()));
        }
    }

    /// What the cached keys take, in ordinary keys.
    pub fn weight(&self) -> usize {
        (self.keys.weight() + self.unknown.weighted_size()) as usize
    }

    /// Brings the gauges up to date, before a scrape.
    pub fn report(&self) {
        self.unknown.run_pending_tasks();
        self.waiters.report();
        self.metrics.cache_keys.set(self.keys.count().cast_signed());
        self.metrics.cache_unknown_tokens.set(self.unknown.entry_count().cast_signed());
        self.metrics.lease_held.set(self.lease.holds_at(Instant::now()).into());
    }
}

fn unknown_key() -> ApiError {
    Code::KeyInvalid.because("This API key is not valid.")
}

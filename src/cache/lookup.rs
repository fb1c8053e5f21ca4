//! Misses: coalesced, bounded, read in batches, and never outliving a change.
//!
//! moka's `invalidate` does not stop a running `get_with`, so lookups are tracked here. Applying a
//! change removes a flight from the table, after which no request joins it and it caches nothing.
//!
//! A flight has two legs, each with one call to the store at a time for all who wait. The first
//! finds whose key a digest is, with clients taking turns. The second reads the key, with tenants
//! taking turns, and is where a stranger's token never gets.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::KeyCache;
use super::doubt::Asker;
use super::flights::{Flight, Found};
use crate::keys::{Digest, Grant, KeyId, Principal, TenantId};
use crate::shares::{Party, PartyId};
use crate::store::{Credentials, MOVING, StoreError};

/// Digests are small, so a call takes this many for each key that it could read.
const DIGESTS_PER_KEY: usize = 4;
/// Keys can be large, so one tenant fills no more of a call than this.
const KEYS_PER_TENANT: usize = 32;
/// Doubted tokens wait for company: until there are this many, or they stop coming, or this long.
const COMPANY: usize = 64;
const LULL: Duration = Duration::from_millis(2);
const LONGEST_GATHERING: Duration = Duration::from_millis(20);

impl KeyCache {
    pub(super) async fn look_up(&self, digest: &Digest, party: Party<'_>, asker: Asker) -> Found {
        let mut waiting = self.waiters.claim(party, 1)?;
        // Only a lease shows that the server is still the primary.
        if self.store.options.redis().is_some_and(|redis| redis.wait_replicas > 0) {
            if !self.lease.regained_within(self.patience()).await {
                return Err(StoreError::failed("no lease").into());
            }
            if let Some(found) = self.recall(digest) {
                return Ok(found);
            }
        }
        let flight = self.board(digest, asker);
        let found = async {
            tokio::select! {
                biased;
                found = flight.found.wait() => return found,
                // No longer a stranger's, so no crowd of them can push it out.
                tenant = flight.tenant.wait() => waiting.transfer(Party::Tenant(tenant)),
            }
            flight.found.wait().await
        };
        match timeout(2 * self.patience() + MOVING, found).await {
            Ok(found) => found.clone(),
            Err(_) => Err(StoreError::failed("lookups are not finishing").into()),
        }
    }

    fn board(&self, digest: &Digest, asker: Asker) -> Arc<Flight> {
        let is_leased = self.lease.holds_at(Instant::now());
        let flights = &mut *self.flights.lock();
        // Without a lease, a lookup that has already left may predate a change that we never saw.
        if let Some(flight) = flights.table.get(digest).and_then(Weak::upgrade)
            && (is_leased || !flight.has_left())
        {
            return flight;
        }
        flights.tidy(2 * self.options.max_lookups * super::WAITERS_PER_LOOKUP);
        let (has_left, tenant, found) = Default::default();
        let flight = Arc::new(Flight { digest: *digest, asker, has_left, tenant, found });
        flights.table.insert(*digest, Arc::downgrade(&flight));
        let is_doubted = self.doubts.has(asker);
        let queue = if is_doubted { &mut flights.doubted } else { &mut flights.prompt };
        queue.push(asker.party, Arc::downgrade(&flight));
        if !is_doubted || [1, COMPANY].contains(&queue.len()) {
            self.boarded.notify_one();
        }
        flight
    }

    /// The first leg, for as long as it is polled.
    pub(super) async fn locate_keys(self: Arc<Self>) {
        loop {
            let batch = self.gather().await;
            let digests: Vec<_> = batch.iter().map(|flight| flight.digest).collect();
            let places = self.store.locate(&digests).await;
            for (at, flight) in batch.iter().enumerate() {
                match places.as_ref().and_then(|places| places[at].as_ref()) {
                    Ok(Some(place)) => {
                        let _ = flight.tenant.set(place.0.clone());
                        let (tenant, flight) = (PartyId::tenant(&place.0), Arc::downgrade(flight));
                        self.flights.lock().located.push(tenant, (flight, place.clone()));
                        self.located.notify_one();
                    }
                    Ok(None) => {
                        self.doubts.raise(flight.asker);
                        self.land(flight, Ok(None));
                    }
                    Err(error) => self.land(flight, Err(error.clone().into())),
                }
            }
            // The embedded store answers in place, and the lease is renewed on this thread.
            tokio::task::yield_now().await;
        }
    }

    async fn gather(&self) -> Vec<Arc<Flight>> {
        let mut since = Instant::now();
        loop {
            let (prompt, doubted) = {
                let flights = self.flights.lock();
                (flights.prompt.len(), flights.doubted.len())
            };
            if prompt + doubted == 0 {
                self.boarded.notified().await;
                since = Instant::now();
                continue;
            }
            if prompt > 0 || doubted >= COMPANY || since.elapsed() > LONGEST_GATHERING {
                break;
            }
            let is_quiet = timeout(LULL, self.boarded.notified()).await.is_err();
            if is_quiet && doubted == self.flights.lock().doubted.len() {
                break;
            }
        }
        let flights = &mut *self.flights.lock();
        let queued = std::iter::from_fn(|| flights.prompt.pop().or_else(|| flights.doubted.pop()));
        queued
            .filter_map(|(_, flight)| flight.upgrade())
            .take(DIGESTS_PER_KEY * self.options.max_lookups)
            .inspect(|flight| flight.has_left.store(true, Ordering::SeqCst))
            .collect()
    }

    /// The second leg, for as long as it is polled.
    pub(super) async fn load_keys(self: Arc<Self>) {
        loop {
            let (batch, places) = self.next_keys();
            if batch.is_empty() {
                self.located.notified().await;
                continue;
            }
            let loaded = match self.store.credentials(&places).await {
                Ok(loaded) => loaded,
                Err(error) => batch.iter().map(|_| Err(error.clone())).collect(),
            };
            for (flight, loaded) in batch.iter().zip(loaded) {
                let found = loaded.map(|loaded| loaded.map(|loaded| self.principal(loaded)));
                self.land(flight, found.map_err(Into::into));
            }
            tokio::task::yield_now().await;
        }
    }

    fn next_keys(&self) -> (Vec<Arc<Flight>>, Vec<(TenantId, KeyId)>) {
        let located = &mut self.flights.lock().located;
        let (mut batch, mut taken) = ((Vec::new(), Vec::new()), HashMap::<u64, usize>::new());
        while batch.0.len() < self.options.max_lookups
            && let Some((tenant, (flight, place))) = located.pop()
        {
            let Some(flight) = flight.upgrade() else { continue };
            batch.extend([(flight, place)]);
            if *taken.entry(tenant).and_modify(|keys| *keys += 1).or_insert(1) == KEYS_PER_TENANT {
                break;
            }
        }
        batch
    }

    fn land(&self, flight: &Arc<Flight>, found: Found) {
        let table = &mut self.flights.lock().table;
        if table.get(&flight.digest).is_some_and(|current| current.as_ptr() == Arc::as_ptr(flight))
        {
            table.remove(&flight.digest);
            self.remember(flight.digest, &found);
        }
        let _ = flight.found.set(found);
    }

    fn principal(&self, Credentials { key, tenant, role }: Credentials) -> Arc<Principal> {
        let scopes = match (&key.role_id, &role) {
            (None, _) => key.scopes.as_slice(),
            (Some(_), Some(role)) => &role.scopes,
            (Some(_), None) => &[],
        };
        let grant = self.grants.get_with_by_ref(scopes, || Arc::new(Grant::new(scopes)));
        Arc::new(Principal::new(key, &tenant, grant))
    }

    fn patience(&self) -> Duration {
        self.store.options.redis().map_or(Duration::from_secs(5), |redis| redis.timeout)
    }
}

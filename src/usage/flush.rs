//! Carrying tallies to the store, each exactly once.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Place;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::Usage;
use super::overall::Overall;
use super::tally::{Tallies, Tally};
use crate::keys::time::HOUR;
use crate::keys::{EventId, KeyId, Principal, TenantId, Time};
use crate::store::{Commit, Holder, IndexOp, Store, StoreResult, UsageBatch, index};
use crate::telemetry::outcome;

/// A batch is one script, during which Redis answers no lookup.
const BATCH: usize = 200;
const TENANTS_AT_ONCE: usize = 8;
/// Batches of `api_key.used` kept for a receiver that is down.
const KEPT_USED: u64 = 10_000;
const LAST_FLUSH: Duration = Duration::from_secs(10);

/// An entry in the feed of `api_key.used` events.
#[derive(Serialize, Deserialize)]
pub struct Used {
    pub id: EventId,
    pub tenant_id: TenantId,
    pub keys: Vec<(KeyId, Time)>,
}

pub struct Flusher {
    writer: Writer,
    queues: HashMap<u128, Queue>,
    /// Above every serial number used so far, for any tenant.
    serial: u64,
    overall: Overall,
}

struct Writer {
    usage: Arc<Usage>,
    store: Arc<Store>,
    holder: Holder,
    announces_use: bool,
}

/// One tenant's unwritten usage.
#[derive(Default)]
struct Queue {
    tallies: Tallies,
    /// A call that failed may still have run, so a batch is only ever sent again unchanged.
    unconfirmed: Option<Parcel>,
    serial: u64,
}

struct Parcel {
    batch: UsageBatch,
    /// The tenant's hash, and the weight of the keys.
    room: (u128, usize),
    is_counted: bool,
    /// What follows the batch: moves in the dormancy index, and `api_key.used`.
    sequel: Commit,
    raised: Vec<(Arc<Principal>, u32)>,
}

impl Flusher {
    pub fn new(usage: Arc<Usage>, store: Arc<Store>, holder: Holder, announces_use: bool) -> Self {
        Self {
            writer: Writer { usage, store, holder, announces_use },
            queues: HashMap::new(),
            serial: 0,
            overall: Overall::default(),
        }
    }

    /// Flushes until `stop`, and once more then.
    pub async fn run(mut self, stop: CancellationToken) {
        let usage = self.writer.usage.clone();
        let flushes = async {
            let mut is_last = false;
            while !is_last {
                let due =
                    tokio::time::timeout(usage.options.flush_interval, usage.half_full.notified());
                is_last = stop.run_until_cancelled(due).await.is_none();
                self.flush().await;
            }
        };
        tokio::select! {
            () = flushes => {}
            () = async { stop.cancelled().await; tokio::time::sleep(LAST_FLUSH).await } => {}
        }
        let lost = usage.pending.total();
        if lost > 0 {
            tracing::warn!("the usage of {lost} key-hours could not be written before exit");
        }
    }

    async fn flush(&mut self) {
        self.collect();
        if self.queues.is_empty() && self.overall.is_empty() {
            return;
        }
        let (writer, overall) = (&self.writer, Mutex::new(&mut self.overall));
        let drains: Vec<_> =
            self.queues.values_mut().map(|queue| writer.drain(queue, &overall)).collect();
        let results: Vec<_> =
            stream::iter(drains).buffer_unordered(TENANTS_AT_ONCE).collect().await;
        let result = self.overall.send(&writer.store, &writer.holder).await;
        let result: StoreResult<()> = results.into_iter().chain([result]).collect();

        self.serial = self.queues.values().map(|queue| queue.serial).fold(self.serial, u64::max);
        self.queues.retain(|_, queue| queue.len() > 0);
        let metrics = &writer.usage.metrics;
        metrics.usage_pending.set(self.queues.values().map(Queue::len).sum::<usize>() as i64);
        metrics.usage_flushes_total.with_label_values(&[outcome(&result)]).inc();
        if let Err(error) = result {
            tracing::warn!("cannot write usage ({error}); keeping it for the next flush");
        }
    }

    fn collect(&mut self) {
        let usage = &self.writer.usage;
        for sheet in usage.sheets.lock().iter() {
            // Made ready for as many again, which spares the worker growing it step by step.
            let expected = sheet.lock().len();
            let blank = Tallies::with_capacity_and_hasher(expected, Default::default());
            let tallies = std::mem::replace(&mut *sheet.lock(), blank);
            for (place, tally) in tallies {
                let queue = self.queues.entry(tally.principal.tenant_hash);
                let queue =
                    queue.or_insert_with(|| Queue { serial: self.serial, ..Queue::default() });
                match queue.tallies.entry(place) {
                    Place::Vacant(place) => drop(place.insert(tally)),
                    Place::Occupied(known) => {
                        known.into_mut().absorb(&tally);
                        usage.pending.release(
                            tally.principal.tenant_hash,
                            tally.principal.weight() as usize,
                        );
                    }
                }
            }
        }
    }
}

impl Queue {
    fn len(&self) -> usize {
        self.tallies.len() + self.unconfirmed.as_ref().map_or(0, |parcel| parcel.batch.rows.len())
    }
}

impl Writer {
    async fn drain(&self, queue: &mut Queue, overall: &Mutex<&mut Overall>) -> StoreResult<()> {
        // A key can have several tallies, and is announced once, with its latest use.
        let mut unannounced = HashMap::new();
        for tally in queue.tallies.values().filter(|_| self.announces_use) {
            let latest: &mut Time = unannounced.entry(tally.principal.key()).or_default();
            *latest = tally.last_used().max(*latest);
        }
        let mut places = queue.tallies.keys().copied().collect::<Vec<_>>().into_iter();
        loop {
            if let Some(parcel) = &mut queue.unconfirmed {
                self.deliver(parcel, overall).await?;
                queue.unconfirmed = None;
            }
            let tallies =
                places.by_ref().take(BATCH).filter_map(|place| queue.tallies.remove(&place));
            let tallies: Vec<_> = tallies.collect();
            let Some(first) = tallies.first() else { return Ok(()) };
            queue.serial += 1;
            let (tenant, holder) = (first.principal.tenant(), self.holder.clone());
            let batch = UsageBatch {
                tenant,
                holder,
                serial: queue.serial,
                rows: Vec::with_capacity(tallies.len()),
            };
            queue.unconfirmed = Some(Parcel::pack(batch, tallies, &mut unannounced));
        }
    }

    async fn deliver(&self, parcel: &mut Parcel, overall: &Mutex<&mut Overall>) -> StoreResult<()> {
        if !parcel.is_counted {
            let standings = self.store.add_usage(&parcel.batch).await?;
            overall.lock().add(standings);
            parcel.is_counted = true;
        }
        if !parcel.sequel.indexes.is_empty() {
            self.store.commit(&parcel.sequel).await?;
        }
        for (principal, hour) in &parcel.raised {
            principal.marked_hour.fetch_max(*hour, Ordering::Relaxed);
        }
        self.usage.pending.release(parcel.room.0, parcel.room.1);
        Ok(())
    }
}

impl Parcel {
    fn pack(
        batch: UsageBatch,
        tallies: Vec<Tally>,
        unannounced: &mut HashMap<KeyId, Time>,
    ) -> Self {
        let mut parcel = Self {
            batch,
            room: (0, 0),
            is_counted: false,
            sequel: Commit::default(),
            raised: Vec::new(),
        };
        let mut used = Vec::new();
        for tally in tallies {
            let (row, last_used, principal) = (tally.row(), tally.last_used(), tally.principal);
            parcel.room = (principal.tenant_hash, parcel.room.1 + principal.weight() as usize);
            used.extend(unannounced.remove_entry(&row.key));
            // The dormancy index is kept to the hour, so most flushes leave it alone.
            let hour = (last_used.0 / HOUR) as u32;
            if principal.marked_hour.load(Ordering::Relaxed) < hour {
                parcel.sequel.mark_active(&principal, last_used);
                parcel.raised.push((principal, hour));
            }
            parcel.batch.rows.push(row);
        }
        if !used.is_empty() {
            let used = Used {
                id: EventId::generate(),
                tenant_id: parcel.batch.tenant.clone(),
                keys: used,
            };
            let member = serde_json::to_string(&used).unwrap_or_default();
            parcel
                .sequel
                .indexes
                .push((index::USED.into(), IndexOp::Append { member, keep: Some(KEPT_USED) }));
        }
        parcel
    }
}

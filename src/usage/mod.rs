//! `last_used_at` and usage: counted by each worker, written in batches.

mod cause;
mod flush;
pub mod latency;
mod overall;
mod pending;
mod tally;

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::cause::{ABANDONED, Cause};
pub use self::flush::{Flusher, Used};
use self::pending::Pending;
use self::tally::{Tallies, Tally};
use crate::keys::{Principal, Time};
use crate::telemetry::Metrics;

#[derive(Clone, Copy, Debug)]
pub struct UsageOptions {
    pub flush_interval: Duration,
    pub max_pending: usize,
}

/// What all recorders and the flusher share.
pub struct Usage {
    options: UsageOptions,
    sheets: Mutex<Vec<Arc<Mutex<Tallies>>>>,
    pending: Pending,
    half_full: Notify,
    metrics: Arc<Metrics>,
}

impl Usage {
    pub fn new(options: UsageOptions, metrics: Arc<Metrics>) -> Arc<Self> {
        let (sheets, pending) = (Mutex::default(), Pending::new(options.max_pending));
        Arc::new(Self { options, sheets, pending, half_full: Notify::new(), metrics })
    }

    /// One for each thread, so that its lock is contended only by a flush.
    pub fn recorder(self: &Arc<Self>) -> Recorder {
        let sheet = Arc::<Mutex<Tallies>>::default();
        self.sheets.lock().push(sheet.clone());
        Recorder { sheet, usage: self.clone() }
    }

    /// What the keys with unwritten usage take, in ordinary keys.
    pub fn weight(&self) -> usize {
        self.pending.total()
    }

    fn make_room(&self, key: &Principal) -> bool {
        let was_half_full = self.pending.is_half_full();
        let has_room = self.pending.take(key);
        if !has_room {
            self.metrics.usage_dropped_total.inc();
        } else if !was_half_full && self.pending.is_half_full() {
            self.half_full.notify_one();
        }
        has_room
    }
}

pub struct Recorder {
    sheet: Arc<Mutex<Tallies>>,
    usage: Arc<Usage>,
}

impl Recorder {
    pub fn count(
        &self,
        principal: Arc<Principal>,
        now: Time,
        latency: Duration,
        error: Option<Cause>,
    ) {
        self.update(principal, now, |tally| {
            tally.count(latency::bucket(latency), error);
        });
    }

    /// Moves `last_used_at` only.
    pub fn touch(&self, principal: Arc<Principal>, now: Time) {
        self.update(principal, now, |_| {});
    }

    fn update(&self, principal: Arc<Principal>, now: Time, update: impl FnOnce(&mut Tally)) {
        let mut sheet = self.sheet.lock();
        let tally = match sheet.entry(Tally::place(&principal, now)) {
            Entry::Occupied(tally) => tally.into_mut(),
            Entry::Vacant(_) if !self.usage.make_room(&principal) => return,
            Entry::Vacant(place) => place.insert(Tally::new(principal)),
        };
        tally.touch(now);
        update(tally);
    }
}

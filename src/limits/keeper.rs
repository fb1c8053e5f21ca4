//! The task that runs a bucket's errands, one at a time, while the bucket is in use.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Limiter;
use super::bucket::{Bucket, Errand, Next};
use crate::keys::Time;
use crate::shares::PartyId;
use crate::store::{Claim, Granted};

/// Twice the time that a block should last.
const IDLE: Duration = Duration::from_millis(500);
/// After a failed claim, the tenant's claims leave the store alone for this long.
const OFFLINE: Duration = Duration::from_secs(1);

impl Limiter {
    pub(super) fn keep(self: &Arc<Self>, bucket: &Arc<Bucket>) {
        if bucket.hire_keeper() {
            self.keepers.spawn_on(self.clone().run_errands(bucket.clone()), &self.control);
        } else {
            bucket.wake.notify_one();
        }
    }

    async fn run_errands(self: Arc<Self>, bucket: Arc<Bucket>) {
        let mut idle_at = Instant::now() + IDLE;
        loop {
            match bucket.next(Instant::now() >= idle_at || self.closing.is_cancelled()) {
                Next::Leave => return,
                Next::Wait => tokio::select! {
                    () = bucket.wake.notified() => {}
                    () = tokio::time::sleep_until(idle_at.into()) => {}
                    () = self.closing.cancelled() => {}
                },
                Next::Run(errand) => {
                    self.run(&bucket, errand).await;
                    idle_at = Instant::now() + IDLE;
                }
            }
        }
    }

    async fn run(&self, bucket: &Bucket, errand: Errand) {
        let is_over = bucket.rate.window.end(errand.start) <= Time::now();
        if is_over && errand.wanted == 0 {
            return;
        }
        if let Some(granted) = self.claim(bucket, errand).await {
            return bucket.granted(errand, granted);
        }
        bucket.failed(errand, self.store.replicas(), &self.metrics.rate_limit_local_total);
        if is_over || self.closing.is_cancelled() {
            bucket.write_off_debt(errand.start);
        }
    }

    async fn claim(&self, bucket: &Bucket, errand: Errand) -> Option<Granted> {
        let _turn = self.turns.take(PartyId::tenant(&bucket.tenant)).await;
        // During an outage one of a tenant's claims at a time finds out whether it is over.
        if let Some(failed) = self.failed.get(&bucket.tenant) {
            let mut when = failed.lock();
            if when.elapsed() < OFFLINE {
                return None;
            }
            *when = Instant::now();
        }
        let claim = Claim {
            tenant: bucket.tenant.clone(),
            counter: bucket.counter.clone(),
            start: errand.start,
            window: bucket.rate.window.end(errand.start).0 - errand.start.0,
            max: bucket.rate.max,
            needed: errand.needed,
            wanted: errand.wanted,
            returned: errand.returned,
            holder: self.holder.clone(),
            serial: self.serial.fetch_add(1, Ordering::Relaxed),
        };
        let granted = self.store.claim(&claim).await.ok();
        match granted {
            Some(_) => self.failed.invalidate(&claim.tenant),
            None => self.failed.insert(claim.tenant, Arc::new(Instant::now().into())),
        }
        granted
    }
}

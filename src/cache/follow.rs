//! Following the change log, which earns the lease.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::KeyCache;
use crate::store::{Change, Holder, Position, Renewal, StoreError, record};
use crate::telemetry::outcome;

/// So that a lease survives a couple of failed renewals.
const RENEWALS_PER_LEASE: u32 = 4;
const LONGEST_RETRY: Duration = Duration::from_millis(250);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

impl KeyCache {
    pub fn has_had_a_lease(&self) -> bool {
        self.lease.is_granted()
    }

    #[cfg(feature = "internals")]
    pub async fn first_lease(&self) {
        while !self.lease.regained_within(WARNING_INTERVAL).await {}
    }

    /// Keeps the lease for as long as it is polled. It ends only with a fault that needs an operator.
    pub async fn follow(&self, holder: &Holder) -> anyhow::Error {
        let interval = self.store.options.lease / RENEWALS_PER_LEASE;
        let retry = || sleep(interval.min(LONGEST_RETRY).mul_f64(rand::random_range(0.5..1.0)));
        let mut applied = Position::default();
        let mut warned: Option<Instant> = None;
        loop {
            if !self.has_had_a_lease()
                && let Ok(Some(_)) = self.store.get_one_raw(record::RESTORING).await
            {
                return anyhow::anyhow!(
                    "the store is part-way through a restore: finish it with `keygate restore`"
                );
            }
            let sent = Instant::now();
            let renewal = self.store.renew(holder, &applied).await;
            self.metrics.lease_renewals_total.with_label_values(&[outcome(&renewal)]).inc();
            self.lease.set_failing(renewal.is_err());
            match renewal {
                Ok(renewal) => {
                    if warned.take().is_some() {
                        tracing::info!("the store answers again");
                    }
                    // News is acknowledged at once, since its writer is waiting.
                    let has_news = self.accept(renewal, sent, &mut applied);
                    if !has_news && self.store.await_change(&applied, interval).await.is_err() {
                        sleep((sent + interval.min(LONGEST_RETRY)) - Instant::now()).await;
                    }
                }
                Err(error @ StoreError::NewerFormat(_)) => return error.into(),
                Err(error) => {
                    if warned.is_none_or(|when| when.elapsed() > WARNING_INTERVAL) {
                        warned = Some(Instant::now());
                        tracing::warn!(
                            "cannot reach the store ({error}); retrying. Check that it is running, \
                             and that --store, its credentials and its TLS settings are right"
                        );
                    }
                    retry().await;
                }
            }
        }
    }

    /// Applies a renewal, and says whether it moved this replica along the log.
    fn accept(&self, renewal: Renewal, sent: Instant, applied: &mut Position) -> bool {
        let has_news = renewal.changes.is_none() || renewal.position != *applied;
        match &renewal.changes {
            Some(changes) => self.apply(changes),
            None => {
                if self.has_had_a_lease() {
                    tracing::warn!(
                        "the change log has a gap, or the store restarted: emptying the cache"
                    );
                    self.metrics.cache_resets_total.inc();
                }
                self.apply(&[Change::Everything]);
            }
        }
        self.edition.fetch_add(1, Ordering::Release);
        *applied = renewal.position;
        self.metrics.change_log_lag.set(renewal.behind.cast_signed());
        if renewal.behind == 0 {
            // From when the renewal was sent, since the reply may have been slow; and 1% short,
            // since the store's clock may run faster than ours.
            self.lease.grant(sent + self.store.options.lease.mul_f64(0.99));
        }
        has_news
    }

    /// Stops trusting the cache, then spares writers the wait for this replica.
    pub async fn return_lease(&self, holder: &Holder) {
        if self.lease.give_up()
            && let Err(error) = self.store.release(holder).await
        {
            tracing::warn!("cannot return the lease ({error}); it will run out");
        }
    }
}

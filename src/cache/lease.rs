//! Until when this replica may trust its cache.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::timeout;

pub(super) struct Lease {
    origin: Instant,
    /// Microseconds after `origin`; 0 before the first lease and after the last.
    until: AtomicU64,
    is_failing: AtomicBool,
    renewed: Notify,
}

impl Lease {
    pub fn new() -> Self {
        Self {
            origin: Instant::now(),
            until: 0.into(),
            is_failing: false.into(),
            renewed: Notify::new(),
        }
    }

    fn micros(&self, time: Instant) -> u64 {
        let since = time.saturating_duration_since(self.origin);
        since.as_secs() * 1_000_000 + u64::from(since.subsec_micros())
    }

    pub fn holds_at(&self, now: Instant) -> bool {
        self.micros(now) < self.until.load(Ordering::Acquire)
    }

    pub fn held_within(&self, grace: Duration) -> bool {
        let until = self.until.load(Ordering::Acquire);
        until > 0
            && Duration::from_micros(self.micros(Instant::now()).saturating_sub(until)) < grace
    }

    pub fn grant(&self, until: Instant) {
        self.until.store(self.micros(until), Ordering::Release);
        self.renewed.notify_waiters();
    }

    /// It may have run out since.
    pub fn is_granted(&self) -> bool {
        self.until.load(Ordering::Acquire) > 0
    }

    /// False if there was none.
    pub fn give_up(&self) -> bool {
        self.until.swap(0, Ordering::SeqCst) > 0
    }

    pub fn set_failing(&self, is_failing: bool) {
        self.is_failing.store(is_failing, Ordering::Relaxed);
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Ordering::Relaxed)
    }

    pub async fn regained_within(&self, patience: Duration) -> bool {
        let regained = async {
            loop {
                let renewed = self.renewed.notified();
                if self.holds_at(Instant::now()) {
                    return;
                }
                renewed.await;
            }
        };
        timeout(patience, regained).await.is_ok()
    }
}

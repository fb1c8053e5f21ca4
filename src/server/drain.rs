//! Shutting down without dropping a request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use prometheus::IntGauge;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::tab::Tab;

const SHORT_STAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Drain {
    is_announced: AtomicBool,
    /// Mirrors `dismissed`, which takes a lock to read.
    is_dismissed: AtomicBool,
    dismissed: CancellationToken,
    pub(super) closing: CancellationToken,
    pub(super) connections: TaskTracker,
}

impl Drain {
    /// From now on the replica is unready, and each response asks its client to reconnect.
    pub fn announce(&self) {
        self.is_announced.store(true, Ordering::Relaxed);
    }

    pub fn is_announced(&self) -> bool {
        self.is_announced.load(Ordering::Relaxed)
    }

    /// Also ends each connection once its requests have, while new ones are still accepted. Otherwise
    /// idle and HTTP/2 clients would stay with a sidecar whose app is about to stop.
    pub fn dismiss(&self) {
        self.announce();
        self.is_dismissed.store(true, Ordering::Release);
        self.dismissed.cancel();
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Ordering::Acquire)
    }

    /// Completes when a connection that begins now is to wind up. A latecomer has time for its
    /// first requests, which some clients would not repeat after an immediate GOAWAY.
    pub(super) async fn dismissal(&self) {
        match self.is_dismissed() {
            true => drop(Box::pin(timeout(SHORT_STAY, self.closing.cancelled())).await),
            false => self.dismissed.cancelled().await,
        }
    }

    /// Stops accepting, and waits for connections to end. Gives the number that did not.
    pub async fn close(&self, patience: Duration) -> usize {
        self.closing.cancel();
        self.dismiss();
        self.connections.close();
        let _ = timeout(patience, self.connections.wait()).await;
        self.connections.len()
    }
}

/// Counts a connection for as long as its socket is open, through an upgrade too.
pub(super) struct Ticket {
    pub gauges: [IntGauge; 2],
    pub tab: Arc<Tab>,
    pub _drain: TaskTrackerToken,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.gauges.iter().for_each(IntGauge::dec);
    }
}

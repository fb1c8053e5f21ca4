//! This replica's own lease.

use std::time::Instant;

/// What this replica's last renewal left it with.
#[derive(Default)]
pub(super) struct Standing {
    pub epoch: String,
    pub former_epoch: String,
    pub until: Option<Instant>,
    /// Its connection, where the server hides its identity.
    pub connected: Option<Instant>,
}

impl Standing {
    /// With no lease, no writer waits for this replica, and its server may be a lagging copy by now.
    /// One that hides its identity may have been one from the start.
    pub fn doubts_primary(&self) -> bool {
        self.connected.is_some() || self.until.is_none_or(|until| until <= Instant::now())
    }

    pub fn is_later_than(&self, epoch: Option<&str>) -> bool {
        // Epochs start with the time at which they began.
        let began = |epoch: &str| epoch.split('-').next().and_then(|time| time.parse::<u64>().ok());
        epoch.and_then(began) < began(&self.epoch)
    }
}

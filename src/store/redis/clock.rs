//! A server, and what its clock can be reading.

use std::time::{Duration, Instant};

use redis::Value;

use super::answers::read;
use crate::store::StoreResult;

/// Twice as fast as NTP ever slews a clock.
const DRIFT: u32 = 1000;

#[derive(Clone)]
pub(super) struct Server {
    /// `None` where it hides that.
    pub id: Option<String>,
    pub clock: Clock,
}

/// The server's clock read `micros` at some moment between `sent` and `received`.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    micros: u64,
    sent: Instant,
    received: Instant,
}

impl Clock {
    pub fn read(reply: Value, sent: Instant) -> StoreResult<Self> {
        let (seconds, micros): (u64, u64) = read(reply)?;
        Ok(Self { micros: seconds * 1_000_000 + micros, sent, received: Instant::now() })
    }

    /// The earliest and the latest that it can read at `when`, in milliseconds.
    pub fn at(self, when: Instant) -> (u64, u64) {
        let (least, most) = (when.saturating_duration_since(self.received), when - self.sent);
        let millis = |passed: Duration| (self.micros + passed.as_micros() as u64) / 1000;
        (millis(least - least / DRIFT), millis(most + most / DRIFT) + 1)
    }

    /// The closer of the two, or `None` if they contradict each other.
    pub fn with(self, newer: Self) -> Option<Self> {
        let (old, new) = (self.at(newer.received), newer.at(newer.received));
        let closer = if old.1 - old.0 < new.1 - new.0 { self } else { newer };
        (old.0 <= new.1 && new.0 <= old.1).then_some(closer)
    }
}

impl Server {
    /// The server's clock, roughly, in milliseconds.
    pub fn now(&self) -> u64 {
        self.clock.at(Instant::now()).1
    }
}

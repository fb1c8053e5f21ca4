//! Which requests get a span.
//!
//! Anyone can send a `traceparent` that says "sampled", or choose a trace id that a ratio would
//! pick. So chance never depends on the id, and a parent is followed only within an allowance.

use std::time::Instant;

use parking_lot::Mutex;

use super::context::Context;

/// What one worker follows in a second beyond its ratio, and at once after a quiet time.
const FOLLOWED_PER_SECOND: f64 = 10.0;
const BURST: f64 = 50.0;
/// Each request adds this many times the ratio, so that callers who sample as often are always followed.
const FOLLOWED_PER_RATIO: f64 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sampling {
    pub ratio: f64,
    pub follows_parent: bool,
}

/// One worker's.
pub struct Sampler {
    sampling: Sampling,
    allowance: Mutex<(f64, Instant)>,
}

impl Sampler {
    pub(super) fn new(sampling: Sampling) -> Self {
        Self { sampling, allowance: Mutex::new((BURST, Instant::now())) }
    }

    /// Only a request with a working key is taken at its word.
    pub fn samples(&self, parent: Option<Context>, has_key: bool, now: Instant) -> bool {
        let Sampling { ratio, follows_parent } = self.sampling;
        if let Some(parent) = parent.filter(|_| follows_parent) {
            let is_followed = has_key && self.follows(parent.is_sampled, now);
            if is_followed || !parent.is_sampled {
                return is_followed;
            }
        }
        rand::random::<f64>() < ratio
    }

    fn follows(&self, is_asked: bool, now: Instant) -> bool {
        let (left, since) = &mut *self.allowance.lock();
        let waited = now.saturating_duration_since(*since).as_secs_f64();
        *since = now.max(*since);
        *left = BURST
            .min(*left + waited * FOLLOWED_PER_SECOND + self.sampling.ratio * FOLLOWED_PER_RATIO);
        let is_followed = is_asked && *left >= 1.0;
        *left -= f64::from(u8::from(is_followed));
        is_followed
    }
}

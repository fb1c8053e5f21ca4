//! One worker's shortcut to the keys that it has seen lately, sparing the shared cache's bookkeeping.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use parking_lot::Mutex;

use super::{KeyCache, unknown_key};
use crate::error::ApiResult;
use crate::keys::{Digest, Principal};

/// Small enough to stay in the processor's cache.
const MOST_WORKING: usize = 2048;
const MOST_USELESS: usize = 256;

/// It is emptied whenever the lease is renewed, so it holds nothing from before a change, and the
/// shared cache still learns which keys are in use.
#[derive(Default)]
pub struct Front(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    edition: u64,
    keys: foldhash::HashMap<Digest, Option<Arc<Principal>>>,
    /// How many of those are unknown or dead. They have their own room.
    useless: usize,
}

impl KeyCache {
    /// The hot path. `now` is no earlier than the start of the request.
    pub fn hit(
        &self,
        front: &Front,
        digest: &Digest,
        now: Instant,
    ) -> Option<ApiResult<Arc<Principal>>> {
        if !self.lease.holds_at(now) {
            return None;
        }
        // Read before the shared cache, and advanced after it has been changed.
        let current = self.edition.load(Ordering::Acquire);
        let Recent { edition, keys, useless } = &mut *front.0.lock();
        if std::mem::replace(edition, current) != current {
            keys.clear();
            *useless = 0;
        }
        if let Some(found) = keys.get(digest) {
            return Some(found.clone().ok_or_else(unknown_key));
        }
        let (found, is_useless) = match self.keys.get(digest) {
            Some(working) => (Some(working), false),
            None => (self.unknown.get(digest)?, true),
        };
        let has_room =
            if is_useless { *useless < MOST_USELESS } else { keys.len() - *useless < MOST_WORKING };
        if has_room && found.as_ref().is_none_or(|key| key.weight() == 1) {
            keys.insert(*digest, found.clone());
            *useless += usize::from(is_useless);
        }
        Some(found.ok_or_else(unknown_key))
    }
}

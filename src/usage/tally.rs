//! One key's traffic in one hour. It is packed, since every key in use has one or two.

use std::sync::Arc;

use smallvec::SmallVec;

use super::cause::Cause;
use crate::keys::time::HOUR;
use crate::keys::{Principal, Time};
use crate::store::{Book, Counts, UsageRow};

/// By [`Tally::place`].
pub(super) type Tallies = foldhash::HashMap<u64, Tally>;

const TAG_BITS: u32 = 10;
const MOST_IN_A_CELL: u32 = u32::MAX >> TAG_BITS;

pub(super) struct Tally {
    pub principal: Arc<Principal>,
    last_used: u32,
    /// Each has a tag in its low bits, and a count above that. A tag that fits in a byte is a
    /// latency bucket, and any other the cause of an error.
    cells: SmallVec<[u32; 4]>,
}

impl Tally {
    /// The principal's address, which its tally keeps from being reused, with the hour in the 16
    /// bits that addresses leave free.
    pub fn place(principal: &Arc<Principal>, now: Time) -> u64 {
        Arc::as_ptr(principal).addr() as u64 ^ (now.0 / HOUR) << 48
    }

    pub fn new(principal: Arc<Principal>) -> Self {
        Self { principal, last_used: 0, cells: SmallVec::new() }
    }

    pub fn last_used(&self) -> Time {
        Time(self.last_used.into())
    }

    pub fn touch(&mut self, now: Time) {
        self.last_used = self.last_used.max(u32::try_from(now.0).unwrap_or(u32::MAX));
    }

    pub fn count(&mut self, bucket: u8, error: Option<Cause>) {
        self.add(bucket.into(), 1);
        if let Some(cause) = error {
            self.add(cause.0, 1);
        }
    }

    fn add(&mut self, tag: u16, count: u32) {
        let has_room =
            |cell: &&mut u32| open(**cell).0 == tag && open(**cell).1 + count <= MOST_IN_A_CELL;
        match self.cells.iter_mut().find(has_room) {
            Some(cell) => *cell += count << TAG_BITS,
            None => self.cells.push(count << TAG_BITS | u32::from(tag)),
        }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.touch(other.last_used());
        other.cells.iter().copied().map(open).for_each(|(tag, count)| self.add(tag, count));
    }

    pub fn row(&self) -> UsageRow {
        let mut counts = Counts::default();
        for (tag, count) in self.cells.iter().copied().map(open) {
            let count = u64::from(count);
            match u8::try_from(tag) {
                Ok(bucket) => *counts.latencies.entry(bucket).or_default() += count,
                Err(_) => {
                    counts.errors += count;
                    *counts.causes.entry(Cause(tag).name()).or_default() += count;
                }
            }
        }
        let book = Book { workspace: self.principal.reach().workspace, mode: self.principal.mode };
        UsageRow { key: self.principal.key(), last_used: self.last_used(), book, counts }
    }
}

fn open(cell: u32) -> (u16, u32) {
    ((cell % (1 << TAG_BITS)) as u16, cell >> TAG_BITS)
}

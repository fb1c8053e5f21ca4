//! The totals of all tenants together. They may be on another Redis node than any tenant's, so
//! they follow the tenants' batches as one of their own.

use std::collections::HashMap;

use crate::keys::{Mode, Time};
use crate::store::{Holder, Period, Posting, Standings, Store, StoreResult};

/// While the store is away it grows by an hour's totals an hour, a few KiB, up to a month's.
const MOST_POSTINGS: usize = 2 * 25 * 31;
const BATCH: usize = 50;

#[derive(Default)]
pub(super) struct Overall {
    unsent: HashMap<(Mode, Period, Time), Posting>,
    /// A call that failed may still have run, so a batch is only ever sent again unchanged.
    unconfirmed: Vec<Posting>,
    serial: u64,
}

impl Overall {
    pub fn is_empty(&self) -> bool {
        self.unsent.is_empty() && self.unconfirmed.is_empty()
    }

    pub fn add(&mut self, standings: Standings) {
        for posting in standings {
            let (place, has_room) = (
                (posting.book.mode, posting.period, posting.start),
                self.unsent.len() < MOST_POSTINGS,
            );
            match self.unsent.get_mut(&place) {
                Some(known) => known.total.merge(&posting.total),
                None if has_room => drop(self.unsent.insert(place, posting)),
                None => {}
            }
        }
    }

    pub async fn send(&mut self, store: &Store, holder: &Holder) -> StoreResult<()> {
        while !self.is_empty() {
            if self.unconfirmed.is_empty() {
                self.unconfirmed.extend(
                    self.unsent.extract_if(|_, _| true).take(BATCH).map(|(_, posting)| posting),
                );
                self.serial += 1;
            }
            store.add_overall(holder, self.serial, &self.unconfirmed).await?;
            self.unconfirmed.clear();
        }
        Ok(())
    }
}

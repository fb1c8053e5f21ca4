//! Usage as it is sent to the store, and as it is kept: by key, by tenant, and for all tenants.
//!
//! Totals are kept apart from their keys' figures, so that reading them takes no pass over the keys
//! and purging a key leaves them as they are.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::holder::Holder;
use crate::keys::time::{DAY, HOUR};
use crate::keys::{KeyId, Mode, TenantId, Time, WorkspaceId};

#[derive(Clone, Debug)]
pub struct UsageBatch {
    pub tenant: TenantId,
    pub holder: Holder,
    /// Rises with each of the holder's batches for this tenant, which are sent in order.
    pub serial: u64,
    pub rows: Vec<UsageRow>,
}

/// A key's traffic within the hour of `last_used`.
#[derive(Clone, Debug)]
pub struct UsageRow {
    pub key: KeyId,
    pub last_used: Time,
    /// The narrowest book that the key is in.
    pub book: Book,
    pub counts: Counts,
}

/// The keys that one total is of: those of a mode, in a workspace or anywhere.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Book {
    pub workspace: Option<WorkspaceId>,
    pub mode: Mode,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub errors: u64,
    /// Requests by latency bucket.
    pub latencies: BTreeMap<u8, u64>,
    /// Errors by cause. Release ff353ef counts errors without.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub causes: BTreeMap<String, u64>,
}

/// The busiest few, each with its requests.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ranking(pub BTreeMap<String, u64>);

/// One period of one book.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Total {
    pub counts: Counts,
    pub keys: Ranking,
    /// Only in the total of all tenants.
    pub tenants: Ranking,
}

/// What to add to one total. Its rankings' figures replace lower ones.
#[derive(Clone, Debug)]
pub struct Posting {
    pub book: Book,
    pub period: Period,
    pub start: Time,
    pub total: Total,
    /// Keys to rank by figures that only the store knows.
    pub ranks: Vec<Rank>,
}

#[derive(Clone, Debug)]
pub struct Rank {
    pub key: KeyId,
    /// Its place among the figures that the store gives back.
    pub figure: usize,
}

/// What a tenant's batch adds to the totals of all tenants.
pub type Standings = Vec<Posting>;

#[derive(Clone, Copy)]
pub(super) struct Sending<'a> {
    /// `None` for the totals of all tenants.
    pub tenant: Option<&'a TenantId>,
    pub holder: &'a Holder,
    pub serial: u64,
    pub rows: &'a [UsageRow],
    pub postings: &'a [Posting],
}

impl UsageBatch {
    pub(super) fn postings(&self) -> Vec<Posting> {
        let mut postings = HashMap::new();
        for (at, row) in
            self.rows.iter().enumerate().filter(|(_, row)| !row.counts.latencies.is_empty())
        {
            let whole = row
                .book
                .workspace
                .is_some()
                .then_some(Book { workspace: None, mode: row.book.mode });
            let books: SmallVec<[Book; 2]> = whole.into_iter().chain([row.book.clone()]).collect();
            for (number, period) in Period::ALL.into_iter().enumerate() {
                let start = row.last_used.floor(period.seconds());
                for book in &books {
                    let posting = postings.entry((book.clone(), period, start));
                    let posting =
                        posting.or_insert_with(|| Posting::new(book.clone(), period, start));
                    posting.total.counts.merge(&row.counts);
                    posting.ranks.push(Rank {
                        key: row.key.clone(),
                        figure: Period::ALL.len() * at + number,
                    });
                }
            }
        }
        postings.into_values().collect()
    }

    /// `figures` are what the store gave back. With none, rankings wait for the next batch.
    pub(super) fn standings(&self, mut postings: Vec<Posting>, figures: &[u64]) -> Standings {
        for (at, posting) in postings.iter_mut().enumerate() {
            let figure = |at: usize| figures.get(at).copied().unwrap_or(0);
            let own = figure(Period::ALL.len() * self.rows.len() + at);
            posting.total.tenants.raise([(self.tenant.to_string(), own)]);
            posting.total.keys.raise(
                posting.ranks.drain(..).map(|rank| (rank.key.to_string(), figure(rank.figure))),
            );
        }
        postings.retain(|posting| posting.book.workspace.is_none());
        postings
    }
}

impl UsageRow {
    /// Moves `last_used_at` and counts nothing.
    pub fn touch(key: KeyId, last_used: Time) -> Self {
        Self {
            key,
            last_used,
            book: Book { workspace: None, mode: Mode::Live },
            counts: Counts::default(),
        }
    }
}

impl Posting {
    pub fn new(book: Book, period: Period, start: Time) -> Self {
        Self { book, period, start, total: Total::default(), ranks: Vec::new() }
    }
}

impl fmt::Display for Book {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{}/{}",
            self.workspace.as_ref().map_or("*", WorkspaceId::as_str),
            self.mode.name()
        )
    }
}

impl Counts {
    pub fn requests(&self) -> u64 {
        self.latencies.values().sum()
    }

    pub fn merge(&mut self, other: &Self) {
        self.errors += other.errors;
        for (bucket, count) in &other.latencies {
            *self.latencies.entry(*bucket).or_default() += count;
        }
        for (cause, count) in &other.causes {
            *self.causes.entry(cause.clone()).or_default() += count;
        }
    }
}

impl Total {
    pub fn merge(&mut self, other: &Self) {
        self.counts.merge(&other.counts);
        self.keys.raise(other.keys.0.clone());
        self.tenants.raise(other.tenants.0.clone());
    }
}

impl Ranking {
    /// Enough for the ten busiest of a range of periods to be among those of its periods.
    pub const KEPT: usize = 32;

    /// Figures are each member's whole count, so one that drops out comes back with all of it.
    pub fn raise(&mut self, figures: impl IntoIterator<Item = (String, u64)>) {
        for (member, requests) in figures.into_iter().filter(|(_, requests)| *requests > 0) {
            let known = self.0.entry(member).or_default();
            *known = requests.max(*known);
        }
        if self.0.len() > Self::KEPT {
            self.0 = self.busiest().into_iter().take(Self::KEPT).collect();
        }
    }

    pub fn busiest(&self) -> Vec<(String, u64)> {
        let mut all: Vec<_> = self.0.clone().into_iter().collect();
        all.sort_by_key(|(_, requests)| std::cmp::Reverse(*requests));
        all
    }
}

/// Seconds.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub hourly: u64,
    pub daily: u64,
}

impl Retention {
    pub fn of(self, period: Period) -> u64 {
        match period {
            Period::Hour => self.hourly,
            Period::Day => self.daily,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Period {
    Hour,
    Day,
}

impl Period {
    pub const ALL: [Self; 2] = [Self::Hour, Self::Day];

    pub fn seconds(self) -> u64 {
        match self {
            Self::Hour => HOUR,
            Self::Day => DAY,
        }
    }

    /// The starts of all periods within retention, and of the next, where a faster clock may be.
    pub(super) fn retained(self, retention: Retention, now: Time) -> Vec<Time> {
        let (first, length) = (now.minus(retention.of(self)).floor(self.seconds()), self.seconds());
        (first.0..=now.plus(length).0).step_by(length as usize).map(Time).collect()
    }
}

//! What a store has to offer.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::finding::Finding;
use super::format::FORMAT;
use super::holder::Holder;
use super::usage::{Book, Counts, Period, Sending, Total};
use crate::error::{ApiError, Code};
use crate::keys::{Digest, KeyId, RoleId, TenantId, Time};

#[async_trait]
pub(super) trait Backend: Send + Sync {
    /// The same store, reached by another lane.
    fn on(&self, lane: Lane) -> Box<dyn Backend>;

    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>>;
    /// Up to `scan.limit` entries from each index, in any order.
    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>>;
    async fn commit(&self, commit: &Commit) -> StoreResult<Option<Receipt>>;
    async fn snapshot(&self) -> StoreResult<Box<dyn Snapshot>>;

    /// Records that `holder` has applied the log up to `applied`, and returns what follows.
    async fn renew(&self, holder: &Holder, applied: &Position) -> StoreResult<Renewal>;
    /// Returns once the log has grown past `applied`, or after `patience`.
    async fn await_change(&self, applied: &Position, patience: Duration) -> StoreResult<()>;
    /// How much longer a replica might trust its cache without having applied the commit.
    /// `None` if the store has lost the commit.
    async fn outstanding(&self, receipt: &Receipt) -> StoreResult<Option<Duration>>;
    async fn release(&self, holder: &Holder) -> StoreResult<()>;

    async fn claim(&self, claim: &Claim) -> StoreResult<Granted>;

    /// Gives the requests that each row's key now has in its hour and in its day, and then those
    /// that each posting's total has. Sending it again must not count it again, and gives nothing.
    async fn add_usage(&self, sending: Sending<'_>) -> StoreResult<Vec<u64>>;
    async fn totals(
        &self,
        tenant: Option<&TenantId>,
        book: &Book,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Total>>;
    async fn last_used(&self, tenant: &TenantId, keys: &[KeyId]) -> StoreResult<Vec<Option<Time>>>;
    async fn usage(
        &self,
        tenant: &TenantId,
        key: &KeyId,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Counts>>;
    async fn forget_usage(&self, tenant: &TenantId, key: &KeyId) -> StoreResult<()>;

    /// The bytes that the store may fill, if it has a limit and tells it.
    async fn capacity(&self) -> Option<u64>;
    /// `manages` is false for a replica that only checks keys.
    async fn diagnose(&self, manages: bool) -> StoreResult<Vec<Finding>>;
}

/// The records that a backup holds, as they were at one moment.
#[async_trait]
pub(super) trait Snapshot: Send + Sync {
    /// It may give only the first few, where they are large.
    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>>;
    /// Upwards only. It may also list entries that were made since.
    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>>;
    /// Fails if what was read may not be one state.
    async fn confirm(&self) -> StoreResult<()>;
    async fn close(&self);
}

/// Calls in one lane never queue behind another lane's. Each is used from one thread only, since a
/// Redis connection is driven by the runtime that opens it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// Leases, lookups and rate limits.
    Traffic,
    /// Taking access away. On the same thread as `Traffic`.
    Revocation,
    /// All other admin work, usage and webhooks.
    Bulk,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Failed(String),
    #[error(
        "the store's data has format {0}, and this keygate knows only up to {known}: upgrade keygate",
        known = FORMAT
    )]
    NewerFormat(u64),
    /// These three changed nothing.
    #[error("Redis is out of memory")]
    Full,
    #[error("{0}")]
    Refused(&'static str),
    #[error("a replica of an older release holds a lease")]
    OlderReplicas,
}

pub type StoreResult<T> = Result<T, StoreError>;

impl StoreError {
    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full => Code::StoreUnavailable.because("The key store is full. Keys can still be used, revoked and purged."),
            StoreError::Refused(reason) => Code::StoreUnavailable.because(format!("The key store cannot take changes: {reason}.")),
            StoreError::OlderReplicas => Code::StateConflict.because(
                "A replica of an older keygate is running, and would misread this change. Finish the upgrade first.",
            ),
            _ => Code::StoreUnavailable.because("The key store is unavailable. Try again."),
        }
    }
}

/// Everything in it happens, in order, or nothing does.
#[derive(Clone, Debug, Default)]
pub struct Commit {
    /// Records that must still hold these values, or be absent.
    pub expect: Vec<(String, Option<String>)>,
    /// Records to write or, with `None`, to remove.
    pub writes: Vec<(String, Option<String>)>,
    pub indexes: Vec<(String, IndexOp)>,
    /// An entry for the change log. An empty one still lets its writer wait for earlier entries.
    pub changes: Option<Vec<Change>>,
    /// It brings in keys made elsewhere, which a replica may have cached from an earlier store.
    pub adopts: bool,
    /// It takes access away or frees space, so a store that is full must take it all the same.
    pub is_vital: bool,
    /// What it adds to its tenant's stored bytes, apart from records that expire.
    pub growth: i64,
    /// The oldest format whose readers understand it. Its first use raises the store's to that, and is
    /// refused while any lease holder knows less.
    pub format: u64,
}

#[derive(Clone, Debug)]
pub enum IndexOp {
    Put(Entry),
    Remove(String),
    /// Moves an entry up, if it is there and lower.
    Raise(Entry),
    /// Adds a member after the last one, and keeps at most `keep`.
    Append {
        member: String,
        keep: Option<u64>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub score: u64,
    pub member: String,
}

impl Entry {
    /// Redis keeps scores as doubles.
    pub const TOP_SCORE: u64 = (1 << 53) - 1;
}

#[derive(Clone, Debug)]
pub struct Scan {
    pub indexes: Vec<String>,
    pub scores: RangeInclusive<u64>,
    pub descending: bool,
    pub limit: usize,
}

impl Scan {
    pub fn ascending(indexes: Vec<String>, scores: RangeInclusive<u64>, limit: usize) -> Self {
        Self { indexes, scores, descending: false, limit }
    }

    /// The highest entries of one index.
    pub fn top(index: String, limit: usize) -> Self {
        Self { indexes: vec![index], scores: 0..=Entry::TOP_SCORE, descending: true, limit }
    }
}

/// What replicas must forget.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Key(Digest),
    Role(RoleId),
    Tenant(TenantId),
    /// Tokens that were unknown may be keys now.
    Import,
    Everything,
}

impl Change {
    /// An entry from a later release may narrow anything.
    pub(super) fn decode(entry: &str) -> Vec<Self> {
        serde_json::from_str(entry).unwrap_or_else(|_| vec![Self::Everything])
    }
}

/// A place in the change log. The epoch changes whenever the store may have lost writes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Position {
    pub epoch: String,
    pub entry: u64,
    /// Tells the entry from one that took its place after a failover.
    pub token: String,
}

#[derive(Clone, Debug, Default)]
pub struct Receipt {
    pub(super) position: Position,
    /// The longest that any lease live at the commit can last.
    pub(super) outstanding: Duration,
}

#[derive(Debug)]
pub struct Renewal {
    /// Where the holder stands once it has applied `changes`.
    pub position: Position,
    /// `None` when the log no longer reaches back to the holder, or went backwards.
    pub changes: Option<Vec<Change>>,
    /// Entries after `position`.
    pub behind: u64,
    pub replicas: u32,
}

/// A request for permits from one window of one limit.
#[derive(Clone, Debug)]
pub struct Claim {
    pub tenant: TenantId,
    pub counter: String,
    pub start: Time,
    pub window: u64,
    pub max: u32,
    /// For requests that are waiting.
    pub needed: u32,
    /// To have in all, if there is plenty.
    pub wanted: u32,
    /// Unused permits, less those spent while the store was away.
    pub returned: i64,
    pub holder: Holder,
    /// Unique for the holder, so that a claim sent twice returns its permits once.
    pub serial: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Granted {
    pub permits: u32,
    /// What the window has left after this grant.
    pub remaining: u32,
}

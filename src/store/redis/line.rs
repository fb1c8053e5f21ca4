//! The kinds of call that are made to Redis.

pub(super) const LINES: usize = 7;

/// Each has its own connection, so that none waits behind another's blocking or bulk commands.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Line {
    Lease,
    Tail,
    Lookup,
    Revocation,
    Bulk,
    /// These two reach tenants' own slots, so that another shard's failure leaves the rest alone.
    Counters,
    BulkCounters,
}

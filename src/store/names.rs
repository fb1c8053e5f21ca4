//! The names of records and indexes.
//!
//! This is the stored format: changing it takes a new `FORMAT` and a migration.

/// Records hold JSON. Parts of a name are joined by `/`, which no id contains.
pub mod record {
    use crate::keys::{Digest, Mode, TenantId};

    /// Present while a restore is unfinished.
    pub const RESTORING: &str = "restoring";
    /// The store's format, once that is not the first, where a backup can see it.
    pub const FORMAT: &str = "format";

    pub fn key(id: &str) -> String {
        format!("key/{id}")
    }

    /// The key that an entry in an index of words stands for.
    pub fn key_of_word(member: &str) -> String {
        key(member.split_once('/').map_or(member, |(id, _)| id))
    }

    pub fn tenant(id: &str) -> String {
        format!("tenant/{id}")
    }

    pub fn role(id: &str) -> String {
        format!("role/{id}")
    }

    pub fn event(id: &str) -> String {
        format!("event/{id}")
    }

    /// Holds the tenant's and the key's ids.
    pub fn digest(digest: &Digest) -> String {
        format!("digest/{digest}")
    }

    /// A counter that every commit in the tenant, or outside any, expects and advances. Sequence
    /// numbers are drawn from it.
    pub fn revision(tenant: Option<&TenantId>) -> String {
        format!("revision/{}", super::or_all(tenant))
    }

    /// A tenant's own quotas. The first release would drop them from the tenant's record on rewriting it.
    pub fn quotas(tenant: &TenantId) -> String {
        format!("quotas/{tenant}")
    }

    pub fn account(tenant: &TenantId) -> String {
        format!("account/{tenant}")
    }

    /// Present for a moment while a revocation that keeps losing races has the tenant to itself.
    pub fn right_of_way(tenant: Option<&TenantId>) -> String {
        format!("right-of-way/{}", super::or_all(tenant))
    }

    /// The result for an `Idempotency-Key`. Test keys have their own.
    pub fn idempotency(tenant: Option<&TenantId>, mode: Mode, key: &str) -> String {
        by_text("idempotency", tenant, key) + if mode == Mode::Test { "/test" } else { "" }
    }

    pub fn is_idempotency_of(tenant: &TenantId, name: &str) -> bool {
        let mut parts = name.split('/');
        parts.next() == Some("idempotency") && parts.next() == Some(tenant.as_str())
    }

    /// The last second-factor code that the tenant used.
    pub fn otp_spent(tenant: &TenantId) -> String {
        format!("otp-spent/{tenant}")
    }

    pub fn otp_session(key: &str) -> String {
        format!("otp-session/{key}")
    }

    /// A record found by a user's text, which is hashed so that it cannot shape the name.
    pub fn by_text(kind: &str, tenant: Option<&TenantId>, text: &str) -> String {
        format!("{kind}/{}/{}", super::or_all(tenant), Digest::of(text.as_bytes()))
    }

    /// Holds the id of the active key with this name.
    pub fn key_name(tenant: &TenantId, name: &str) -> String {
        by_text("key-name", Some(tenant), name)
    }

    pub fn role_name(tenant: Option<&TenantId>, name: &str) -> String {
        by_text("role-name", tenant, name)
    }
}

/// Indexes map members to scores. An item is in one partition for the whole tenant and, if it has a
/// workspace, in one for that; a filtered list merges a fixed number of partitions.
pub mod index {
    use super::or_all;
    use crate::keys::time::HOUR;
    use crate::keys::{KeyId, KeyType, Mode, RoleId, Status, TenantId, Time, WorkspaceId};

    pub const TENANTS: &str = "tenants";
    /// Working keys that time will end, by when.
    pub const DUE: &str = "due";
    /// Names of records to remove, by when.
    pub const EXPIRING: &str = "expiring";
    /// Deleted tenants whose records are still to be freed, by when they were deleted.
    pub const ERASING: &str = "erasing";
    /// Every audit event, in commit order.
    pub const AUDIT: &str = "audit";
    /// Recent batches of `api_key.used` events.
    pub const USED: &str = "used";

    /// Every tenant's keys, by [`numbered`] endings of their hints.
    pub const HINTS: &str = "hints";

    const TIEBREAK_BITS: u32 = 21;

    type Workspace<'a> = Option<&'a WorkspaceId>;

    pub fn keys(
        tenant: &TenantId,
        workspace: Workspace<'_>,
        mode: Mode,
        kind: KeyType,
        status: Status,
    ) -> String {
        let (mode, kind, status) = (mode.name(), kind.name(), status.name());
        format!("keys:{tenant}/{}/{mode}/{kind}/{status}", or_all(workspace))
    }

    /// Every partition of keys that passes the filters.
    pub fn keys_among(
        tenant: &TenantId,
        workspace: Workspace<'_>,
        modes: &[Mode],
        kinds: &[KeyType],
        statuses: &[Status],
    ) -> Vec<String> {
        let mut indexes = Vec::new();
        for mode in modes {
            for kind in kinds {
                indexes.extend(
                    statuses.iter().map(|status| keys(tenant, workspace, *mode, *kind, *status)),
                );
            }
        }
        indexes
    }

    /// Working keys by [`idle_score`].
    pub fn idle(tenant: &TenantId, workspace: Workspace<'_>, mode: Mode) -> String {
        format!("idle:{tenant}/{}/{}", or_all(workspace), mode.name())
    }

    /// The hour of the last known activity, made unique by the key's sequence number.
    pub fn idle_score(active: Time, sequence: u64) -> u64 {
        (active.0 / HOUR) << 32 | sequence & u64::from(u32::MAX)
    }

    /// Keys by the [`numbered`] words that find them.
    pub fn words(tenant: &TenantId, workspace: Workspace<'_>, mode: Mode) -> String {
        format!("words:{tenant}/{}/{}", or_all(workspace), mode.name())
    }

    /// Living keys that have an expiry, by its [`numbered`] time.
    pub fn expiries(tenant: &TenantId, workspace: Workspace<'_>, mode: Mode) -> String {
        format!("expiries:{tenant}/{}/{}", or_all(workspace), mode.name())
    }

    /// A score for a number that many keys can share. Among those, the newest is first.
    pub fn numbered(number: u32, sequence: u64) -> u64 {
        u64::from(number) << TIEBREAK_BITS | !sequence & ((1 << TIEBREAK_BITS) - 1)
    }

    pub fn scores_of(numbers: &std::ops::RangeInclusive<u32>) -> std::ops::RangeInclusive<u64> {
        numbered(*numbers.start(), u64::MAX)..=numbered(*numbers.end(), 0)
    }

    /// Keys that can manage the whole tenant, by when they expire.
    pub fn admins(tenant: &TenantId) -> String {
        format!("admins:{tenant}")
    }

    pub fn events(tenant: Option<&TenantId>, workspace: Workspace<'_>, mode: Mode) -> String {
        format!("events:{}/{}/{}", or_all(tenant), or_all(workspace), mode.name())
    }

    pub fn key_events(tenant: &TenantId, key: &KeyId) -> String {
        format!("key-events:{tenant}/{key}")
    }

    pub fn roles(tenant: Option<&TenantId>) -> String {
        format!("roles:{}", or_all(tenant))
    }

    /// Working keys that have the role.
    pub fn holders(role: &RoleId) -> String {
        format!("holders:{role}")
    }
}

fn or_all(id: Option<&impl ToString>) -> String {
    id.map_or_else(|| "*".to_owned(), ToString::to_string)
}

//! The names of records and indexes, and what each kind of write does to them.
//!
//! This is the stored format: changing it takes a new `FORMAT` and a migration.

use serde::Serialize;

use super::{Change, Commit, Entry, IndexOp};
use crate::keys::{Event, Key, Principal, Role, Standing, Status, Tenant, Time, WorkspaceId};

/// Records hold JSON. Parts of a name are joined by `/`, which no id contains.
pub mod record {
    use crate::keys::{Digest, Mode, TenantId};

    /// Present while a restore is unfinished.
    pub const RESTORING: &str = "restoring";

    pub fn key(id: &str) -> String {
        format!("key/{id}")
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

/// What a record takes in Redis beyond its own text: its name, the records that point to it, and its
/// entries in indexes. Quotas count the same on either store.
pub(super) mod weight {
    pub const KEY: i64 = 1000;
    pub const ROLE: i64 = 500;
    pub const EVENT: i64 = 500;
    pub const EXPIRING: u64 = 400;
}

/// Whether a backup reads this record or index.
pub(super) fn is_backed_up(name: &str) -> bool {
    let kinds = ["key/", "tenant/", "quotas/", "role/", "event/", "keys:", "events:", "roles:"];
    name == record::RESTORING || kinds.iter().any(|kind| name.starts_with(kind))
}

fn length(value: &impl Serialize) -> i64 {
    serde_json::to_vec(value).map_or(0, |text| text.len() as i64)
}

fn or_all(id: Option<&impl ToString>) -> String {
    id.map_or_else(|| "*".to_owned(), ToString::to_string)
}

fn partitions(workspace: Option<&WorkspaceId>) -> impl Iterator<Item = Option<&WorkspaceId>> {
    std::iter::once(None).chain(workspace.map(Some))
}

impl Commit {
    /// Gives the record's length.
    pub fn put(&mut self, name: String, value: &impl Serialize) -> usize {
        // Our records have string keys and no floats, so they always serialise.
        let text = serde_json::to_string(value).unwrap_or_default();
        let length = text.len();
        self.writes.push((name, Some(text)));
        length
    }

    /// A record that the sweep removes after `until`.
    pub fn put_until(&mut self, name: String, value: &impl Serialize, until: Time) -> usize {
        self.index(index::EXPIRING.into(), &name, until.0);
        self.put(name, value)
    }

    pub fn remove_expiring(&mut self, name: String) {
        self.unindex(index::EXPIRING.into(), &name);
        self.remove(name);
    }

    pub fn remove(&mut self, name: String) {
        self.writes.push((name, None));
    }

    pub fn index(&mut self, index: String, member: &str, score: u64) {
        self.indexes.push((index, IndexOp::Put(Entry { score, member: member.to_owned() })));
    }

    pub fn unindex(&mut self, index: String, member: &str) {
        self.indexes.push((index, IndexOp::Remove(member.to_owned())));
    }

    pub fn announce(&mut self, change: Change) {
        self.changes.get_or_insert_default().push(change);
    }

    pub fn add_key(&mut self, key: &Key, last_used: Option<Time>) {
        self.put(record::digest(&key.digest), &(&key.tenant_id, &key.id));
        if key.status.works() {
            let score = index::idle_score(key.idle_since(last_used), key.sequence);
            for workspace in partitions(key.workspace_id.as_ref()) {
                self.index(
                    index::idle(&key.tenant_id, workspace, key.mode),
                    key.id.as_str(),
                    score,
                );
            }
        }
        self.list_key(key);
    }

    /// Changes a key or, with `None`, removes it. Either way every replica forgets it.
    pub fn replace_key(&mut self, old: &Key, new: Option<&Key>) {
        self.growth -= weight::KEY + length(old);
        if old.status == Status::Active {
            self.remove(record::key_name(&old.tenant_id, &old.name));
        }
        for (index, _) in listings(old) {
            self.unindex(index, old.id.as_str());
        }
        if !new.is_some_and(|new| new.status.works()) {
            for workspace in partitions(old.workspace_id.as_ref()) {
                self.unindex(index::idle(&old.tenant_id, workspace, old.mode), old.id.as_str());
            }
        }
        match new {
            Some(new) => self.list_key(new),
            None => {
                self.remove(record::key(old.id.as_str()));
                self.remove(record::digest(&old.digest));
            }
        }
        self.announce(Change::Key(old.digest));
    }

    fn list_key(&mut self, key: &Key) {
        self.growth += weight::KEY + self.put(record::key(key.id.as_str()), key) as i64;
        if key.status == Status::Active {
            self.put(record::key_name(&key.tenant_id, &key.name), &key.id);
        }
        for (index, score) in listings(key) {
            self.index(index, key.id.as_str(), score);
        }
    }

    /// Moves a key along the dormancy index.
    pub fn mark_active(&mut self, principal: &Principal, time: Time) {
        let (tenant, reach) = (principal.tenant(), principal.reach());
        let entry = Entry {
            score: index::idle_score(time, principal.sequence),
            member: principal.key().to_string(),
        };
        for workspace in partitions(reach.workspace.as_ref()) {
            self.indexes.push((
                index::idle(&tenant, workspace, principal.mode),
                IndexOp::Raise(entry.clone()),
            ));
        }
    }

    pub fn put_tenant(&mut self, tenant: &Tenant) {
        self.put(record::tenant(tenant.id.as_str()), tenant);
        match tenant.quotas.are_unset() {
            true => self.remove(record::quotas(&tenant.id)),
            false => drop(self.put(record::quotas(&tenant.id), &tenant.quotas)),
        }
        self.index(index::TENANTS.into(), tenant.id.as_str(), tenant.sequence);
    }

    pub fn add_role(&mut self, role: &Role) {
        let tenant = role.tenant_id.as_ref();
        self.growth += weight::ROLE + self.put(record::role(role.id.as_str()), role) as i64;
        self.put(record::role_name(tenant, &role.name), &role.id);
        // A list merges a tenant's roles with the global ones, whose sequence numbers are unrelated.
        let tiebreak = (role.sequence % (1 << 19)) << 1 | u64::from(tenant.is_none());
        self.index(index::roles(tenant), role.id.as_str(), role.created_at.0 << 20 | tiebreak);
    }

    pub fn remove_role(&mut self, role: &Role) {
        let tenant = role.tenant_id.as_ref();
        self.growth -= weight::ROLE + length(role);
        self.remove(record::role(role.id.as_str()));
        self.remove(record::role_name(tenant, &role.name));
        self.unindex(index::roles(tenant), role.id.as_str());
        self.announce(Change::Role(role.id.clone()));
    }

    /// Adds an event to its tenant's log.
    pub fn add_event(&mut self, event: &Event) {
        self.growth += weight::EVENT + self.put(record::event(event.id.as_str()), event) as i64;
        for index in event_listings(event) {
            self.index(index, event.id.as_str(), event.sequence);
        }
    }

    /// `latest` is the last member of the feed. That one stays in it, or its number would be used again.
    pub fn remove_event(&mut self, event: &Event, latest: Option<&str>) {
        let id = event.id.as_str();
        self.growth -= weight::EVENT + length(event);
        self.remove(record::event(id));
        let feed = (latest != Some(id)).then(|| index::AUDIT.to_owned());
        event_listings(event).chain(feed).for_each(|index| self.unindex(index, id));
    }

    /// Adds an event to its tenant's log, and to the feed that webhooks follow.
    pub fn publish_event(&mut self, event: &Event) {
        self.add_event(event);
        let append = IndexOp::Append { member: event.id.to_string(), keep: None };
        self.indexes.push((index::AUDIT.into(), append));
    }
}

/// The indexes that a key's record puts it in, with its score in each.
fn listings(key: &Key) -> Vec<(String, u64)> {
    let tenant = &key.tenant_id;
    let mut listings: Vec<_> = partitions(key.workspace_id.as_ref())
        .map(|workspace| {
            (index::keys(tenant, workspace, key.mode, key.kind, key.status), key.sequence)
        })
        .collect();
    listings.extend(key.end().map(|(time, _)| (index::DUE.to_owned(), time.0)));
    let role = key.role_id.as_ref().filter(|_| key.status.works());
    listings.extend(role.map(|role| (index::holders(role), key.sequence)));
    match key.standing() {
        Standing::None => {}
        Standing::AdminUntil(time) => listings.push((index::admins(tenant), time.0)),
        Standing::Admin => listings.push((index::admins(tenant), Entry::TOP_SCORE)),
    }
    listings
}

fn event_listings(event: &Event) -> impl Iterator<Item = String> {
    let tenant = event.tenant_id.as_ref();
    let of_key =
        tenant.zip(event.key_id.as_ref()).map(|(tenant, key)| index::key_events(tenant, key));
    partitions(event.workspace_id.as_ref())
        .map(move |workspace| index::events(tenant, workspace, event.mode))
        .chain(of_key)
}

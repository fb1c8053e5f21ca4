//! What each kind of write does to records and indexes.
//!
//! This is the stored format: changing it takes a new `FORMAT` and a migration.

use serde::Serialize;

use super::names::{index, record};
use super::{Change, Commit, Entry, IndexOp};
use crate::keys::{
    Event, EventType, Key, Principal, Rate, Role, Standing, Tenant, Time, WorkspaceId, search,
};

/// What a record takes in Redis beyond its own text: its name, the records that point to it, and its
/// entries in indexes. Quotas count the same on either store.
pub(super) mod weight {
    pub const KEY: i64 = 1000;
    /// Each of a key's entries in the indexes for search, of which a long name makes many.
    pub const FINDING: i64 = 160;
    pub const ROLE: i64 = 500;
    pub const EVENT: i64 = 500;
    pub const EXPIRING: u64 = 400;
}

/// Whether a backup reads this record or index.
pub(super) fn is_backed_up(name: &str) -> bool {
    let kinds = ["key/", "tenant/", "quotas/", "role/", "event/", "keys:", "events:", "roles:"];
    [record::RESTORING, record::FORMAT].contains(&name)
        || kinds.iter().any(|kind| name.starts_with(kind))
}

fn length(value: &impl Serialize) -> i64 {
    serde_json::to_vec(value).map_or(0, |text| text.len() as i64)
}

pub(super) fn overhead(key: &Key) -> i64 {
    weight::KEY + weight::FINDING * findings(key).len() as i64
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

    /// For what release ff353ef would misread: a suspension, or a limit by calendar month.
    fn needs_second_format(&mut self, is_needed: bool) {
        if is_needed && self.format < 2 {
            self.format = 2;
            self.put(record::FORMAT.to_owned(), &2);
        }
    }

    /// Puts a key in the indexes for search. Repeating it is harmless.
    pub fn make_findable(&mut self, key: &Key) {
        for (index, member, score) in findings(key) {
            self.index(index, &member, score);
        }
    }

    pub fn add_key(&mut self, key: &Key, last_used: Option<Time>) {
        self.make_findable(key);
        self.put(record::digest(&key.digest), &(&key.tenant_id, &key.id));
        if !key.status.is_dead() {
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
        self.growth -= overhead(old) + length(old);
        if old.holds_name() {
            self.remove(record::key_name(&old.tenant_id, &old.name));
        }
        for (index, _) in listings(old) {
            self.unindex(index, old.id.as_str());
        }
        let (before, after) = (findings(old), new.map(findings).unwrap_or_default());
        for (index, member, _) in before.iter().filter(|finding| !after.contains(finding)) {
            self.unindex(index.clone(), member);
        }
        for (index, member, score) in after.iter().filter(|finding| !before.contains(finding)) {
            self.index(index.clone(), member, *score);
        }
        if new.is_none_or(|new| new.status.is_dead()) {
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
        self.needs_second_format(
            key.suspension.is_some() || key.rate_limit.iter().any(Rate::is_monthly),
        );
        self.growth += overhead(key) + self.put(record::key(key.id.as_str()), key) as i64;
        if key.holds_name() {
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
        let mut rates = tenant.rate_limits.values().chain(&tenant.quotas.admin_writes);
        self.needs_second_format(tenant.suspended_at.is_some() || rates.any(Rate::is_monthly));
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
        use EventType::{KeyResumed, KeySuspended, TenantResumed, TenantSuspended};
        self.needs_second_format(matches!(
            event.kind,
            KeySuspended | KeyResumed | TenantSuspended | TenantResumed
        ));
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
    let role = key.role_id.as_ref().filter(|_| !key.status.is_dead());
    listings.extend(role.map(|role| (index::holders(role), key.sequence)));
    match key.standing() {
        Standing::None => {}
        Standing::AdminUntil(time) => listings.push((index::admins(tenant), time.0)),
        Standing::Admin => listings.push((index::admins(tenant), Entry::TOP_SCORE)),
    }
    listings
}

/// Likewise the indexes for search, with the member in each. An older release leaves entries behind
/// in these, so readers check each against its record.
fn findings(key: &Key) -> Vec<(String, String, u64)> {
    let (tenant, id, numbers) = (&key.tenant_id, &key.id, search::numbers(key));
    let mut findings = Vec::new();
    for workspace in partitions(key.workspace_id.as_ref()) {
        let word = |number: &u32| {
            (
                index::words(tenant, workspace, key.mode),
                format!("{id}/{number:x}"),
                index::numbered(*number, key.sequence),
            )
        };
        findings.extend(numbers.iter().map(word));
        let expiry = key
            .expires_at
            .filter(|_| !key.status.is_dead())
            .and_then(|time| u32::try_from(time.0).ok());
        findings.extend(expiry.map(|time| {
            (
                index::expiries(tenant, workspace, key.mode),
                id.to_string(),
                index::numbered(time, key.sequence),
            )
        }));
    }
    // Sequence numbers repeat from tenant to tenant.
    let hint = search::hint_ending(&key.hint).map(search::hint_number);
    findings.extend(hint.map(|hint| {
        (
            index::HINTS.to_owned(),
            id.to_string(),
            index::numbered(hint, search::hint_number(id.as_str()).into()),
        )
    }));
    findings
}

fn event_listings(event: &Event) -> impl Iterator<Item = String> {
    let tenant = event.tenant_id.as_ref();
    let of_key =
        tenant.zip(event.key_id.as_ref()).map(|(tenant, key)| index::key_events(tenant, key));
    partitions(event.workspace_id.as_ref())
        .map(move |workspace| index::events(tenant, workspace, event.mode))
        .chain(of_key)
}

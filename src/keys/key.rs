//! A key's record, and how its status follows from it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Digest, KEYS_WRITE, KeyId, KeyType, Mode, Preset, Rate, RoleId, Sealed, Status, TenantId, Time,
    WorkspaceId,
};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Suspender {
    Tenant,
    Operator,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspension {
    pub at: Time,
    pub by: Suspender,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub id: KeyId,
    pub tenant_id: TenantId,
    /// Its place in the tenant's lists.
    pub sequence: u64,
    pub digest: Digest,
    pub hint: String,
    pub name: String,
    pub mode: Mode,
    pub kind: KeyType,
    pub scopes: Vec<String>,
    /// As last written: time may have moved it on, see [`Key::settle`].
    pub status: Status,
    pub created_at: Time,
    /// When it was imported, if nothing was known of its last use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watched_since: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role: Option<Preset>,
    /// In place of `role`, for a preset of the operator's: release ff353ef cannot read another name there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_preset: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub role_id: Option<RoleId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workspace_id: Option<WorkspaceId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    /// The end of its grace period, once rotated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotated_from: Option<KeyId>,
    /// The first key of its line of rotations, whose rate budget it spends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ancestor: Option<KeyId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip_allowlist: Option<Vec<IpNet>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<Rate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<BTreeMap<String, Vec<String>>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata: Option<BTreeMap<String, String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<Sealed>,
    /// Present exactly while it is suspended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspension: Option<Suspension>,
}

/// How far a tenant can rely on a key to manage its other keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    None,
    AdminUntil(Time),
    Admin,
}

impl Key {
    /// The preset that its scopes came from.
    pub fn preset(&self) -> Option<&str> {
        self.role.map(Preset::name).or(self.own_preset.as_deref())
    }

    /// When time alone ends a living key, and as what.
    pub fn end(&self) -> Option<(Time, Status)> {
        let grace = self.valid_until.map(|time| (time, Status::Revoked));
        let expiry = self.expires_at.map(|time| (time, Status::Expired));
        grace
            .into_iter()
            .chain(expiry)
            .min_by_key(|(time, _)| *time)
            .filter(|_| !self.status.is_dead())
    }

    /// Writes down an end that has come, and says what it was.
    pub fn settle(&mut self, now: Time) -> Option<Status> {
        let (time, status) = self.end().filter(|(time, _)| *time <= now)?;
        match status {
            Status::Revoked => self.revoke(time),
            _ => self.expire(time),
        }
        Some(status)
    }

    pub fn revoke(&mut self, now: Time) {
        (self.status, self.revoked_at, self.suspension) = (Status::Revoked, Some(now), None);
    }

    pub fn expire(&mut self, now: Time) {
        (self.status, self.expires_at, self.suspension) = (Status::Expired, Some(now), None);
    }

    /// The operator's suspension takes the place of the tenant's. A dead key stays as it is.
    pub fn suspend(&mut self, by: Suspender) {
        if !self.status.is_dead() {
            let suspension = self.suspension.get_or_insert(Suspension { at: Time::now(), by });
            suspension.by = if by == Suspender::Operator { by } else { suspension.by };
            self.status = Status::Suspended;
        }
    }

    pub fn resume(&mut self) {
        if self.suspension.take().is_some() {
            self.status =
                if self.valid_until.is_some() { Status::Rotating } else { Status::Active };
        }
    }

    /// Whether no other key may have its name. A suspended key keeps it, to come back to.
    pub fn holds_name(&self) -> bool {
        self.status == Status::Active
            || (self.status == Status::Suspended && self.valid_until.is_none())
    }

    /// Since when it is known to have gone unused.
    pub fn idle_since(&self, last_used: Option<Time>) -> Time {
        self.created_at.max(last_used.max(self.watched_since).unwrap_or_default())
    }

    pub fn standing(&self) -> Standing {
        let manages = self.status == Status::Active
            && self.mode == Mode::Live
            && self.workspace_id.is_none()
            && self.role_id.is_none()
            && self.scopes.iter().any(|scope| scope == KEYS_WRITE);
        match (manages, self.expires_at) {
            (false, _) => Standing::None,
            (true, Some(time)) => Standing::AdminUntil(time),
            (true, None) => Standing::Admin,
        }
    }

    /// Whether changing this key into `next`, or removing it, weakens it as an admin key.
    pub fn is_demoted_by(&self, next: Option<&Self>) -> bool {
        self.standing() != Standing::None
            && next.is_none_or(|next| {
                next.standing() < self.standing() || !covers(&next.ip_allowlist, &self.ip_allowlist)
            })
    }
}

fn covers(wide: &Option<Vec<IpNet>>, narrow: &Option<Vec<IpNet>>) -> bool {
    match (wide, narrow) {
        (None, _) => true,
        (Some(_), None) => false,
        (Some(wide), Some(narrow)) => {
            narrow.iter().all(|inner| wide.iter().any(|outer| outer.contains(inner)))
        }
    }
}

/// Pairs of metadata on one key.
pub const MOST_METADATA: usize = 50;

pub fn fits_metadata(name: &str, value: &str) -> bool {
    (1..=100).contains(&name.chars().count()) && value.chars().count() <= 1000
}

/// An address or a CIDR range. Host bits are cleared, and IPv4 written as IPv6 becomes IPv4, which
/// is how client addresses are compared.
pub fn parse_range(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let range = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let range = range.map_err(|_| "expected an address or a CIDR range, such as 203.0.113.0/24")?;
    let mapped = match (range.addr(), range.prefix_len().checked_sub(96)) {
        (IpAddr::V6(address), Some(length)) => {
            address.to_ipv4_mapped().and_then(|address| Ipv4Net::new(address, length).ok())
        }
        _ => None,
    };
    Ok(mapped.map_or(range, IpNet::V4).trunc())
}

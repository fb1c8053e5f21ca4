//! A key as the request path needs it: everything parsed and built ahead.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::HeaderValue;
use ipnet::IpNet;

use super::{Digest, Grant, Key, KeyId, Mode, Rate, Reach, RoleId, Status, Tenant, TenantId, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Death {
    Revoked,
    Expired,
    /// The one that can be undone.
    Suspended,
    TenantSuspended,
}

#[derive(Debug)]
pub struct Principal {
    end: (Time, Death),
    /// What it is until its end, if not alive.
    pause: Option<Death>,
    pub digest: Digest,
    pub grant: Arc<Grant>,
    /// Absent for most keys, which then pay one branch for all these features.
    extras: Option<Box<Extras>>,
    pub mode: Mode,
    /// The latest hour in which this replica told the dormancy index of a use.
    pub marked_hour: AtomicU32,
    /// The key's place in its tenant's lists.
    pub sequence: u64,
    pub tenant_id: HeaderValue,
    pub key_id: HeaderValue,
    pub reseller_id: Option<HeaderValue>,
    pub workspace_id: Option<HeaderValue>,
    /// Stands for the tenant in maps.
    pub tenant_hash: u128,
    /// One for each upstream that it has used lately, where assertions are on.
    pub assertions: ArcSwapOption<Vec<Assertion>>,
}

/// A signed statement of the key's ids and scopes.
#[derive(Clone, Debug)]
pub struct Assertion {
    /// Stands for the signing key and its settings.
    pub edition: u128,
    pub audience: String,
    /// When it may be sent.
    pub fresh: Range<Time>,
    pub token: HeaderValue,
    pub authorization: Option<HeaderValue>,
}

#[derive(Debug, Default, PartialEq)]
struct Extras {
    role_id: Option<RoleId>,
    ip_allowlist: Option<Vec<IpNet>>,
    resources: BTreeMap<String, Vec<String>>,
    budget: Option<Budget>,
    tenant_rates: BTreeMap<String, Rate>,
}

/// A key's own rate limit.
#[derive(Debug, PartialEq)]
pub struct Budget {
    pub owner: KeyId,
    /// Stands for the owner in maps.
    pub hash: u128,
    pub rate: Rate,
}

impl Principal {
    pub fn new(key: Key, tenant: &Tenant, grant: Arc<Grant>) -> Self {
        let end = match key.end().unwrap_or((Time(0), key.status)) {
            _ if tenant.deleted_at.is_some() => (Time(0), Death::Revoked),
            (time, Status::Revoked) => (time, Death::Revoked),
            (time, Status::Expired) => (time, Death::Expired),
            (_, Status::Active | Status::Rotating | Status::Suspended) => {
                (Time(u64::MAX), Death::Expired)
            }
        };
        let pause = (tenant.suspended_at.map(|_| Death::TenantSuspended))
            .or((key.status == Status::Suspended).then_some(Death::Suspended));

        // One buffer for all four ids keeps a cached key small.
        let reseller = tenant.reseller_id.as_ref().map_or("", |id| id.as_str());
        let workspace = key.workspace_id.as_ref().map_or("", |id| id.as_str());
        let ids = [tenant.id.as_str(), key.id.as_str(), reseller, workspace];
        let mut buffer = Bytes::from(ids.concat());
        let [tenant_id, key_id, reseller_id, workspace_id] = ids.map(|id| {
            let value = HeaderValue::from_maybe_shared(buffer.split_to(id.len()));
            value.unwrap_or(HeaderValue::from_static(""))
        });

        let budget = key.rate_limit.map(|rate| {
            let owner = key.ancestor.unwrap_or(key.id);
            Budget { hash: Digest::of(owner.as_str().as_bytes()).short(), owner, rate }
        });
        let extras = Extras {
            role_id: key.role_id,
            ip_allowlist: key.ip_allowlist,
            resources: key.resources.unwrap_or_default(),
            budget,
            tenant_rates: tenant.rate_limits.clone(),
        };
        Self {
            end,
            pause,
            assertions: ArcSwapOption::empty(),
            digest: key.digest,
            grant,
            extras: (extras != Extras::default()).then(|| Box::new(extras)),
            mode: key.mode,
            sequence: key.sequence,
            marked_hour: AtomicU32::new(0),
            tenant_hash: Digest::of(tenant_id.as_bytes()).short(),
            tenant_id,
            key_id,
            reseller_id: Some(reseller_id).filter(|id| !id.is_empty()),
            workspace_id: Some(workspace_id).filter(|id| !id.is_empty()),
        }
    }

    /// When time alone ends it.
    pub fn end(&self) -> Time {
        self.end.0
    }

    pub fn death(&self, now: Time) -> Option<Death> {
        (self.end.0 <= now).then_some(self.end.1).or(self.pause)
    }

    pub fn allows_address(&self, address: IpAddr) -> bool {
        let allowlist = self.extras.as_ref().and_then(|extras| extras.ip_allowlist.as_ref());
        allowlist.is_none_or(|ranges| ranges.iter().any(|range| range.contains(&address)))
    }

    /// The resources that `scope` is confined to, if it is confined.
    pub fn resources(&self, scope: &str) -> Option<&[String]> {
        self.extras.as_ref()?.resources.get(scope).map(Vec::as_slice)
    }

    pub fn budget(&self) -> Option<&Budget> {
        self.extras.as_ref()?.budget.as_ref()
    }

    pub fn tenant_rate(&self, class: &str) -> Option<Rate> {
        self.extras.as_ref()?.tenant_rates.get(class).copied()
    }

    pub fn role(&self) -> Option<&RoleId> {
        self.extras.as_ref()?.role_id.as_ref()
    }

    /// How many ordinary keys it counts as in memory, at a KiB each.
    pub fn weight(&self) -> u32 {
        let extras = self.extras.as_ref().map_or(0, |extras| {
            let ids = extras.resources.values().flatten().map(|id| id.len() + 32);
            ids.sum::<usize>() + extras.ip_allowlist.as_deref().map_or(0, size_of_val)
        });
        1 + ((extras + 2 * self.grant.header.len()) >> 10) as u32
    }

    pub fn tenant(&self) -> TenantId {
        TenantId::from_stamp(&self.tenant_id)
    }

    pub fn key(&self) -> KeyId {
        KeyId::from_stamp(&self.key_id)
    }

    pub fn reach(&self) -> Reach {
        let workspace = self.workspace_id.as_ref().map(super::WorkspaceId::from_stamp);
        Reach { test_only: self.mode == Mode::Test, workspace }
    }
}

//! A customer, whose keys reach nothing of any other's.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Rate, ResellerId, Sealed, TenantId, Time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tenant {
    pub id: TenantId,
    /// Its place in the list of tenants.
    pub sequence: u64,
    pub name: String,
    pub reseller_id: Option<ResellerId>,
    /// By route class; these override the configuration's.
    pub rate_limits: BTreeMap<String, Rate>,
    #[serde(default, skip_serializing_if = "Quotas::are_unset")]
    pub quotas: Quotas,
    pub totp: Option<Sealed>,
    pub created_at: Time,
    /// The record stays, so that its keys answer `key_revoked` and its id is never used again.
    pub deleted_at: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspended_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum TenantStatus {
    Active,
    Suspended,
    Deleted,
}

impl Tenant {
    pub fn status(&self) -> TenantStatus {
        match (self.deleted_at, self.suspended_at) {
            (Some(_), _) => TenantStatus::Deleted,
            (None, Some(_)) => TenantStatus::Suspended,
            (None, None) => TenantStatus::Active,
        }
    }
}

/// What a tenant may take of the store. Where one is unset, a default applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quotas {
    pub stored_bytes: Option<u64>,
    pub admin_writes: Option<Rate>,
}

impl Quotas {
    pub fn are_unset(&self) -> bool {
        *self == Self::default()
    }
}

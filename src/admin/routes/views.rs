//! Records as the API shows them.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use crate::keys::{
    Key, KeyId, KeyType, Mode, Rate, ResellerId, Role, RoleId, Secret, Status, Suspender, Tenant,
    TenantId, TenantStatus, Time, Timestamp, WorkspaceId,
};

#[derive(Serialize, ToSchema)]
#[schema(as = RateLimit)]
pub struct RateView {
    max: u32,
    /// A duration, or `calendar month`.
    #[schema(example = "1 minute")]
    window: String,
}

impl From<Rate> for RateView {
    fn from(rate: Rate) -> Self {
        Self { max: rate.max, window: rate.window.to_string() }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = ApiKey)]
pub struct KeyView {
    id: KeyId,
    /// Always `api_key`.
    object: &'static str,
    name: String,
    mode: Mode,
    r#type: KeyType,
    /// The preset that the scopes came from.
    #[schema(required)]
    role: Option<String>,
    scopes: Vec<String>,
    /// A custom role, whose scopes apply instead.
    #[schema(required)]
    role_id: Option<RoleId>,
    #[schema(required)]
    workspace_id: Option<WorkspaceId>,
    hint: String,
    status: Status,
    #[schema(required)]
    last_used_at: Option<Timestamp>,
    created_at: Timestamp,
    #[schema(required)]
    revoked_at: Option<Timestamp>,
    #[schema(required)]
    expires_at: Option<Timestamp>,
    /// The end of a rotated key's grace period.
    #[schema(required)]
    valid_until: Option<Timestamp>,
    #[schema(required)]
    rotated_from: Option<KeyId>,
    #[schema(required)]
    ip_allowlist: Option<Vec<String>>,
    #[schema(required)]
    rate_limit: Option<RateView>,
    #[schema(required)]
    resources: Option<BTreeMap<String, Vec<String>>>,
    #[schema(required)]
    metadata: Option<BTreeMap<String, String>>,
    retrievable: bool,
    #[schema(required)]
    suspended_at: Option<Timestamp>,
    /// Only the operator can lift the operator's suspension.
    #[schema(required)]
    suspended_by: Option<Suspender>,
    /// Only on the operator's routes that span tenants.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant_id: Option<TenantId>,
    /// Only when the key is made, rotated or revealed, and never in an idempotent replay.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// Only in the answer to a rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_key_valid_until: Option<Timestamp>,
}

impl KeyView {
    pub fn new(key: Key, last_used: Option<Time>) -> Self {
        Self {
            role: key.preset().map(str::to_owned),
            id: key.id,
            object: "api_key",
            name: key.name,
            mode: key.mode,
            r#type: key.kind,
            scopes: key.scopes,
            role_id: key.role_id,
            workspace_id: key.workspace_id,
            hint: key.hint,
            status: key.status,
            last_used_at: last_used.map(Timestamp),
            created_at: Timestamp(key.created_at),
            revoked_at: key.revoked_at.map(Timestamp),
            expires_at: key.expires_at.map(Timestamp),
            valid_until: key.valid_until.map(Timestamp),
            rotated_from: key.rotated_from,
            ip_allowlist: key
                .ip_allowlist
                .map(|ranges| ranges.iter().map(ToString::to_string).collect()),
            rate_limit: key.rate_limit.map(RateView::from),
            resources: key.resources,
            metadata: key.metadata,
            retrievable: key.sealed.is_some(),
            suspended_at: key.suspension.map(|suspension| Timestamp(suspension.at)),
            suspended_by: key.suspension.map(|suspension| suspension.by),
            tenant_id: None,
            secret: None,
            old_key_valid_until: None,
        }
    }

    pub fn with_secret(self, secret: &Secret) -> Self {
        Self { secret: Some(secret.expose().to_owned()), ..self }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Role)]
pub struct RoleView {
    id: RoleId,
    /// Always `role`.
    object: &'static str,
    name: String,
    #[schema(required)]
    description: Option<String>,
    scopes: Vec<String>,
    /// Made by the operator for all tenants.
    global: bool,
    created_at: Timestamp,
}

impl From<Role> for RoleView {
    fn from(role: Role) -> Self {
        let Role { id, tenant_id, name, description, scopes, created_at, .. } = role;
        Self {
            id,
            object: "role",
            name,
            description,
            scopes,
            global: tenant_id.is_none(),
            created_at: Timestamp(created_at),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Tenant)]
pub struct TenantView {
    id: TenantId,
    /// Always `tenant`.
    object: &'static str,
    name: String,
    #[schema(required)]
    reseller_id: Option<ResellerId>,
    /// By route class.
    rate_limits: BTreeMap<String, RateView>,
    quotas: OwnQuotas,
    /// Whether the second factor is on.
    totp: bool,
    created_at: Timestamp,
    #[schema(required)]
    deleted_at: Option<Timestamp>,
    status: TenantStatus,
    #[schema(required)]
    suspended_at: Option<Timestamp>,
    /// Only when the tenant is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_key: Option<KeyView>,
    /// Only when the second factor is turned on, and never in an idempotent replay.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub otpauth_url: Option<String>,
}

/// Null where the gateway's default applies.
#[derive(Serialize, ToSchema)]
struct OwnQuotas {
    #[schema(required)]
    stored_bytes: Option<u64>,
    #[schema(required)]
    admin_writes: Option<RateView>,
}

impl From<Tenant> for TenantView {
    fn from(tenant: Tenant) -> Self {
        Self {
            status: tenant.status(),
            suspended_at: tenant.suspended_at.map(Timestamp),
            id: tenant.id,
            object: "tenant",
            name: tenant.name,
            reseller_id: tenant.reseller_id,
            rate_limits: tenant
                .rate_limits
                .into_iter()
                .map(|(class, rate)| (class, rate.into()))
                .collect(),
            quotas: OwnQuotas {
                stored_bytes: tenant.quotas.stored_bytes,
                admin_writes: tenant.quotas.admin_writes.map(RateView::from),
            },
            totp: tenant.totp.is_some(),
            created_at: Timestamp(tenant.created_at),
            deleted_at: tenant.deleted_at.map(Timestamp),
            admin_key: None,
            otpauth_url: None,
        }
    }
}

//! From a caller's fields to a key that can be stored.

use serde::Deserialize;
use utoipa::ToSchema;

use super::fields::{self, Metadata, RateInput, Resources};
use crate::admin::refusals::{invalid, required};
use crate::admin::state::Admin;
use crate::error::{ApiResult, Code};
use crate::keys::{
    Catalog, Digest, Key, KeyId, KeyType, Mode, Preset, Rate, Reach, Sealed, Secret, Status,
    TenantId, Time, WorkspaceId,
};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// Unique among the tenant's active keys.
    #[schema(required, value_type = String, min_length = 3, max_length = 60)]
    pub name: Option<String>,
    /// A preset, as `GET /v1/keys/self` lists them, or a custom role's name or id. Exactly one of
    /// `role` and `scopes`.
    #[schema(example = "read_only")]
    pub role: Option<String>,
    pub scopes: Option<Vec<String>>,
    pub mode: Option<Mode>,
    pub r#type: Option<KeyType>,
    pub workspace_id: Option<WorkspaceId>,
    /// RFC 3339 with any offset, or a date (00:00 UTC).
    pub expires_at: Option<String>,
    /// Addresses and CIDR ranges.
    pub ip_allowlist: Option<Vec<String>>,
    pub rate_limit: Option<RateInput>,
    /// By scope, the ids that it is confined to.
    #[schema(value_type = Option<std::collections::BTreeMap<String, Vec<String>>>)]
    pub resources: Option<Resources>,
    #[schema(value_type = Option<std::collections::BTreeMap<String, String>>)]
    pub metadata: Option<Metadata>,
    /// Keep the secret, encrypted, so that it can be revealed.
    pub retrievable: Option<bool>,
}

/// What a key is known by.
pub enum Credential<'a> {
    Secret(&'a Secret),
    Digest(Digest),
}

impl NewKey {
    pub fn kind(&self) -> KeyType {
        self.r#type.unwrap_or(KeyType::Secret)
    }

    pub fn mode(&self, reach: &Reach) -> Mode {
        self.mode.unwrap_or(reach.modes()[0])
    }

    fn scopes(&self, catalog: &Catalog) -> ApiResult<Vec<String>> {
        match (&self.role, &self.scopes) {
            (None, None) => {
                Err(Code::MissingParameter.because("One of `role` and `scopes` is required."))
            }
            (Some(_), Some(_)) => {
                Err(Code::InvalidParameter.because("Give `role` or `scopes`, not both."))
            }
            (None, Some(scopes)) => fields::scopes(scopes, self.kind(), catalog),
            (Some(_), None) if self.kind() != KeyType::Secret => Err(invalid(
                "role",
                format!("a {} key takes explicit `scopes` only", self.kind().name()),
            )),
            (Some(role), None) => catalog.preset(role).ok_or_else(|| {
                let names: Vec<_> =
                    catalog.useful_presets().into_iter().map(|(name, _)| name).collect();
                let fault = match Preset::named(role) {
                    Some(_) => "gives no scope in this gateway's catalogue",
                    None => "is neither a preset nor a custom role",
                };
                invalid("role", format!("{fault}; the presets are: {}", names.join(", ")))
            }),
        }
    }
}

impl Admin {
    /// Every check that needs no store. An expiry in the past is left to the caller.
    pub fn draft(
        &self,
        new: &NewKey,
        tenant: &TenantId,
        reach: &Reach,
        credential: &Credential<'_>,
    ) -> ApiResult<Key> {
        let config = self.config();
        let catalog = &config.policy.catalog;
        let (digest, hint) = match credential {
            Credential::Secret(secret) => (secret.digest(), secret.hint()),
            Credential::Digest(digest) => (*digest, "…".to_owned()),
        };
        let mut key = Key {
            id: KeyId::generate(),
            tenant_id: tenant.clone(),
            sequence: 0,
            digest,
            hint,
            name: fields::key_name(required("name", new.name.as_ref())?)?,
            mode: new.mode(reach),
            kind: new.kind(),
            scopes: new.scopes(catalog)?,
            status: Status::Active,
            created_at: Time::now(),
            role: new.role.as_deref().and_then(Preset::named),
            own_preset: new.role.clone().filter(|name| Preset::named(name).is_none()),
            watched_since: None,
            role_id: None,
            workspace_id: new.workspace_id.clone().or_else(|| reach.workspace.clone()),
            revoked_at: None,
            expires_at: new
                .expires_at
                .as_ref()
                .map(|text| fields::time("expires_at", text))
                .transpose()?,
            valid_until: None,
            rotated_from: None,
            ancestor: None,
            ip_allowlist: new.ip_allowlist.as_deref().map(fields::allowlist).transpose()?,
            rate_limit: new
                .rate_limit
                .as_ref()
                .map(|rate| rate.parse("rate_limit", Rate::MOST_PER_KEY))
                .transpose()?,
            resources: None,
            metadata: new.metadata.as_ref().map(fields::metadata).transpose()?,
            sealed: None,
            suspension: None,
        };
        if !reach.modes().contains(&key.mode) {
            return Err(Code::InsufficientScope
                .because("A test key can make test keys only: `mode` cannot be live."));
        }
        if !reach.covers(key.mode, key.workspace_id.as_ref()) {
            return Err(Code::TenantMismatch.because("`workspace_id` is not this key's workspace."));
        }
        key.resources = new
            .resources
            .as_ref()
            .map(|given| fields::resources(given, &key, catalog))
            .transpose()?;
        if new.retrievable == Some(true) {
            key.sealed = Some(match credential {
                _ if key.role == Some(Preset::Admin) => {
                    return Err(invalid("retrievable", "an admin key can never be"));
                }
                Credential::Digest(_) => {
                    return Err(invalid("retrievable", "needs `secret`, not `sha256`"));
                }
                Credential::Secret(secret) => self.seal(&key.id, secret).ok_or_else(|| {
                    invalid("retrievable", "is off, since KEYGATE_SEALING_KEY is not set")
                })?,
            });
        }
        Ok(key)
    }

    pub fn seal(&self, id: &KeyId, secret: &Secret) -> Option<Sealed> {
        self.sealer()?.seal(id.as_str(), secret.expose().as_bytes())
    }
}

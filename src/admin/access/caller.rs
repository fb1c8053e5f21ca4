//! Who is calling the admin API.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use subtle::ConstantTimeEq;

use super::jwt::Verifier;
use crate::admin::state::Services;
use crate::cache::KeyCache;
use crate::config::Live;
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::{Digest, KEYS_READ, KEYS_WRITE, Principal, Reach, Tenant, TenantId, Time};
use crate::policy::{KeySources, admit, check_alive, single_header};
use crate::shares::Party;
use crate::store::{Store, record};
use crate::usage::Recorder;

/// JWTs are longer than keys.
const LONGEST_TOKEN: usize = 16 << 10;
const TENANT_HEADER: &str = "X-Keygate-Tenant-Id";

/// The listener that a request came by. The operator and the console use only the admin one.
#[derive(Clone, Copy, PartialEq)]
pub enum Entrance {
    Admin,
    Proxy,
}

pub struct Caller {
    /// `None` for the operator.
    pub key: Option<Arc<Principal>>,
    pub address: IpAddr,
    /// As the audit log names it.
    pub actor: String,
    pub tenant: Option<TenantId>,
    /// For the operator, known once [`Caller::find_tenant`] has run.
    pub reseller: Option<String>,
    pub reach: Reach,
}

/// Tells callers apart. It waits for no lane of the admin API.
pub struct Reception {
    cache: Arc<KeyCache>,
    config: Live,
    recorder: Recorder,
    /// The one in the data folder, for when none is configured.
    stored_token: Option<Digest>,
    operator_jwt: Option<Arc<Verifier>>,
}

impl Reception {
    pub fn new(
        services: &Services,
        recorder: Recorder,
        stored_token: Option<Digest>,
    ) -> reqwest::Result<Self> {
        let (cache, config) = (services.cache.clone(), services.config.clone());
        let operator_jwt =
            config.load().listeners.operator_jwt.clone().map(Verifier::new).transpose()?;
        Ok(Self { cache, config, recorder, stored_token, operator_jwt })
    }

    pub async fn identify(
        &self,
        headers: &HeaderMap,
        address: IpAddr,
        entrance: Entrance,
    ) -> ApiResult<Caller> {
        let longest_key = self.config.load().limits.token;
        let token =
            &*KeySources::BEARER.find(headers, "", false, LONGEST_TOKEN.max(longest_key))?;
        let digest = Digest::of(token);
        if entrance == Entrance::Admin
            && let Some(actor) = self.operator(token, &digest).await?
        {
            let (tenant, reach) = (named_tenant(headers)?, Reach::default());
            return Ok(Caller { key: None, address, actor, tenant, reseller: None, reach });
        }

        KeySources::BEARER.find(headers, "", false, longest_key)?;
        let (principal, now) = (self.cache.find_token(&digest, token, address).await?, Time::now());
        check_alive(&principal, now)?;
        self.recorder.touch(principal.clone(), now);
        admit(&principal, address)?;
        let tenant = principal.tenant();
        if named_tenant(headers)?.is_some_and(|named| named != tenant) {
            return Err(
                Code::TenantMismatch.because(format!("{TENANT_HEADER} is not this key's tenant."))
            );
        }
        Ok(Caller {
            address,
            actor: principal.key().to_string(),
            tenant: Some(tenant),
            reseller: principal
                .reseller_id
                .as_ref()
                .and_then(|id| Some(id.to_str().ok()?.to_owned())),
            reach: principal.reach(),
            key: Some(principal),
        })
    }

    /// After a wait, across which the key may have been revoked or narrowed.
    pub async fn check_again(&self, caller: &Caller, is_write: bool) -> ApiResult<()> {
        let Some(key) = &caller.key else { return Ok(()) };
        check_manager(
            &*self.cache.find(&key.digest, Party::Key(key)).await?,
            caller.address,
            is_write,
        )
    }

    /// The audit actor, if the token is the operator's.
    async fn operator(&self, token: &[u8], digest: &Digest) -> ApiResult<Option<String>> {
        let own = self.config.load().secrets.operator_token.or(self.stored_token);
        if own.is_some_and(|own| own.as_bytes().ct_eq(digest.as_bytes()).into()) {
            return Ok(Some("operator".to_owned()));
        }
        match &self.operator_jwt {
            Some(verifier) => verifier.subject(token).await,
            None => Ok(None),
        }
    }
}

/// Whether a key may read its tenant's keys, or change them.
pub fn check_manager(key: &Principal, address: IpAddr, is_write: bool) -> ApiResult<()> {
    check_alive(key, Time::now())?;
    admit(key, address)?;
    let scope = if is_write { KEYS_WRITE } else { KEYS_READ };
    match key.grant.has_named(scope) {
        true => Ok(()),
        false => {
            Err(Code::InsufficientScope.because(format!("This route needs the `{scope}` scope.")))
        }
    }
}

fn named_tenant(headers: &HeaderMap) -> ApiResult<Option<TenantId>> {
    let value = single_header(headers, TENANT_HEADER, || {
        Code::InvalidParameter.because(format!("Send only one {TENANT_HEADER} header."))
    })?;
    let id = value.map(|value| value.to_str().unwrap_or("").parse()).transpose();
    id.map_err(|error| Code::InvalidParameter.because(format!("{TENANT_HEADER}: {error}.")))
}

impl Caller {
    pub fn authorize(&self, path: &str, is_write: bool) -> ApiResult<()> {
        let Some(key) = &self.key else { return Ok(()) };
        if path.starts_with("/operator/") {
            return Err(Code::InsufficientScope.because("This route is for the operator only."));
        }
        if !matches!(
            path.strip_prefix("/v1/").and_then(|rest| rest.split('/').next()),
            Some("keys" | "roles")
        ) {
            return Err(Code::NotFound.because("No route matches this path."));
        }
        check_manager(key, self.address, is_write)
    }

    /// Refuses the operator a tenant that does not exist.
    pub async fn find_tenant(&mut self, store: &Store) -> ApiResult<()> {
        let Some(id) = self.tenant.as_ref().filter(|_| self.key.is_none()) else { return Ok(()) };
        let tenant = store.get::<Tenant>(&record::tenant(id.as_str())).await?;
        let tenant = tenant
            .ok_or_else(|| Code::NotFound.because(format!("{TENANT_HEADER} names no tenant.")))?;
        self.reseller = tenant.reseller_id.map(|id| id.to_string());
        Ok(())
    }

    pub async fn death(&self, cache: &KeyCache) -> ApiError {
        let Some(key) = &self.key else { return std::future::pending().await };
        cache.await_death(key).await
    }

    pub fn party(&self) -> Party<'_> {
        self.key.as_deref().map_or(Party::Operator, Party::Key)
    }

    pub fn is_operator(&self) -> bool {
        self.key.is_none()
    }

    pub fn tenant(&self) -> ApiResult<&TenantId> {
        let missing = || {
            Code::MissingParameter
                .because(format!("The operator names a tenant with {TENANT_HEADER}."))
        };
        self.tenant.as_ref().ok_or_else(missing)
    }
}

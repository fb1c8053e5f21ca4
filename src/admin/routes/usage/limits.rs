//! How much of each rate limit is spent in its present window.

use std::collections::BTreeSet;

use serde::Serialize;
use utoipa::ToSchema;

use crate::admin::http::call::Call;
use crate::admin::refusals::no_such;
use crate::error::ApiResult;
use crate::keys::{Key, Rate, TenantId, Timestamp};
use crate::limits::{Counter, DEFAULT_CLASS};
use crate::store::Store;

#[derive(Serialize, ToSchema)]
pub(super) struct LimitUse {
    /// The route class of a tenant's limit; null for a key's.
    #[schema(required)]
    class: Option<String>,
    max: u32,
    window: String,
    /// It includes the few permits that busy replicas hold ready.
    used: u32,
    resets_at: Timestamp,
}

async fn read(
    store: &Store,
    tenant: &TenantId,
    counter: Counter<'_>,
    rate: Rate,
) -> ApiResult<LimitUse> {
    let (used, end) = counter.read(store, tenant, rate).await?;
    let class = if let Counter::Class(class) = counter { Some(class.to_owned()) } else { None };
    Ok(LimitUse {
        class,
        max: rate.max,
        window: rate.window.to_string(),
        used,
        resets_at: Timestamp(end),
    })
}

pub(super) async fn of_key(store: &Store, key: &Key) -> ApiResult<Vec<LimitUse>> {
    let Some(rate) = key.rate_limit else { return Ok(Vec::new()) };
    let counter = Counter::Key(key.ancestor.as_ref().unwrap_or(&key.id));
    Ok(vec![read(store, &key.tenant_id, counter, rate).await?])
}

pub(super) async fn of_tenant(call: &Call, id: &TenantId) -> ApiResult<Vec<LimitUse>> {
    let (store, config) = (&call.admin.store, call.admin.config());
    let tenant = store.tenant(id).await?.ok_or_else(|| no_such("tenant"))?;
    let rate =
        |class: &str| tenant.rate_limits.get(class).or(config.policy.rates.get(class)).copied();
    let routes = config.policy.router.routes().iter().filter(|route| !route.is_public());
    let mut limits = Vec::new();
    for class in routes.map(|route| route.rule.rate_class.as_str()).collect::<BTreeSet<_>>() {
        if let Some(rate) = rate(class).or_else(|| rate(DEFAULT_CLASS)) {
            limits.push(read(store, id, Counter::Class(class), rate).await?);
        }
    }
    Ok(limits)
}

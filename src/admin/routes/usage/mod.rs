//! Usage over time: a key's, a tenant's, and that of all tenants.

mod busiest;
mod limits;
mod report;

use serde::Serialize;
use utoipa::ToSchema;

use self::busiest::{BusyKey, TenantUsage};
use self::limits::LimitUse;
use self::report::{Range, RangeQuery, Report};
use crate::admin::change::reply::Reply;
use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::error::ApiResult;
use crate::keys::{KeyId, Mode, Tenant, TenantId};
use crate::store::{index, record};

#[derive(Serialize, ToSchema)]
#[schema(as = Usage)]
struct KeyUsage {
    /// Always `usage`.
    object: &'static str,
    key_id: KeyId,
    #[serde(flatten)]
    report: Report,
    /// The key's own, if it has one.
    limits: Vec<LimitUse>,
}

#[derive(Serialize, ToSchema)]
struct OwnUsage {
    /// Always `usage`.
    object: &'static str,
    tenant_id: TenantId,
    #[serde(flatten)]
    report: Report,
    busiest_keys: Vec<BusyKey>,
    /// The tenant's, by route class.
    limits: Vec<LimitUse>,
}

#[derive(Serialize, ToSchema)]
struct OverallUsage {
    /// Always `usage`.
    object: &'static str,
    #[serde(flatten)]
    report: Report,
    busiest_keys: Vec<BusyKey>,
    busiest_tenants: Vec<TenantUsage>,
}

/// Read a key's usage
#[utoipa::path(get, path = "/v1/keys/{id}/usage", tag = "Keys", params(RangeQuery),
    responses((status = 200, body = KeyUsage, description = "The periods that overlap the range")))]
pub async fn get_usage(call: Call) -> ApiResult<Reply> {
    call.expect_query(&["period", "from", "to"])?;
    let (range, key, store) = (Range::of(&call)?, call.key().await?, &call.admin.store);
    let periods = store.usage(&key, range.source, &range.starts).await?;
    let report = range.report(periods.iter().map(|(start, counts)| (*start, counts)));
    let limits = limits::of_key(store, &key).await?;
    Ok(Reply::ok(KeyUsage { object: "usage", key_id: key.id, report, limits }))
}

/// Read the tenant's usage, as far as the caller's reach goes
///
/// It includes what purged keys used.
#[utoipa::path(get, path = "/v1/keys/usage", tag = "Usage", params(RangeQuery, ("mode" = Option<Mode>, Query)),
    responses((status = 200, body = OwnUsage, description = "The periods that overlap the range")))]
pub async fn get_tenant_usage(call: Call) -> ApiResult<Reply> {
    call.expect_query(&["period", "from", "to", "mode"])?;
    let (range, tenant) = (Range::of(&call)?, call.caller.tenant()?);
    let totals = range.totals(&call, Some(tenant)).await?;
    Ok(Reply::ok(OwnUsage {
        object: "usage",
        tenant_id: tenant.clone(),
        report: range.report(totals.iter().map(|(start, total)| (*start, &total.counts))),
        busiest_keys: busiest::keys(&call, &range, &totals).await?,
        limits: limits::of_tenant(&call, tenant).await?,
    }))
}

/// Read the usage of all tenants together
#[utoipa::path(get, path = "/operator/usage", tag = "Usage", params(RangeQuery, ("mode" = Option<Mode>, Query)),
    responses((status = 200, body = OverallUsage, description = "The periods that overlap the range")))]
pub async fn get_overall_usage(call: Call) -> ApiResult<Reply> {
    call.expect_query(&["period", "from", "to", "mode"])?;
    let range = Range::of(&call)?;
    let totals = range.totals(&call, None).await?;
    Ok(Reply::ok(OverallUsage {
        object: "usage",
        report: range.report(totals.iter().map(|(start, total)| (*start, &total.counts))),
        busiest_keys: busiest::keys(&call, &range, &totals).await?,
        busiest_tenants: busiest::tenants(&call, &range, &totals).await?,
    }))
}

/// List each tenant's total for a range, newest tenant first
#[utoipa::path(get, path = "/operator/usage/tenants", tag = "Usage", params(Paging, RangeQuery, ("mode" = Option<Mode>, Query)),
    responses((status = 200, body = List<TenantUsage>, description = "A page of tenants, deleted and idle ones included")))]
pub async fn list_tenant_usage(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor", "period", "from", "to", "mode"])?;
    let (range, _) = (Range::of(&call)?, call.modes()?);
    let mut page = Page::newest_first(&call, vec![index::TENANTS.to_owned()])?;
    while let Some(tenants) = page.next::<Tenant>(record::tenant).await? {
        for (score, tenant) in tenants {
            page.push(score, &TenantUsage::read(&call, &range, tenant).await?);
        }
    }
    page.finish()
}

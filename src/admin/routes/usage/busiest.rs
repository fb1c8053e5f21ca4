//! Who sent the most. Each period's ranking names the candidates, and their own figures are shown.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::report::Range;
use crate::admin::http::call::Call;
use crate::error::ApiResult;
use crate::keys::{Key, KeyId, Tenant, TenantId, Time};
use crate::store::{Counts, Ranking, Total, record};

const SHOWN: usize = 10;

#[derive(Serialize, ToSchema)]
pub(super) struct BusyKey {
    key_id: KeyId,
    tenant_id: TenantId,
    name: String,
    requests: u64,
    errors: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct TenantUsage {
    tenant_id: TenantId,
    name: String,
    requests: u64,
    errors: u64,
    errors_by_code: BTreeMap<String, u64>,
}

impl TenantUsage {
    pub async fn read(call: &Call, range: &Range, tenant: Tenant) -> ApiResult<Self> {
        let mut counts = Counts::default();
        range
            .totals(call, Some(&tenant.id))
            .await?
            .iter()
            .for_each(|(_, total)| counts.merge(&total.counts));
        let (requests, errors) = (counts.requests(), counts.errors);
        Ok(Self {
            tenant_id: tenant.id,
            name: tenant.name,
            requests,
            errors,
            errors_by_code: counts.causes,
        })
    }
}

/// Purged keys are left out.
pub(super) async fn keys(
    call: &Call,
    range: &Range,
    totals: &[(Time, Total)],
) -> ApiResult<Vec<BusyKey>> {
    let (store, mut busiest) = (&call.admin.store, Vec::new());
    let names = candidates(totals.iter().map(|(_, total)| &total.keys), record::key);
    let mut starts: Vec<_> = totals.iter().map(|(start, _)| *start).collect();
    starts.sort_unstable();
    starts.dedup();
    for key in store.get_some::<Key>(&names).await?.into_iter().flatten().take(SHOWN) {
        let mut counts = Counts::default();
        store
            .usage(&key, range.source, &starts)
            .await?
            .iter()
            .for_each(|(_, period)| counts.merge(period));
        let (requests, errors) = (counts.requests(), counts.errors);
        busiest.push(BusyKey {
            key_id: key.id,
            tenant_id: key.tenant_id,
            name: key.name,
            requests,
            errors,
        });
    }
    busiest.sort_by_key(|key| Reverse(key.requests));
    Ok(busiest)
}

pub(super) async fn tenants(
    call: &Call,
    range: &Range,
    totals: &[(Time, Total)],
) -> ApiResult<Vec<TenantUsage>> {
    let names = candidates(totals.iter().map(|(_, total)| &total.tenants), record::tenant);
    let mut busiest = Vec::new();
    for tenant in call.admin.store.get_many(&names).await?.into_iter().flatten().take(SHOWN) {
        busiest.push(TenantUsage::read(call, range, tenant).await?);
    }
    busiest.sort_by_key(|tenant| Reverse(tenant.requests));
    Ok(busiest)
}

/// Their records' names, the busiest first, with some to spare.
fn candidates<'a>(
    rankings: impl Iterator<Item = &'a Ranking>,
    name: fn(&str) -> String,
) -> Vec<String> {
    let mut sums = Ranking::default();
    for (member, requests) in rankings.flat_map(|ranking| &ranking.0) {
        *sums.0.entry(member.clone()).or_default() += requests;
    }
    sums.busiest().iter().take(2 * SHOWN).map(|(member, _)| name(member)).collect()
}

//! The operator's tenant routes.

use std::collections::BTreeMap;

use serde::Deserialize;
use utoipa::ToSchema;

use super::fields::{self, Patch, RateInput, not_null, patch};
use super::new_key::{Credential, NewKey};
use super::quotas::QuotaOverrides;
use super::views::{KeyView, TenantView};
use crate::admin::change::erase::Erasure;
use crate::admin::change::reply::Reply;
use crate::admin::change::transaction::Transaction;
use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::admin::refusals::{invalid, no_such, required};
use crate::error::{ApiResult, Code};
use crate::keys::{
    Described, EventType, KeyType, Mode, Preset, Rate, Reach, ResellerId, Secret, Tenant, TenantId,
};
use crate::store::{Change, index, record};
use crate::text::quote;

type Rates = BTreeMap<String, RateInput>;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTenant {
    #[schema(required, value_type = String, min_length = 1, max_length = 200)]
    name: Option<String>,
    id: Option<TenantId>,
    reseller_id: Option<ResellerId>,
    #[schema(value_type = Option<BTreeMap<String, RateInput>>)]
    rate_limits: Option<Rates>,
    quotas: Option<QuotaOverrides>,
    /// False makes no first admin key, which leaves the tenant's keys to the operator.
    admin_key: Option<bool>,
}

/// An absent field stays as it is; null clears it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TenantChanges {
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = String, min_length = 1, max_length = 200)]
    name: Patch<String>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<ResellerId>)]
    reseller_id: Patch<ResellerId>,
    /// By route class. Replaces all the tenant's overrides.
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<BTreeMap<String, RateInput>>)]
    rate_limits: Patch<Rates>,
    /// Replaces all the tenant's overrides.
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<QuotaOverrides>)]
    quotas: Patch<QuotaOverrides>,
}

fn name(name: &str) -> ApiResult<String> {
    fields::line("name", name, 1..=200)
}

fn rates(call: &Call, given: Option<&Rates>) -> ApiResult<BTreeMap<String, Rate>> {
    let config = call.admin.config();
    let rate = |(class, rate): (&String, &RateInput)| match config.policy.has_class(class) {
        true => Ok((class.clone(), rate.parse("rate_limits", Rate::MOST)?)),
        false => Err(invalid("rate_limits", format!("no route has the class {}", quote(class)))),
    };
    given.into_iter().flatten().map(rate).collect()
}

/// Create a tenant and its first admin key
#[utoipa::path(post, path = "/operator/tenants", tag = "Tenants", request_body = NewTenant,
    responses((status = 201, body = TenantView, description = "The tenant, with `admin_key` and its secret")))]
pub async fn create_tenant(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let new: NewTenant = call.json()?;
    let (name, rate_limits) =
        (&name(&required("name", new.name)?)?, &rates(&call, new.rate_limits.as_ref())?);
    let (id, reseller_id) = (&new.id.unwrap_or_else(TenantId::generate), &new.reseller_id);
    let quotas = new.quotas.unwrap_or_default().parse()?;
    let secret = &Secret::generate(KeyType::Secret, Mode::Live);
    let first = NewKey {
        name: Some("Initial admin key".into()),
        role: Some(Preset::Admin.name().to_owned()),
        ..NewKey::default()
    };
    let key = &call.admin.draft(&first, id, &Reach::default(), &Credential::Secret(secret))?;
    call.write_in(None, &|transaction| {
        Box::pin(async move {
            if transaction.watch::<Tenant>(record::tenant(id.as_str())).await?.is_some() {
                return Err(Code::StateConflict.because("A tenant has, or had, this `id`."));
            }
            let tenant = Tenant {
                id: id.clone(),
                sequence: transaction.sequence(),
                name: name.clone(),
                reseller_id: reseller_id.clone(),
                rate_limits: rate_limits.clone(),
                quotas,
                totp: None,
                created_at: transaction.now,
                deleted_at: None,
                suspended_at: None,
            };
            transaction.commit.put_tenant(&tenant);
            transaction.enter(id).await?;
            let mut view = TenantView::from(tenant);
            if new.admin_key != Some(false) {
                let mut key = key.clone();
                transaction.add_key(&mut key, None);
                view.admin_key = Some(KeyView::new(key, None).with_secret(secret));
            }
            Ok(Reply::created(view))
        })
    })
    .await
}

/// List tenants, newest first, deleted ones included
#[utoipa::path(get, path = "/operator/tenants", tag = "Tenants", params(Paging), responses((status = 200, body = List<TenantView>, description = "A page of tenants")))]
pub async fn list_tenants(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor"])?;
    let mut page = Page::newest_first(&call, vec![index::TENANTS.to_owned()])?;
    while let Some(tenants) = page.next::<Tenant>(record::tenant).await? {
        let names: Vec<_> = tenants.iter().map(|(_, tenant)| record::quotas(&tenant.id)).collect();
        for ((score, tenant), quotas) in
            tenants.into_iter().zip(call.admin.store.get_many(&names).await?)
        {
            page.push(
                score,
                &TenantView::from(Tenant { quotas: quotas.unwrap_or_default(), ..tenant }),
            );
        }
    }
    page.finish()
}

/// Read a tenant
#[utoipa::path(get, path = "/operator/tenants/{id}", tag = "Tenants", responses((status = 200, body = TenantView, description = "The tenant")))]
pub async fn get_tenant(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let tenant = call.admin.store.tenant(&call.id("tenant")?).await?;
    Ok(Reply::ok(TenantView::from(tenant.ok_or_else(|| no_such("tenant"))?)))
}

/// Update a tenant
#[utoipa::path(patch, path = "/operator/tenants/{id}", tag = "Tenants", request_body = TenantChanges, responses((status = 200, body = TenantView, description = "The tenant")))]
pub async fn update_tenant(call: Call) -> ApiResult<Reply> {
    let changes: TenantChanges = call.changes()?;
    let name = not_null("name", changes.name)?.as_deref().map(name).transpose()?;
    let rate_limits = changes.rate_limits.map(|given| rates(&call, given.as_ref())).transpose()?;
    let quotas = changes.quotas.map(|given| given.unwrap_or_default().parse()).transpose()?;
    let change = |old: Tenant| Tenant {
        name: name.clone().unwrap_or(old.name),
        reseller_id: changes.reseller_id.clone().unwrap_or(old.reseller_id),
        rate_limits: rate_limits.clone().unwrap_or(old.rate_limits),
        quotas: quotas.unwrap_or(old.quotas),
        ..old
    };
    change_tenant(&call, &change, &|view| Reply::ok(view)).await
}

pub async fn change_tenant(
    call: &Call,
    change: &(dyn Fn(Tenant) -> Tenant + Sync),
    reply: &(dyn Fn(TenantView) -> Reply + Sync),
) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let id = &call.id("tenant")?;
    call.write_in(Some(id), &|transaction| {
        Box::pin(async move {
            let old = transaction.tenant(id).await?;
            let tenant = change(old.clone());
            let kind = match (old.suspended_at, tenant.suspended_at) {
                (None, Some(_)) => EventType::TenantSuspended,
                (Some(_), None) => EventType::TenantResumed,
                _ => EventType::TenantUpdated,
            };
            save(transaction, &old, &tenant, kind);
            Ok(reply(tenant.into()))
        })
    })
    .await
}

fn save(transaction: &mut Transaction<'_>, old: &Tenant, new: &Tenant, kind: EventType) {
    transaction.wait_for_fleet();
    if new != old {
        transaction.commit.put_tenant(new);
        transaction.commit.announce(Change::Tenant(new.id.clone()));
        let mut changes = old.changes_to(new);
        if old.totp != new.totp && !changes.has("totp") {
            changes.note("totp", true.into(), "replaced".into());
        }
        transaction.audit(kind, None, changes);
    }
}

/// Delete a tenant
///
/// Once this has answered, all its keys are `key_revoked` on every replica. Its roles, idempotent
/// results, and its keys' metadata and restrictions are removed.
#[utoipa::path(delete, path = "/operator/tenants/{id}", tag = "Tenants",
    params(("purge" = Option<bool>, Query, description = "Also remove its keys' records and usage, and its audit log")),
    responses((status = 200, body = TenantView, description = "The deleted tenant")))]
pub async fn delete_tenant(call: Call) -> ApiResult<Reply> {
    call.expect_query(&["purge"])?;
    let (id, is_purge) = (&call.id("tenant")?, call.flag("purge")?);
    // This one commit ends all its keys. Their records follow, in the other lane.
    let tenant = call.admin.transact(Some(id), call.author(), |transaction| {
        Box::pin(async move {
            let old = transaction.tenant(id).await?;
            let tenant =
                Tenant { deleted_at: old.deleted_at.or(Some(transaction.now)), ..old.clone() };
            save(transaction, &old, &tenant, EventType::TenantDeleted);
            transaction.commit.index(
                index::ERASING.into(),
                &Erasure::member(id, is_purge),
                transaction.now.0,
            );
            Ok(tenant)
        })
    });
    let tenant = tenant.await?;
    let (actor, request_id) = (call.caller.actor.clone(), Some(call.request_id.clone()));
    *call.erasure.lock() = Some(Erasure { tenant: id.clone(), is_purge, actor, request_id });
    Ok(Reply::ok(TenantView::from(tenant)))
}

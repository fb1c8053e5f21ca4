//! Pausing a key or a whole tenant, and letting it go on.

use super::lifecycle::{NoFields, living};
use super::tenants::change_tenant;
use super::views::{KeyView, TenantView};
use crate::admin::change::reply::Reply;
use crate::admin::http::call::Call;
use crate::error::{ApiResult, Code};
use crate::keys::{EventType, Key, Suspender, Tenant, Time};

/// Suspend a key
///
/// Once this has answered, no replica accepts the key until it is resumed.
#[utoipa::path(post, path = "/v1/keys/{id}/suspend", tag = "Keys", responses((status = 200, body = KeyView, description = "The suspended key")))]
pub async fn suspend_key(call: Call) -> ApiResult<Reply> {
    let by = if call.caller.is_operator() { Suspender::Operator } else { Suspender::Tenant };
    change_key(&call, EventType::KeySuspended, &|key| {
        key.suspend(by);
        Ok(())
    })
    .await
}

/// Resume a suspended key
#[utoipa::path(post, path = "/v1/keys/{id}/resume", tag = "Keys", responses((status = 200, body = KeyView, description = "The key")))]
pub async fn resume_key(call: Call) -> ApiResult<Reply> {
    change_key(&call, EventType::KeyResumed, &|key| {
        if key.suspension.is_some_and(|suspension| suspension.by == Suspender::Operator)
            && !call.caller.is_operator()
        {
            return Err(Code::InsufficientScope
                .because("The operator suspended this key, and only the operator can resume it."));
        }
        key.resume();
        Ok(())
    })
    .await
}

async fn change_key(
    call: &Call,
    kind: EventType,
    change: &(dyn Fn(&mut Key) -> ApiResult<()> + Sync),
) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let NoFields {} = call.json()?;
    call.write(&|transaction| {
        Box::pin(async move {
            let old = call.key_for_change(transaction).await?;
            let mut key = living(&old)?.clone();
            change(&mut key)?;
            call.save(transaction, &old, Some(&key), kind).await?;
            Ok(Reply::ok(call.view(key).await))
        })
    })
    .await
}

/// Suspend a tenant
///
/// Once this has answered, all its keys are `key_suspended` on every replica, its admin keys too.
/// Their records stay as they are.
#[utoipa::path(post, path = "/operator/tenants/{id}/suspend", tag = "Tenants", responses((status = 200, body = TenantView, description = "The suspended tenant")))]
pub async fn suspend_tenant(call: Call) -> ApiResult<Reply> {
    let NoFields {} = call.json()?;
    let suspend =
        |old: Tenant| Tenant { suspended_at: old.suspended_at.or(Some(Time::now())), ..old };
    change_tenant(&call, &suspend, &|view| Reply::ok(view)).await
}

/// Resume a suspended tenant
///
/// Keys that were suspended by themselves stay so.
#[utoipa::path(post, path = "/operator/tenants/{id}/resume", tag = "Tenants", responses((status = 200, body = TenantView, description = "The tenant")))]
pub async fn resume_tenant(call: Call) -> ApiResult<Reply> {
    let NoFields {} = call.json()?;
    change_tenant(&call, &|old| Tenant { suspended_at: None, ..old }, &|view| Reply::ok(view)).await
}

//! A tenant's quotas, as the operator sets and reads them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::fields::RateInput;
use super::views::RateView;
use crate::admin::change::reply::Reply;
use crate::admin::http::call::Call;
use crate::admin::refusals::{invalid, no_such};
use crate::error::ApiResult;
use crate::keys::{Quotas, Rate, TenantId};

/// Where one is absent or null, the gateway's default applies.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct QuotaOverrides {
    stored_bytes: Option<SizeInput>,
    admin_writes: Option<RateInput>,
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = r#"expected a number of bytes, or a size such as "64MiB""#)]
enum SizeInput {
    Bytes(u64),
    Text(String),
}

impl QuotaOverrides {
    pub fn parse(&self) -> ApiResult<Quotas> {
        let bytes = |size: &SizeInput| match size {
            SizeInput::Bytes(bytes) => Ok(*bytes),
            SizeInput::Text(text) => {
                text.trim().parse().map(|size: bytesize::ByteSize| size.0).map_err(|_| {
                    invalid(
                        "quotas.stored_bytes",
                        r#"expected a number of bytes, or a size such as "64MiB""#,
                    )
                })
            }
        };
        let rate = |rate: &RateInput| rate.parse("quotas.admin_writes", Rate::MOST);
        Ok(Quotas {
            stored_bytes: self.stored_bytes.as_ref().map(bytes).transpose()?,
            admin_writes: self.admin_writes.as_ref().map(rate).transpose()?,
        })
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Quotas)]
struct QuotasInForce {
    /// Always `quotas`.
    object: &'static str,
    tenant_id: TenantId,
    stored_bytes: u64,
    /// By its keys, roles, audit events and idempotent results.
    stored_bytes_used: u64,
    admin_writes: RateView,
}

/// Read the quotas in force for a tenant, and what it has stored
#[utoipa::path(get, path = "/operator/tenants/{id}/quotas", tag = "Tenants",
    responses((status = 200, body = QuotasInForce, description = "The quotas")))]
pub async fn get_quotas(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (admin, id) = (&call.admin, call.id::<TenantId>("tenant")?);
    let tenant = admin.store.tenant(&id).await?;
    let allowance = admin.allowance(&tenant.ok_or_else(|| no_such("tenant"))?).await;
    if !admin.store.account(&id).await?.is_counted() {
        admin.recount(&id).await;
    }
    Ok(Reply::ok(QuotasInForce {
        object: "quotas",
        stored_bytes: allowance.stored_bytes,
        stored_bytes_used: admin.store.account(&id).await?.bytes(),
        admin_writes: allowance.admin_writes.into(),
        tenant_id: id,
    }))
}

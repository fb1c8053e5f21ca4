//! The OpenAPI document.

use bytes::Bytes;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::call::SECRET_LOOKUPS;
use crate::error::ErrorEnvelope;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "keygate admin API",
        description = "Keys, roles and tenants. GET needs `keys:read`; the rest, `keys:write`."
    ),
    components(schemas(ErrorEnvelope))
)]
pub struct Document;

/// The document, with what all routes have in common.
pub fn finish(document: utoipa::openapi::OpenApi) -> Bytes {
    let mut document = serde_json::to_value(document).unwrap_or_default();
    let scheme = json!({"type": "http", "scheme": "bearer", "description": "An admin key, or the operator's token or JWT"});
    document["components"]["securitySchemes"] = json!({"bearer": scheme});
    for name in ["tenant_id", "reseller_id"] {
        let own = json!({"type": ["string", "null"], "description": "The caller's own; another is `tenant_mismatch`."});
        document["components"]["schemas"]["NewKey"]["properties"][name] = own;
    }
    document["security"] = json!([{"bearer": []}]);
    for (path, operations) in document["paths"].as_object_mut().into_iter().flatten() {
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            describe_common(path, method, operation);
        }
    }
    document.to_string().into()
}

/// Adds what the steps before and after every route contribute.
fn describe_common(path: &str, method: &str, operation: &mut Value) {
    let is_write = method != "get" && !SECRET_LOOKUPS.contains(&path);
    let is_idempotent = is_write && matches!(method, "post" | "patch");
    let is_tenants = path.starts_with("/v1/");
    let header = |name, description| json!({"name": name, "in": "header", "description": description, "schema": {"type": "string"}});
    let common = [
        (
            path.contains("{id}"),
            json!({"name": "id", "in": "path", "required": true, "schema": {"type": "string"}}),
        ),
        (is_tenants, header("X-Keygate-Tenant-Id", "The tenant that the operator acts in")),
        (
            is_tenants && is_write,
            header("X-Keygate-OTP", "A code, where the tenant has a second factor"),
        ),
        (
            is_idempotent,
            header(
                "Idempotency-Key",
                "1 to 255 characters; the same request within 24 hours acts once",
            ),
        ),
    ];
    let mut parameters = operation["parameters"].as_array().cloned().unwrap_or_default();
    parameters
        .extend(common.into_iter().filter(|(applies, _)| *applies).map(|(_, parameter)| parameter));
    operation["parameters"] = parameters.into();

    let responses = &mut operation["responses"];
    if let Some(created) = responses.get("201") {
        responses["200"] = json!({"description": "An idempotent replay, without any secret", "content": created["content"]});
    }
    let envelope =
        json!({"application/json": {"schema": {"$ref": "#/components/schemas/ErrorEnvelope"}}});
    responses["4XX"] = json!({"description": "The request is refused", "content": envelope});
    responses["5XX"] =
        json!({"description": "The store or the upstream is unavailable", "content": envelope});
}

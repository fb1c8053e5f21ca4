//! The admin routes. Each is declared once, and both the router and the OpenAPI document follow.

mod all_keys;
pub mod backup;
mod events;
mod fields;
mod import;
mod key_lists;
mod keys;
mod lifecycle;
mod new_key;
mod ownership;
mod quotas;
mod roles;
mod suspension;
mod tenants;
mod totp;
mod usage;
mod views;

use axum::Router;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::header::ALLOW;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use tower_service::Service;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::http::body;
use super::http::call::{Call, Details, is_write, trimmed_path};
use super::http::openapi::{self, Document};
use crate::error::{ApiError, ApiResult, Code};

fn all() -> (Router, Bytes) {
    let (router, document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(keys::create_key, key_lists::list_keys))
        .routes(routes!(keys::get_key, lifecycle::update_key, keys::revoke_key))
        .routes(routes!(key_lists::list_dormant_keys))
        .routes(routes!(key_lists::list_expiring_keys))
        .routes(routes!(keys::validate_key))
        .routes(routes!(keys::get_caller))
        .routes(routes!(events::list_events))
        .routes(routes!(import::import_keys))
        .routes(routes!(lifecycle::expire_key))
        .routes(routes!(lifecycle::rotate_key))
        .routes(routes!(lifecycle::reveal_key))
        .routes(routes!(suspension::suspend_key))
        .routes(routes!(suspension::resume_key))
        .routes(routes!(usage::get_usage))
        .routes(routes!(usage::get_tenant_usage))
        .routes(routes!(usage::get_overall_usage))
        .routes(routes!(usage::list_tenant_usage))
        .routes(routes!(all_keys::list_all_keys))
        .routes(routes!(all_keys::find_key))
        .routes(routes!(suspension::suspend_tenant))
        .routes(routes!(suspension::resume_tenant))
        .routes(routes!(roles::assign_role, roles::unassign_role))
        .routes(routes!(roles::create_role, roles::list_roles))
        .routes(routes!(roles::get_role, roles::update_role, roles::delete_role))
        .routes(routes!(tenants::create_tenant, tenants::list_tenants))
        .routes(routes!(tenants::get_tenant, tenants::update_tenant, tenants::delete_tenant))
        .routes(routes!(quotas::get_quotas))
        .routes(routes!(backup::get_backup))
        .routes(routes!(totp::enable_totp, totp::disable_totp))
        .split_for_parts();

    (router, openapi::finish(document))
}

pub struct Routes {
    router: Router,
    pub openapi: Bytes,
}

impl Routes {
    pub fn new() -> Self {
        let (router, openapi) = all();
        Self { router, openapi }
    }

    /// On the thread of the call's lane. The call comes back with its answer, for what has to follow.
    pub async fn run(
        &self,
        mut details: Details,
        head: Parts,
        body: Vec<u8>,
    ) -> ApiResult<(ApiResult<Response<Bytes>>, Call)> {
        let (admin, path) = (details.admin.clone(), trimmed_path(&head));
        details.caller.find_tenant(&admin.store).await?;
        details.body = body::text(&{ body }, details.caller.is_operator())?;
        if is_write(&head) {
            details.note_idempotency_key(&head, path)?;
            admin.check_second_factor(&details.caller, details.author(), &head.headers).await?;
        }
        let call = Call::new(details);
        Ok((self.answer(&head, &call).await, call))
    }

    async fn answer(&self, head: &Parts, call: &Call) -> ApiResult<Response<Bytes>> {
        let response = match call.replay().await? {
            Some(reply) => reply.into_response(),
            None => self.route(head, trimmed_path(head), call.clone()).await?,
        };
        let (head, body) = response.into_parts();
        let body =
            body.collect().await.map(http_body_util::Collected::to_bytes).unwrap_or_default();
        Ok(Response::from_parts(head, body))
    }

    async fn route(
        &self,
        head: &Parts,
        path: &str,
        call: Call,
    ) -> ApiResult<axum::response::Response> {
        let unknown = || Code::NotFound.because("No route matches this path.");
        // The server leaves out the body of an answer to HEAD.
        let method = if head.method == Method::HEAD { &Method::GET } else { &head.method };
        let request = Request::builder()
            .method(method)
            .uri(path)
            .extension(call)
            .body(axum::body::Body::empty());
        let Ok(mut response) = self.router.clone().call(request.map_err(|_| unknown())?).await;
        if let Some(error) = response.extensions_mut().remove::<ApiError>() {
            return Err(error);
        }
        match (response.status(), response.headers().get(ALLOW)) {
            (StatusCode::METHOD_NOT_ALLOWED, Some(allow)) => {
                let message = format!("This path takes only {}.", allow.to_str().unwrap_or(""));
                Err(Code::MethodNotAllowed.because(message).with_header(ALLOW, allow))
            }
            (status, _) if status.is_success() => Ok(response),
            _ => Err(unknown()),
        }
    }
}

/// The envelope needs the request's id, so the error travels out of the router as it is.
impl IntoResponse for ApiError {
    fn into_response(self) -> axum::response::Response {
        let mut response = self.code().status().into_response();
        response.extensions_mut().insert(self);
        response
    }
}

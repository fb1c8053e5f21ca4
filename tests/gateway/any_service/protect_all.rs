//! One flag, and no route table.

use serde_json::json;

use crate::basics::site::{Site, assert_mentions};
use crate::harness::{Setup, StoreKind};

async fn protected(settings: &str) -> Site {
    let setup = Setup::new(StoreKind::Embedded).await.env("KEYGATE_PROTECT_ALL", "true");
    Site::from(setup.config(settings)).await
}

#[tokio::test]
async fn every_path_needs_the_read_or_the_write_scope() {
    let site = protected("").await;
    let (reader, writer) =
        (site.key_for("read_only").await, site.key(json!({"scopes": ["api:write"]})).await);

    for path in ["/", "/items/", "/a/b/c.json", "/v1/keys", "/v1/roles/7", "/v1/events"] {
        site.refused(site.call("proxy", "GET", path), 401, "unauthenticated").await;
        for (method, allowed, other) in [
            ("GET", &reader, &writer),
            ("OPTIONS", &reader, &writer),
            ("POST", &writer, &reader),
            ("PROPPATCH", &writer, &reader),
        ] {
            assert_eq!(site.forwarded(site.proxy(allowed, method, path)).await.target, path);
            site.refused(site.proxy(other, method, path), 403, "insufficient_scope").await;
        }
        site.forwarded(site.proxy(&reader, "HEAD", path)).await;
    }
}

#[tokio::test]
async fn forms_pass_with_the_key_in_either_header() {
    let site = protected("").await;
    let key = site.key_for("read_write").await;

    let form = site.call("proxy", "POST", "/login").header("X-API-Key", &key.secret);
    let form = form.header("content-type", "application/x-www-form-urlencoded").body("a=1");
    let seen = site.forwarded(form).await;

    assert_eq!((&seen.body[..], seen.header("x-api-key")), (&b"a=1"[..], None));
    assert_eq!(key.object["role"], "read_write");
}

#[tokio::test]
async fn own_routes_go_on_top_even_a_catch_all() {
    let site = protected(
        r#"
        scopes.catalog = ["billing"]
        routes = [
            { path = "/health", public = true },
            { path = "/billing/{*rest}", scopes = "billing" },
            { path = "/{*rest}", methods = ["POST"], scopes = "any" },
        ]"#,
    )
    .await;
    let reader = site.key_for("read_only").await;

    site.forwarded(site.call("proxy", "GET", "/health")).await;
    site.refused(site.proxy(&reader, "GET", "/billing/7"), 403, "insufficient_scope").await;
    for path in ["/BILLING/7", "/billing/", "/Billing/", "/billing%2F", "/billing/;a"] {
        site.refused(site.verbatim(&reader, path), 400, "invalid_path").await;
    }
    site.forwarded(site.proxy(&reader, "GET", "/billings/")).await;
    site.forwarded(site.proxy(&reader, "POST", "/search")).await;
    site.refused(site.proxy(&reader, "PUT", "/search"), 403, "insufficient_scope").await;
}

#[tokio::test]
async fn exposed_key_management_keeps_its_paths_unless_a_route_names_them() {
    let site = protected(
        r#"
        admin.expose_on_proxy = true
        routes = [{ path = "/v1/roles", scopes = "api:read" }]"#,
    )
    .await;

    assert_eq!(site.api("GET", "/v1/keys").await.expect(200)["object"], "list");
    site.refused(site.verbatim(&site.owner, "/v1/%6beys"), 404, "not_found").await;
    site.forwarded(site.api("GET", "/v1/roles")).await;
    site.forwarded(site.api("GET", "/v1/roles/7")).await;
}

#[tokio::test]
async fn without_the_flag_the_log_and_the_404_say_which_table_is_in_force() {
    let site = Site::start(StoreKind::Embedded).await;

    let message = site.refused(site.api("GET", "/items"), 404, "not_found").await;

    assert_mentions(&message, &["Fibric", "--protect-all"]);
    assert_mentions(&site.process.output(), &["built-in route table", "--protect-all"]);
}

#[tokio::test]
async fn only_presets_that_work_are_offered() {
    let site = protected("scopes.presets.support = [\"api:read\"]").await;

    let caller = site.manage("GET", "/v1/keys/self").await.expect(200);
    let refusal =
        site.manage("POST", "/v1/keys").json(json!({"name": "Feed", "role": "ingest"})).await;

    let names: Vec<_> =
        caller["presets"].as_array().unwrap().iter().map(|preset| &preset["name"]).collect();
    assert_eq!(names, ["read_only", "read_write", "support", "admin"]);
    assert_mentions(&refusal.assert_error(400, "invalid_parameter"), &["read_write, support"]);
    let key = site.key_for("support").await;
    assert_eq!(
        (&site.record(&key).await["role"], &key.object["scopes"]),
        (&json!("support"), &json!(["api:read"]))
    );
}

#[tokio::test]
async fn a_key_can_be_made_with_a_custom_role_by_name_and_follows_it() {
    let site = protected("").await;
    let role = json!({"name": "Help desk", "scopes": ["api:read"]});
    let role = site.manage("POST", "/v1/roles").json(role).await.expect(201);
    let path = format!("/v1/roles/{}", role["id"].as_str().unwrap());

    let key = site.key_for("Help desk").await;
    site.manage("PATCH", &path).json(json!({"scopes": ["api:write"]})).await.expect(200);

    assert_eq!(key.object["role_id"], role["id"]);
    site.forwarded(site.proxy(&key, "POST", "/")).await;
    site.manage("DELETE", &path).await.assert_error(409, "state_conflict");
    let stranger = site.tenant().await.admin;
    for name in [&role["name"], &role["id"]] {
        let theft =
            site.admin(&stranger, "POST", "/v1/keys").json(json!({"name": "Mine", "role": name}));
        theft.await.assert_error(400, "invalid_parameter");
    }
}

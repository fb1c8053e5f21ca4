//! What other people's APIs need of a route table.

use serde_json::json;

use crate::basics::site::{Site, TENANT, assert_mentions};
use crate::harness::{StoreKind, until};

async fn site(routes: &str) -> Site {
    Site::configured(
        StoreKind::Embedded,
        &format!("scopes.catalog = [\"a\", \"b\", \"c\"]\n{routes}"),
    )
    .await
}

#[tokio::test]
async fn a_route_can_take_any_key_or_need_several_scopes_together() {
    let site = site(r#"routes = [{ path = "/any", scopes = "any" }, { path = "/both", scopes = [["a", "b"], "c"] }]"#).await;

    for (scopes, is_enough) in
        [(&["a"][..], false), (&["b"], false), (&["a", "b"], true), (&["c"], true)]
    {
        let key = site.key(json!({"scopes": scopes})).await;
        assert_eq!(
            site.forwarded(site.proxy(&key, "GET", "/any")).await.header("x-keygate-key-id"),
            Some(&*key.id)
        );
        let reply = site.proxy(&key, "GET", "/both").await;
        assert_eq!(reply.status, if is_enough { 200 } else { 403 }, "{scopes:?}");
        assert!(is_enough || reply.text.contains("(`a` and `b`) or `c`"), "{}", reply.text);
    }
    site.refused(site.call("proxy", "GET", "/any"), 401, "unauthenticated").await;
    let far = site.key(json!({"scopes": ["a"], "ip_allowlist": ["192.0.2.1"]})).await;
    site.refused(site.proxy(&far, "GET", "/any"), 403, "ip_not_allowed").await;
}

#[tokio::test]
async fn a_catalogue_that_has_a_scope_named_any_still_needs_it() {
    let settings =
        "scopes.catalog = [\"any\", \"b\"]\nroutes = [{ path = \"/x\", scopes = \"any\" }]";
    let site = Site::configured(StoreKind::Embedded, settings).await;

    let key = site.key(json!({"scopes": ["b"]})).await;

    site.refused(site.proxy(&key, "GET", "/x"), 403, "insufficient_scope").await;
}

#[tokio::test]
async fn literal_text_beside_a_parameter_makes_a_route_more_specific() {
    let site = site(
        r#"routes = [
            { path = "/jobs/{id}", scopes = "a" },
            { path = "/jobs/{id}.json", scopes = "b", resource = "id" },
            { path = "/jobs/{id}:cancel", scopes = "c" },
            { path = "/of/{tenant_id}.{format}", scopes = "a" },
        ]"#,
    )
    .await;
    let a = site.key(json!({"scopes": ["a"]})).await;
    let b = site.key(json!({"scopes": ["b"], "resources": {"b": ["7"]}})).await;

    site.forwarded(site.proxy(&a, "GET", "/jobs/7")).await;
    site.forwarded(site.proxy(&b, "GET", "/jobs/7.json")).await;
    site.refused(site.proxy(&b, "GET", "/jobs/8.json"), 403, "resource_not_allowed").await;
    let long = format!("/jobs/{}:cancel", "x".repeat(5000));
    for path in ["/jobs/7.json", "/jobs/7:cancel", &long] {
        site.refused(site.verbatim(&a, path), 403, "insufficient_scope").await;
    }
    for path in [
        "/jobs/7%3Acancel",
        "/jobs/7:CANCEL",
        "/jobs/7:cancel;x",
        "/jobs/7%253Acancel",
        "/jobs/7.json%3F",
    ] {
        site.refused(site.verbatim(&a, path), 400, "invalid_path").await;
    }
    site.forwarded(site.proxy(&a, "GET", &format!("/of/{TENANT}.csv"))).await;
    for path in ["/of/t_other.csv".to_owned(), format!("/of/{TENANT}.other.csv")] {
        site.refused(site.proxy(&a, "GET", &path), 404, "not_found").await;
    }
}

#[tokio::test]
async fn only_a_route_that_names_v1_roles_gets_it() {
    let site = site(r#"routes = [{ path = "/v1/roles/{id}", scopes = "a" }, { path = "/{*rest}", scopes = "a" }]"#).await;

    site.forwarded(site.api("GET", "/v1/roles/7")).await;

    for path in ["/v1/roles", "/v1/roles/7/members", "/v1/keys"] {
        site.refused(site.api("GET", path), 404, "not_found").await;
    }
}

#[tokio::test]
async fn urls_and_domain_names_pass_where_every_reading_has_the_same_rules() {
    let site = site(
        r#"routes = [
            { path = "/fetch/{*url}", scopes = "a" },
            { path = "/fetch/private/{*rest}", scopes = "b" },
            { path = "/users/{name}", scopes = "a" },
            { path = "/users/{name}/roles", scopes = "b" },
        ]"#,
    )
    .await;

    for path in
        ["/fetch/https://example.com/a", "/fetch/https://example.com/a%2Fb", "/users/CORP%5Cann"]
    {
        assert_eq!(site.forwarded(site.verbatim(&site.owner, path)).await.target, path);
    }
    for path in [
        "/fetch//private/x",
        "/fetch/private%5Cx",
        "/fetch/https://example.com/../../x",
        "/users/CORP%5Croles",
        "/users/..%5Cx",
        "/users/a%255C..",
        "/users//roles",
        "//users/ann",
    ] {
        site.refused(site.verbatim(&site.owner, path), 400, "invalid_path").await;
    }
}

#[tokio::test]
async fn an_apis_own_names_for_the_tenant_are_checked_and_the_first_is_stamped() {
    let site = site(
        r#"
        tenancy.tenant_id = ["org", "owning_org_id", "tenantId"]
        routes = [{ path = "/orgs/{org}", scopes = "a" }, { path = "/items", scopes = "a", body = "stamp" }]"#,
    )
    .await;

    for name in ["org", "ORG", "owning_org_id", "tenantId", "tenant_id"] {
        let body = json!({name: "t_other"}).to_string();
        let message = site
            .refused(site.send(&site.owner, "POST", "/items", body), 403, "tenant_mismatch")
            .await;
        assert_mentions(&message.to_lowercase(), &[&name.to_lowercase()]);
        site.refused(site.api("GET", &format!("/items?{name}=t_other")), 403, "tenant_mismatch")
            .await;
    }
    for query in ["org[$ne]=t_acme", "owning.org.id=t_other"] {
        site.refused(site.api("GET", &format!("/items?{query}")), 403, "tenant_mismatch").await;
    }
    site.refused(site.api("GET", "/orgs/t_other"), 404, "not_found").await;
    site.forwarded(site.api("GET", "/orgs/t_acme?org=t_acme")).await;
    let seen =
        site.forwarded(site.send(&site.owner, "POST", "/items", r#"{"tenantId":"t_acme"}"#)).await;
    assert_eq!(seen.body, r#"{"tenantId":"t_acme","org":"t_acme"}"#);
}

#[tokio::test]
async fn an_included_routes_file_is_reloaded_and_a_broken_one_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("routes.toml");
    let write = |text: &str| {
        std::fs::write(folder.path().join("next"), text).unwrap();
        std::fs::rename(folder.path().join("next"), &file).unwrap();
    };
    write("scopes.catalog = [\"d\"]\n[[routes]]\npath = \"/first\"\nscopes = \"d\"");
    let site =
        site(&format!("include = {file:?}\nroutes = [{{ path = \"/main\", scopes = \"a\" }}]"))
            .await;
    site.forwarded(site.api("GET", "/main")).await;
    site.forwarded(site.api("GET", "/first")).await;

    write("[[routes]]\npath = \"/second\"\nscopes = \"a\"");
    until("the new route", async || site.api("GET", "/second").await.status == 200).await;

    for (broken, complaint) in
        [("", "has no settings"), ("\n[[routes]]\npath = 1", "routes.toml:3")]
    {
        write(broken);
        until(complaint, async || site.process.output().contains(complaint)).await;
        site.forwarded(site.api("GET", "/second")).await;
    }
}

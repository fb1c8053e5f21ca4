//! What `check` and `serve` make of settings.

use crate::basics::shell::{Desk, failure};
use crate::basics::site::{Site, assert_mentions};
use crate::harness::{Process, StoreKind};

async fn complaint(desk: &Desk, settings: &str) -> String {
    desk.write("keygate.toml", settings);
    failure(&mut desk.keygate(&["check", "--config", "keygate.toml"])).await
}

#[tokio::test]
async fn a_setting_that_can_never_work_fails_check_and_is_a_warning_to_serve() {
    let desk = Desk::new();
    for (settings, words) in [
        ("", "the file is empty"),
        ("\u{feff}\r\n", "the file is empty"),
        ("scopes.catalog = [\"orders:read\"]", "none of these scopes opens a route"),
        ("cors.allowed_origins = [\"https://app-*.example.com\"]", "`*` can only"),
        ("routes = [{ path = \"/\", public = true, body = \"stamp\" }]", "no key whose ids"),
    ] {
        assert_mentions(&complaint(&desk, settings).await, &["keygate.toml", words]);
        let server = desk.start(desk.serve().args(["--config", "keygate.toml"])).await;
        assert_mentions(&server.output(), &["WARN", words]);
    }
    desk.write("keygate.toml", "scopes.catalog = [\"orders:read\"]");
    let check =
        Process::run(&mut desk.keygate(&["check", "--config", "keygate.toml", "--protect-all"]))
            .await;
    assert_eq!(check.0, Some(0), "{}", check.1);
}

#[tokio::test]
async fn mistakes_in_the_new_settings_are_named() {
    let desk = Desk::new();
    desk.write("store.toml", "\n[store]\nurl = \"x\"");
    desk.write("twin.toml", "[[routes]]\npath = \"/{b}\"\npublic = true");
    let upstream = "[upstreams.default]\nurl = \"http://a\"\n[upstreams.default.headers]\n";
    for (settings, words) in [
        ("auth.sources = [\"cookie\"]", "\"header:NAME\""),
        ("auth.sources = []", "cannot be empty"),
        ("auth.sources = [\"header:Host\"]", "meaning of its own"),
        ("proxy.proxy_protocol = true", "needs proxy.trusted_proxies"),
        ("proxy.ready_path = \"ready\"", "expected a path"),
        ("scopes.presets.admin = [\"events:read\"]", "always has every scope"),
        ("scopes.presets.boss = [\"keys:write\"]", "only the admin preset"),
        ("tenancy.tenant_id = \"workspace_id\"", "is a name of workspace_id"),
        ("include = \"absent.toml\"", "cannot read absent.toml"),
        ("include = \"store.toml\"", "store.toml:2: `store` cannot be in an included file"),
        (
            "include = \"twin.toml\"\nroutes = [{ path = \"/{a}\", public = true }]",
            "line 2 of keygate.toml",
        ),
        ("routes = [{ path = \"/{a}{b}\", public = true }]", "text between them"),
        (
            "routes = [{ path = \"/{a}.{b}\", public = true }, { path = \"/{a}-{b}\", public = true }]",
            "conflicts",
        ),
        ("routes = [{ path = \"/\", scopes = [[]] }]", "inner list cannot be empty"),
        ("routes = [{ path = \"/\", scopes = [\"any\", \"events:read\"] }]", "stands alone"),
        ("upstreams.default.url = \"http://a/b?c\"", "no query"),
        (&format!("{upstream}X-Keygate-Tenant-Id = \"t\""), "sets this header itself"),
        (&format!("{upstream}A = \"one\\ntwo\""), "one line of text"),
        (&format!("{upstream}A = {{ env = \"NOT_SET_ANYWHERE\" }}"), "is not set"),
    ] {
        assert_mentions(
            &complaint(&desk, settings).await.replace('"', "`"),
            &[&words.replace('"', "`")],
        );
    }
}

#[tokio::test]
async fn a_wildcard_origin_matches_subdomains_and_nothing_else() {
    let site = Site::configured(
        StoreKind::Embedded,
        r#"cors.allowed_origins = ["https://*.example.com"]"#,
    )
    .await;

    for (origin, is_allowed) in [
        ("https://app.example.com", true),
        ("https://a.b.example.com", true),
        ("https://example.com", false),
        ("https://badexample.com", false),
        ("http://app.example.com", false),
        ("https://app.example.com:8443", false),
        ("https://app.example.com.other.test", false),
        ("https://other.test/.example.com", false),
    ] {
        let reply = site.call("proxy", "GET", "/v1/events").header("origin", origin).await;
        assert_eq!(reply.header("access-control-allow-origin"), is_allowed.then_some(origin));
    }
}

#[tokio::test]
async fn an_errors_doc_url_leads_a_client_to_its_explanation() {
    let site = Site::start(StoreKind::Embedded).await;
    let client = reqwest::Client::builder().no_proxy().build().unwrap();

    for listener in ["proxy", "admin"] {
        let refusal = site.call(listener, "GET", "/v1/keys").await.json;
        let page = client.get(refusal["error"]["doc_url"].as_str().unwrap()).send().await.unwrap();
        assert_mentions(&page.text().await.unwrap(), &[r#"id="unauthenticated""#, "no API key"]);
    }
}

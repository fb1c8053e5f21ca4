//! Base paths, an upstream's own headers, and its redirects.

use http::Response;
use http_body_util::Full;

use crate::basics::site::Site;
use crate::harness::{Call, Seen, Setup, StoreKind, Upstream, until};

/// It redirects to the request's `x-go-to`, with `HOST` standing for the `Host` that it was sent.
async fn redirecting(base: &str, settings: &str) -> Site {
    let upstream = Upstream::answering(async |seen: Seen| {
        let place =
            seen.header("x-go-to").unwrap_or("").replace("HOST", seen.header("host").unwrap());
        let response = Response::builder()
            .header("location", &place)
            .header("refresh", format!("5; url={place}"))
            .header("refresh", format!("0;URL = '{place}'"))
            .header("refresh", format!("1, {place}"));
        response.body(Full::default()).unwrap()
    })
    .await;
    let url = format!("{}{base}", upstream.url());
    let setup =
        Setup::new(StoreKind::Embedded).await.upstream(upstream).env("KEYGATE_UPSTREAM", &url);
    Site::from(setup.env("KEYGATE_PROTECT_ALL", "true").config(settings)).await
}

async fn location(call: Call, given: &str) -> String {
    let reply = call.header("host", "api.test:8443").header("x-go-to", given).await;
    let place = reply.header("location").unwrap();
    assert_eq!(
        Vec::from_iter(reply.headers.get_all("refresh")),
        [&format!("5; url={place}"), &format!("0;URL = '{place}'"), &format!("1, {place}")]
    );
    place.to_owned()
}

#[tokio::test]
async fn no_request_climbs_out_of_a_base_path() {
    let site =
        redirecting("/api/v2/", "routes = [{ path = \"/open/{*rest}\", public = true }]").await;

    for (path, seen) in [
        ("/", "/api/v2/"),
        ("/a%2Fb/?c=..", "/api/v2/a%2Fb/?c=.."),
        ("http://a.test?q", "/api/v2/?q"),
    ] {
        assert_eq!(site.forwarded(site.verbatim(&site.owner, path)).await.target, seen);
    }
    for path in [
        "/..",
        "/../v1",
        "/%2e%2e/v1",
        "/a/..%2F..%2Fv1",
        "/..;/v1",
        "/..%5Cv1",
        "/%252e%252e/",
        "/open/../../v1",
        "*",
    ] {
        site.refused(site.verbatim(&site.owner, path), 400, "invalid_path").await;
    }
}

#[tokio::test]
async fn a_redirect_names_the_host_that_the_client_used() {
    let site = redirecting("/base", "").await;

    for (given, public) in [
        ("http://HOST/base/items/?a=1#b", "http://api.test:8443/items/?a=1#b"),
        ("HTTPS://HOST/base", "http://api.test:8443/"),
        ("//HOST/base?a", "http://api.test:8443/?a"),
        ("http://HOST/elsewhere", "http://api.test:8443/elsewhere"),
        ("http://api.test:8443/base/a", "http://api.test:8443/a"),
        ("/base/a", "/a"),
        ("/base//other.test", "http://api.test:8443//other.test"),
        ("/basement", "/basement"),
        ("next", "next"),
        ("https://other.test/base/a", "https://other.test/base/a"),
        ("http://HOST.other.test/", &format!("http://{}.other.test/", site.upstream().address)),
    ] {
        assert_eq!(location(site.api("GET", "/items"), given).await, public, "{given}");
    }
}

#[tokio::test]
async fn only_a_trusted_proxy_says_where_a_redirect_should_lead() {
    for (trusted, public) in
        [("127.0.0.1", "https://www.test/a"), ("10.0.0.1", "http://api.test:8443/a")]
    {
        let site = redirecting("", &format!("proxy.trusted_proxies = [{trusted:?}]")).await;
        let call = site
            .api("GET", "/")
            .header("x-forwarded-host", "www.test")
            .header("x-forwarded-proto", "https");
        assert_eq!(location(call, "http://HOST/a").await, public);
    }
}

#[tokio::test]
async fn an_upstreams_headers_replace_the_clients_and_follow_their_files() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("token");
    std::fs::write(&file, "first-token\r\n").unwrap();
    let settings = format!(
        "[upstreams.default.headers]
        X-Team = \"blue\"
        Host = \"inner.test\"
        X-Org = {{ env = \"UPSTREAM_ORG\" }}
        Authorization = {{ file = {file:?}, prefix = \"Bearer \" }}"
    );
    let site = Site::from(
        Setup::new(StoreKind::Embedded).await.env("UPSTREAM_ORG", "org-7").config(&settings),
    )
    .await;
    let call = || {
        site.api("GET", "/v1/events")
            .header("x-team", "red")
            .header("x_team", "red")
            .header("connection", "x-org")
    };

    let seen = site.forwarded(call()).await;

    let names = ["authorization", "x-team", "x_team", "x-org", "host"];
    assert_eq!(
        names.map(|name| seen.header(name)),
        [Some("Bearer first-token"), Some("blue"), None, Some("org-7"), Some("inner.test")]
    );
    assert_eq!(seen.headers.get_all("x-team").iter().count(), 1);
    std::fs::write(&file, "second-token").unwrap();
    until("the new token", async || {
        site.forwarded(call()).await.header("authorization") == Some("Bearer second-token")
    })
    .await;
    assert!(!site.process.output().contains("-token"));
}

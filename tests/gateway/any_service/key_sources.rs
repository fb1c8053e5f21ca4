//! Keys that arrive elsewhere than in `Authorization: Bearer`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::basics::site::{Site, assert_mentions};
use crate::edge::support::{Edge, RawOrigin};
use crate::harness::{Call, StoreKind, until};

const SETTINGS: &str = r#"
log.access = true
auth.sources = ["bearer", "basic", "header:X-API-Key", "query:api_key", "websocket"]
routes = [
    { path = "/items", scopes = "any" },
    { path = "/me", scopes = "any", keep_authorization = true },
    { path = "/login", public = true, keep_authorization = true },
    { path = "/status", public = true },
]"#;

fn basic(pair: &str) -> String {
    format!("Basic {}", STANDARD.encode(pair))
}

/// The same request, with the key in each of the sources.
fn each_way(site: &Site, path: &str, key: &str) -> Vec<Call> {
    let call = |query: &str| site.call("proxy", "GET", &format!("{path}?a=%2F{query}&b"));
    vec![
        call("").bearer(key),
        call("").header("authorization", &basic(&format!("{key}:"))),
        call("").header("authorization", &basic(&format!("{key}:x-oauth-basic"))),
        call("").header("authorization", &basic(&format!("api:{key}"))),
        call("").header("x-api-key", key).header("x_api_key", key),
        call("").header("x-api-key", key).bearer(key),
        call(&format!("&api%5Fkey={key}"))
            .header("referer", &format!("https://a.test/?api_key={key}")),
        call("").header("sec-websocket-protocol", &format!("chat, bearer, {key}")),
    ]
}

#[tokio::test]
async fn each_source_opens_a_route_and_reaches_neither_upstream_nor_log() {
    let site = Site::configured(StoreKind::Embedded, SETTINGS).await;
    let key = &site.owner.secret;

    for path in ["/items", "/me", "/login", "/status"] {
        for call in each_way(&site, path, key) {
            let seen = site.forwarded(call).await;
            assert_eq!(
                (seen.header("authorization"), &seen.target),
                (None, &format!("{path}?a=%2F&b"))
            );
            assert!(!format!("{seen:?}").contains(key), "{seen:?}");
        }
    }

    assert_eq!(site.upstream().last().header("sec-websocket-protocol"), Some("chat"));
    until("the access log", async || site.process.output().matches("duration_us").count() == 32)
        .await;
    assert!(!site.process.output().contains(&key[8..]));
}

#[tokio::test]
async fn by_default_only_bearer_counts_and_the_rest_is_the_clients_own() {
    let site = Site::start(StoreKind::Embedded).await;

    for call in each_way(&site, "/v1/events", &site.owner.secret).drain(1..5) {
        site.refused(call, 401, "unauthenticated").await;
    }
    let seen =
        site.forwarded(site.api("GET", "/v1/events?api_key=1").header("x-api-key", "2")).await;

    assert_eq!((&*seen.target, seen.header("x-api-key")), ("/v1/events?api_key=1", Some("2")));
}

#[tokio::test]
async fn two_different_keys_are_unauthenticated() {
    let site = Site::configured(StoreKind::Embedded, SETTINGS).await;
    let other = site.key_for("read_only").await.secret;

    for path in ["/items", "/me"] {
        for call in each_way(&site, path, &site.owner.secret) {
            let message =
                site.refused(call.header("x-api-key", &other), 401, "unauthenticated").await;
            assert_mentions(&message, &["two different keys"]);
        }
    }
}

#[tokio::test]
async fn a_request_with_no_key_is_told_each_way_and_asked_for_a_password() {
    let site = Site::configured(StoreKind::Embedded, SETTINGS).await;

    let reply = site.call("proxy", "GET", "/items?api_key=").header("x-api-key", "").await;

    assert_mentions(
        &reply.assert_error(401, "unauthenticated"),
        &["Bearer KEY", "X-API-Key", "?api_key="],
    );
    assert!(
        reply
            .headers
            .get_all("www-authenticate")
            .iter()
            .any(|value| value.as_bytes().starts_with(b"Basic"))
    );
}

#[tokio::test]
async fn a_route_can_keep_the_clients_own_authorization() {
    let site = Site::configured(StoreKind::Embedded, SETTINGS).await;
    let signed_in = |path| site.call("proxy", "GET", path).bearer("a.users.token");
    let keyed = |path| signed_in(path).header("x-api-key", &site.owner.secret);

    for call in [keyed("/me"), signed_in("/login")] {
        assert_eq!(
            site.forwarded(call).await.header("authorization"),
            Some("Bearer a.users.token")
        );
    }

    assert_eq!(site.forwarded(signed_in("/status")).await.header("authorization"), None);
    site.refused(keyed("/items"), 401, "unauthenticated").await;
    site.refused(signed_in("/me"), 401, "key_invalid").await;
}

#[tokio::test]
async fn authorization_as_a_header_source_takes_a_bare_key_or_any_scheme() {
    let site =
        Site::configured(StoreKind::Embedded, r#"auth.sources = "header:Authorization""#).await;

    for scheme in ["", "Token ", "Bearer "] {
        let call = site.call("proxy", "GET", "/v1/events");
        let seen = site
            .forwarded(call.header("authorization", &format!("{scheme}{}", site.owner.secret)))
            .await;
        assert_eq!(seen.header("authorization"), None);
    }
}

#[tokio::test]
async fn a_websocket_that_offered_only_its_key_is_given_a_subprotocol() {
    let origin = RawOrigin::start(async |mut socket| {
        let offered = socket.head().await?.values("sec-websocket-protocol").concat();
        let chosen = if offered.is_empty() { offered } else { format!("Sec-WebSocket-Protocol: {offered}\r\n") };
        socket.write(format!("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n{chosen}\r\n")).await;
        socket.rest().await;
        Ok(())
    })
    .await;
    let edge = Edge::start(&format!("[auth]\nsources = [\"websocket\"]\n{}", origin.table())).await;

    for (own, chosen) in [("", "bearer"), (", chat", "chat")] {
        let mut socket = edge.socket().await;
        let offer = format!("Sec-WebSocket-Protocol: bearer, {}{own}", edge.key.secret);
        socket.write(format!("GET /stream/ws HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n{offer}\r\n\r\n")).await;
        let head = socket.head().await.unwrap();
        assert_eq!((head.subject(), head.values("sec-websocket-protocol")), ("101", vec![chosen]));
    }
}

#[tokio::test]
async fn a_key_that_is_sent_clumsily_beside_a_good_one_is_removed_too() {
    let site = Site::configured(StoreKind::Embedded, SETTINGS).await;
    let key = &site.owner.secret;
    let call = |target: &str| site.call("proxy", "GET", target).header("x-api-key", key);

    for clumsy in [
        call("/login").header("authorization", &format!("Bearer Bearer {key}")),
        call("/login").header("authorization", &format!("Bearer {key}, Bearer other")),
        call("/me").header("authorization", &format!("Bearer\t{key}")),
        call("/me").header("authorization", &format!("Token token=\"{key}\"")),
        call(&format!("/items?a=1;api_key={key}")),
        call("/items").header("referer", &format!("https://a.test/?a=1&amp;api_key={key}")),
    ] {
        let seen = site.forwarded(clumsy).await;
        assert!(!format!("{seen:?}").contains(key), "{seen:?}");
    }
}

//! Behind a load balancer.

use rustix::process::Signal;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::basics::site::Site;
use crate::basics::wire::Wire;
use crate::edge::support::Protocol::{Http1, Http2};
use crate::edge::support::{Authority, Edge, Origin, Volume};
use crate::harness::{Setup, StoreKind, until};

const LINE: &str = "PROXY TCP4 192.0.2.7 10.0.0.1 51000 443\r\n";
/// From 192.0.2.7, saying that the client spoke TLS.
const BINARY: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x14\xc0\0\x02\x07\x0a\0\0\x01\xc7\x38\x01\xbb\x20\0\x05\x01\0\0\0\0";

async fn relayed_by(trusted: &str) -> Edge {
    let settings = format!("[proxy]\nproxy_protocol = true\ntrusted_proxies = [{trusted:?}]");
    Edge::of(Setup::new(StoreKind::Embedded).await.config(&settings)).await
}

#[tokio::test]
async fn a_proxy_header_names_the_client_whose_own_claims_are_then_not_believed() {
    let edge = relayed_by("127.0.0.1").await;
    let request = edge.head("GET /v1/events", "X-Forwarded-For: 198.51.100.1\r\n");

    for (header, client, scheme) in [
        (LINE.as_bytes(), "192.0.2.7", "http"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 1 2\r\n", "2001:db8::7", "http"),
        (b"PROXY UNKNOWN\r\n", "0.0.0.0", "http"),
        (BINARY, "192.0.2.7", "https"),
    ] {
        let whole = [header, request.as_bytes()].concat();
        for piece in [whole.len(), 1] {
            let mut socket = edge.socket().await;
            socket.0.get_ref().set_nodelay(true).unwrap();
            for bytes in whole.chunks(piece) {
                socket.write(bytes).await;
            }
            assert_eq!(socket.head().await.unwrap().subject(), "200");
            let seen = edge.upstream().last();
            assert_eq!(
                [seen.header("x-forwarded-for"), seen.header("x-forwarded-proto")],
                [Some(client), Some(scheme)]
            );
        }
    }
}

#[tokio::test]
async fn a_trusted_proxy_has_to_send_the_header_and_nobody_else_may() {
    let (trusting, wary) = (relayed_by("127.0.0.1").await, relayed_by("10.0.0.1").await);

    assert_eq!(trusting.open("GET /v1/events", "").await.rest().await, "");
    let mut forged = wary.socket().await;
    forged.write(LINE.to_owned() + &wary.head("GET /v1/events", "")).await;

    assert!(forged.rest().await.starts_with("HTTP/1.1 400"));
    assert_eq!(trusting.upstream().count() + wary.upstream().count(), 0);
    wary.proxy(&wary.key, "GET", "/v1/events").await.expect(200);
    until("a warning", async || trusting.process.output().contains("no valid PROXY header")).await;
}

#[tokio::test]
async fn tls_follows_the_proxy_header_with_the_certificate_that_names_the_host() {
    let (authority, origin) = (Authority::new(), Origin::plain(Http1).await);
    for (names, chosen) in
        [(["other.test", "api.test", "www.test"], 1), (["other.test", "*.api.test", "API.test"], 2)]
    {
        let (identities, volumes) =
            (names.map(|name| authority.issue(name)), names.map(|_| Volume::holding(&[])));
        let tables: String = identities
            .iter()
            .zip(&volumes)
            .map(|(one, volume)| format!("[[proxy.tls]]\n{}", one.publish(volume)))
            .collect();
        let proxy = "[proxy]\nproxy_protocol = true\ntrusted_proxies = [\"127.0.0.1\"]";
        let edge = Edge::start(&format!("{}{proxy}\n{tables}", origin.table())).await;
        let connect = async |protocol| {
            let mut stream = TcpStream::connect(edge.address("proxy")).await.unwrap();
            stream.write_all(BINARY).await.unwrap();
            edge.dialer(protocol, Some(&authority)).speak_over(stream).await.unwrap()
        };

        for protocol in [Http1, Http2] {
            let mut client = connect(protocol).await;
            assert_eq!(client.certificate, Some(identities[chosen].der()));
            client.get("/checked/a").await.expect(200);
        }
        let renewed = authority.issue("api.test");
        renewed.publish(&volumes[chosen]);
        until("the renewed certificate", async || {
            connect(Http1).await.certificate == Some(renewed.der())
        })
        .await;
    }
}

#[tokio::test]
async fn the_traffic_port_can_say_whether_it_is_ready() {
    let setup = Setup::new(StoreKind::Embedded).await.env("KEYGATE_TIMEOUTS_DRAIN_DELAY", "1h");
    let site = Site::from(setup.config("proxy.ready_path = \"/lb/ready\"")).await;

    assert_eq!(site.call("proxy", "GET", "/lb/ready").await.status, 200);
    site.refused(site.call("proxy", "GET", "/lb/ready/more"), 401, "unauthenticated").await;
    site.process.signal(Signal::TERM);

    until("the drain", async || site.call("proxy", "HEAD", "/lb/ready").await.status == 503).await;
    site.forwarded(site.api("GET", "/v1/events")).await;
}

#[tokio::test]
async fn a_trusted_proxys_request_id_is_logged_and_on_request_forwarded() {
    for (settings, is_logged, is_forwarded) in [
        ("trusted_proxies = [\"10.0.0.1\"]\nforward_request_id = true", false, false),
        ("trusted_proxies = [\"127.0.0.1\"]", true, false),
        ("trusted_proxies = [\"127.0.0.1\"]\nforward_request_id = true", true, true),
    ] {
        let site = Site::configured(
            StoreKind::Embedded,
            &format!("log.access = true\n[proxy]\n{settings}"),
        )
        .await;

        let reply = Wire::begin(&site, &site.owner, "GET /v1/events", "X-Request-Id: lb-7\r\n")
            .await
            .reply()
            .await;

        let (ours, seen) = (reply.header("x-request-id"), site.upstream().last());
        let expected = if is_forwarded { [Some("lb-7"), ours] } else { [ours, None] };
        assert_eq!([seen.header("x-request-id"), seen.header("x-keygate-request-id")], expected);
        until("the access log", async || site.process.output().contains(ours.unwrap())).await;
        assert_eq!(site.process.output().contains(r#""proxy_request_id":"lb-7""#), is_logged);
    }
}

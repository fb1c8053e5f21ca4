//! HTTP as real clients and servers speak it.

use std::process::Command;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::AsyncWriteExt;

use crate::basics::site::{Site, assert_mentions};
use crate::basics::wire::Wire;
use crate::edge::support::Protocol::Http1;
use crate::edge::support::{Edge, MIB, Origin, RawOrigin};
use crate::harness::{Process, StoreKind, free_port, until};

/// An upstream that answers each request with these bytes, and hangs up.
async fn saying(answer: String) -> RawOrigin {
    RawOrigin::start(move |mut socket| {
        let answer = answer.clone();
        async move {
            socket.head().await?;
            socket.write(answer).await;
            Ok(())
        }
    })
    .await
}

#[tokio::test]
async fn an_upstreams_failures_are_counted_by_cause_and_logged_once_in_a_while() {
    let (mute, garbled) = (saying(String::new()).await, saying("SSH-2.0\r\n\r\n".into()).await);
    let short = saying("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n1".into()).await;
    let silent = RawOrigin::start(async |mut socket| {
        socket.rest().await;
        Ok(())
    })
    .await;
    let at = |authority: &str| format!("[upstreams.default]\nurl = \"http://{authority}\"\n");
    // A label of this length is refused before any name server is asked.
    let unresolvable = at(&format!("{}.invalid", "a".repeat(70)));

    for (table, cause) in [
        (unresolvable, "resolve"),
        (at(&format!("127.0.0.1:{}", free_port())), "connect"),
        (mute.table(), "closed"),
        (garbled.table(), "invalid"),
        (short.table(), "cut_short"),
        (silent.table() + "timeout = \"50ms\"", "timeout"),
    ] {
        let edge = Edge::start(&table).await;
        for _ in 0..3 {
            let _ = edge.proxy(&edge.key, "POST", "/checked/a").try_send().await;
        }
        let series =
            format!(r#"keygate_upstream_errors_total{{cause="{cause}",upstream="default"}}"#);
        assert_eq!(
            [edge.metric(&series).await, edge.metric("keygate_upstream_errors_total").await],
            [3.0; 2],
            "{cause}"
        );
        let line = format!(r#""upstream":"default","cause":"{cause}""#);
        until("a warning", async || edge.process.output().contains(&line)).await;
        assert_eq!(edge.process.output().matches(&line).count(), 1);
    }
}

#[tokio::test]
async fn what_hyper_cannot_parse_gets_the_envelope_and_is_counted_and_logged() {
    let site = Site::configured(StoreKind::Embedded, "log.access = true").await;
    let (many, large) = ("A: 1\r\n".repeat(300), format!("A: {}\r\n", "1".repeat(70_000)));

    for (target, headers, status, code, advice) in [
        ("/v1/events?q=price>5", "", 400, "invalid_path", "%3E"),
        ("/v1/events?q=\"a\"", "", 400, "invalid_path", "%22"),
        ("/v1/events?q=a b", "", 400, "invalid_parameter", "%20"),
        ("/v1/events", "Bad Name: 1\r\n", 400, "invalid_parameter", "header"),
        (
            "/v1/events",
            "Content-Length: 1\r\nContent-Length: 2\r\n",
            400,
            "invalid_parameter",
            "content-length",
        ),
        ("/v1/events", &many, 431, "headers_too_large", "256 headers"),
        ("/v1/events", &large, 431, "headers_too_large", "65536 bytes"),
    ] {
        // As a connection's second request, so that the first's answer could be taken for its.
        let mut wire =
            Wire::begin(&site, &site.owner, "GET /v1/events", "X-Reply-Status: 400\r\n").await;
        assert_eq!(wire.reply().await.text, r#"{"ok":true}"#);
        wire.send(&format!("GET {target} HTTP/1.1\r\nHost: a\r\n{headers}\r\n")).await;

        let reply = wire.reply().await;
        assert_mentions(&reply.assert_error(status, code), &[advice]);
        wire.closed().await;
        until("the access log", async || {
            site.process.output().contains(reply.header("x-request-id").unwrap())
        })
        .await;
    }
    assert_eq!(
        site.metric(r#"keygate_requests_total{outcome="invalid_path",route="none"}"#).await,
        2.0
    );
}

#[tokio::test]
async fn requests_that_other_proxies_carry_are_carried() {
    let origin = RawOrigin::start(async |mut socket| {
        let count = socket.message().await?.0.values("a").len();
        socket.write(format!("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{count} of them")).await;
        Ok(())
    })
    .await;
    let edge = Edge::start(&origin.table()).await;

    let (_, body) =
        edge.open("GET  /checked/a ", &"A: 1\r\n".repeat(200)).await.message().await.unwrap();
    assert_eq!(body, "200 of them");
    // As `nc` does, having sent all that it has.
    for request in ["GET /checked/a", "POST /stream/a"] {
        let mut socket = edge.open(request, "Content-Length: 2\r\n").await;
        socket.write("{}").await;
        socket.0.shutdown().await.unwrap();
        assert_mentions(&socket.rest().await, &["200 OK", "0 of them"]);
    }
}

#[tokio::test]
async fn responses_that_other_proxies_carry_are_carried() {
    let cookies = "Set-Cookie: a=1\r\n".repeat(300);
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";
    let origin = saying(format!("{hints}HTTP/1.1 200\r\n{cookies}Spaced : 1\r\nFolded: a\r\n b\r\nContent-Length: 2\r\n\r\n{{}}")).await;
    let edge = Edge::start(&origin.table()).await;

    let (head, body) = edge.open("GET /checked/a", "").await.message().await.unwrap();

    assert_eq!((head.subject(), head.values("set-cookie").len(), &*body), ("200", 300, "{}"));
    assert!(
        head.0.contains(&"spaced: 1".to_owned()) && head.0.contains(&"folded: a b".to_owned()),
        "{head:?}"
    );
}

#[tokio::test]
async fn an_upstreams_refusal_of_an_upload_that_it_does_not_read_reaches_the_client() {
    let origin = saying(
        "HTTP/1.1 413 Too Large\r\nContent-Length: 4\r\nConnection: close\r\n\r\nless".into(),
    )
    .await;
    let edge = Edge::start(&origin.table()).await;
    let upload = format!("\"{}\"", "a".repeat(3 * MIB));

    for path in ["/stream/a", "/checked/a"].repeat(15) {
        let mut socket = edge
            .open(&format!("POST {path}"), &format!("Content-Length: {}\r\n", upload.len()))
            .await;
        let _ = socket.0.write_all(upload.as_bytes()).await;
        let (head, body) = socket.message().await.unwrap();
        assert_eq!((head.subject(), &*body), ("413", "less"), "{path}");
    }
}

#[tokio::test]
async fn a_certificate_from_plain_openssl_is_accepted_as_that_exact_certificate() {
    let folder = tempfile::tempdir().unwrap();
    let make = async |name: &str, more: &[&str]| {
        let [cert, key] = ["crt", "key"].map(|kind| folder.path().join(format!("{name}.{kind}")));
        let mut openssl = Command::new("openssl");
        openssl.args([
            "req",
            "-x509",
            "-nodes",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
        ]);
        openssl
            .args(["-subj", "/CN=localhost"])
            .args(more)
            .arg("-out")
            .arg(&cert)
            .arg("-keyout")
            .arg(&key);
        assert_eq!(Process::run(&mut openssl).await.0, Some(0));
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let tls = rustls::ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions();
        let chain = vec![CertificateDer::from_pem_file(&cert).unwrap()];
        let tls = tls
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_file(key).unwrap());
        (cert, Origin::secure(Http1, tls.unwrap()).await)
    };
    let (plain, twin) = (make("plain", &[]).await, make("twin", &[]).await);
    let named = make("named", &["-addext", "subjectAltName=DNS:inner.test"]).await;

    for (origin, ca, name, status) in [
        (&plain.1, &plain.0, "localhost", 200),
        (&twin.1, &plain.0, "localhost", 502),
        (&named.1, &named.0, "inner.test", 200),
        (&named.1, &named.0, "other.test", 502),
    ] {
        let edge =
            Edge::start(&format!("{}ca = {ca:?}\nserver_name = {name:?}", origin.table())).await;
        assert_eq!(
            edge.proxy(&edge.key, "GET", "/checked/a").await.status,
            status,
            "{ca:?} as {name}"
        );
    }
}

//! Stopping without losing a request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::Signal;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::streams::{EVENTS, assert_carries, assert_flows, subscribe, websocket};
use super::support::Protocol::{self, Http1, Http2};
use super::support::{Dialer, Edge, Origin, feed, full, reply, to_end};
use crate::harness::{Process, StoreKind, free_port, keygate, on_both_stores, until};

on_both_stores!(usage_is_flushed_before_exit);

/// No timeout comes to the rescue of a drain that waits for the wrong thing.
const PATIENT: &str = "[timeouts]\ndrain = \"1h\"\nheader = \"1h\"\nidle = \"1h\"";

async fn start(origin: &Origin, drain_delay: &str) -> Edge {
    let setup = Edge::setup(StoreKind::Embedded, &(origin.table() + PATIENT)).await;
    Edge::of(setup.env("KEYGATE_TIMEOUTS_DRAIN_DELAY", drain_delay)).await
}

async fn terminate(edge: &Edge) {
    edge.process.signal(Signal::TERM);
    let refuses = async || TcpStream::connect(edge.address("proxy")).await.is_err();
    until("the listener to close", refuses).await;
}

#[tokio::test]
async fn sigterm_is_unready_at_once_and_keeps_serving_for_the_delay() {
    let origin = Origin::plain(Http1).await;
    let edge = start(&origin, "1h").await;
    let mut early = edge.client(Http1).await;
    early.get("/checked/a").await.expect(200);

    edge.process.signal(Signal::TERM);

    until("unreadiness", async || edge.ops("/readyz").await.status == 503).await;
    edge.ops("/healthz").await.expect(200);
    let last = early.get("/checked/a").await;
    assert_eq!((last.status, last.header("connection")), (200, Some("close")));
    for protocol in Protocol::BOTH {
        edge.client(protocol).await.get("/checked/a").await.expect(200);
    }
}

#[tokio::test]
async fn drain_command_sends_every_client_away_and_keeps_serving() {
    let origin = Origin::plain(Http1).await;
    let edge = start(&origin, "0s").await;
    let mut idle = [edge.client(Http1).await, edge.client(Http2).await];
    for client in &mut idle {
        client.get("/checked/a").await.expect(200);
    }
    let (feed, mut events) = subscribe(&mut edge.client(Http2).await, &origin, EVENTS).await;

    let mut drain = keygate();
    drain.args(["drain", "--ops-listen", &edge.address("ops").to_string()]);
    let (code, output) = Process::run(drain.env("KEYGATE_CONFIG", "a-file-that-is-gone")).await;

    assert_eq!(code, Some(0), "{output}");
    assert_eq!(edge.ops("/readyz").await.status, 503);
    for client in &mut idle {
        client.closed().await;
    }
    for protocol in Protocol::BOTH {
        let mut late = edge.client(protocol).await;
        late.get("/checked/a").await.expect(200);
        late.closed().await;
    }
    assert_flows(&feed, &mut events).await;
}

#[tokio::test]
async fn neither_the_ops_listener_nor_a_command_for_another_gateway_drains_this_one() {
    let edge = start(&Origin::plain(Http1).await, "0s").await;

    assert_eq!(edge.call("ops", "POST", "/drain").await.status, 404);
    let other = format!("127.0.0.1:{}", free_port());
    let (code, output) = Process::run(keygate().args(["drain", "--ops-listen", &other])).await;

    assert!(code == Some(1) && output.contains(&other), "{output}");
    assert_eq!(edge.ops("/readyz").await.status, 200);
}

#[tokio::test]
async fn sigint_skips_the_delay() {
    let mut edge = start(&Origin::plain(Http1).await, "1h").await;

    edge.process.signal(Signal::INT);

    assert!(edge.process.wait().await.success());
}

#[tokio::test]
async fn requests_at_every_stage_finish_after_the_listener_closes() {
    for protocol in Protocol::BOTH {
        let origin = Origin::plain(protocol).await;
        let mut edge = start(&origin, "0s").await;
        let (mut uploader, (upload, body)) = (edge.client(protocol).await, feed());
        let uploading = uploader.begin(uploader.request("POST", "/checked/a"), body).await;
        upload.send("[1,").await;
        edge.await_above("keygate_buffered_bytes", 0.0).await;
        let (download, mut file) =
            subscribe(&mut edge.client(protocol).await, &origin, "text/csv").await;
        let mut waiter = edge.client(protocol).await;
        let waiting = waiter.begin(waiter.request("POST", "/checked/held"), full("{}")).await;
        let exchange = origin.held().await;

        terminate(&edge).await;

        upload.send("2]").await;
        drop(upload);
        assert_eq!(reply(uploading).await.unwrap().expect(200)["body"], "[1,2]");
        exchange.answer.with(201, "{}");
        reply(waiting).await.unwrap().expect(201);
        assert_flows(&download, &mut file).await;
        drop(download);
        to_end(file).await.unwrap();
        assert!(edge.process.wait().await.success());
    }
}

#[tokio::test]
async fn under_load_every_request_that_reached_the_upstream_is_answered() {
    let origin = Arc::new(Origin::plain(Http1).await);
    let mut edge = start(&origin, "300ms").await;
    let (received, mut upstream) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
    let count = received.clone();
    upstream.spawn(async move {
        loop {
            let exchange = origin.held().await;
            count.fetch_add(1, Relaxed);
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            exchange.answer.with(200, "{}");
        }
    });
    let dialers = [Http1, Http2].repeat(8).into_iter().map(|front| edge.dialer(front, None));
    let callers: JoinSet<_> = dialers.map(call_until_refused).collect();
    until("steady load", async || received.load(Relaxed) > 200).await;

    edge.stop().await;

    let answered: usize = callers.join_all().await.into_iter().sum();
    assert_eq!(answered, received.load(Relaxed));
}

async fn call_until_refused(dialer: Dialer) -> usize {
    let mut answered = 0;
    while let Ok(mut client) = dialer.try_connect().await {
        while let Ok(reply) =
            client.try_call(client.request("POST", "/checked/held"), full("{}")).await
        {
            reply.expect(200);
            answered += 1;
        }
    }
    answered
}

#[tokio::test]
async fn silent_and_idle_connections_do_not_hold_up_the_drain() {
    let origin = Origin::plain(Http1).await;
    let mut edge = start(&origin, "0s").await;
    let mut silent = edge.socket().await;
    let mut idle = [edge.client(Http1).await, edge.client(Http2).await];
    for client in &mut idle {
        client.get("/checked/a").await.expect(200);
    }

    edge.stop().await;

    assert_eq!(silent.rest().await, "");
}

#[tokio::test]
async fn endless_stream_is_cut_at_the_drain_timeout() {
    let origin = Origin::plain(Http1).await;
    let mut edge = Edge::start(&(origin.table() + "[timeouts]\ndrain = \"500ms\"")).await;
    let (feed, _events) = subscribe(&mut edge.client(Http1).await, &origin, EVENTS).await;

    edge.stop().await;

    feed.abandoned().await;
}

#[tokio::test]
async fn websocket_may_finish_during_the_drain() {
    let (mut edge, mut client, mut server) = websocket(PATIENT).await;

    terminate(&edge).await;

    assert_carries(&mut client, &mut server).await;
    assert_carries(&mut server, &mut client).await;
    drop((client, server));
    assert!(edge.process.wait().await.success());
}

async fn usage_is_flushed_before_exit(store: StoreKind) {
    let origin = Origin::plain(Http1).await;
    let settings = format!("{}{PATIENT}\n[usage]\nflush_interval = \"1h\"", origin.table());
    let mut edge = Edge::of(Edge::setup(store, &settings).await).await;
    let mut client = edge.client(Http1).await;
    client.get("/checked/a").await.expect(200);
    let pending = client.begin(client.request("GET", "/checked/held"), full("")).await;
    let exchange = origin.held().await;

    terminate(&edge).await;
    exchange.answer.with(500, "{}");
    reply(pending).await.unwrap().expect(500);
    assert!(edge.process.wait().await.success());

    edge.restart().await;
    let usage = edge.admin(&edge.tenant.admin, "GET", &(edge.key.path() + "/usage")).await;
    assert_eq!(usage.expect(200)["totals"], serde_json::json!({"requests": 2, "errors": 1}));
}

#[tokio::test]
async fn lease_is_returned_so_that_a_revoke_need_not_wait_for_it() {
    let origin = Origin::plain(Http1).await;
    // Longer than a test's patience.
    let settings = origin.table() + "[store]\nlease = \"5 minutes\"";
    let edge = Edge::of(Edge::setup(StoreKind::Redis, &settings).await).await;
    let mut leaving = edge.setup.clone().start().await;
    leaving.proxy(&edge.key, "GET", "/checked/a").await.expect(200);

    leaving.stop().await;

    assert_eq!(edge.revoke(&edge.tenant.admin, &edge.key).await["status"], "revoked");
}

//! Idle HTTP/1.1 connections, which give up their buffers.

use std::sync::{Arc, Mutex};

use super::support::{Edge, MIB, RawOrigin, Socket};
use crate::harness::StoreKind;

/// More than a worker lets keep their buffers.
const CROWD: usize = 200;
const LARGE: usize = 4 * MIB;

/// Any further connection rests as soon as it is idle.
struct Crowded {
    edge: Edge,
    crowd: Vec<Socket>,
    /// Each request's target and body.
    seen: Arc<Mutex<Vec<String>>>,
    _origin: RawOrigin,
}

impl Crowded {
    async fn start(settings: &str) -> Self {
        let seen = Arc::<Mutex<Vec<String>>>::default();
        let record = seen.clone();
        let origin = RawOrigin::start(move |mut socket| {
            let record = record.clone();
            async move {
                loop {
                    let (head, body) = socket.message().await?;
                    let length = if head.subject().ends_with("large") { LARGE } else { 2 };
                    record.lock().unwrap().push(format!("{}{body}", head.subject()));
                    let body = "x".repeat(length);
                    socket
                        .write(format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{body}"))
                        .await;
                }
            }
        })
        .await;
        let setup = Edge::setup(StoreKind::Embedded, &origin.table()).await.config(settings);
        let edge = Edge::of(setup.env("KEYGATE_WORKERS", "1")).await;
        let mut site = Self { edge, crowd: Vec::new(), seen, _origin: origin };
        site.grow(CROWD).await;
        site.seen();
        site
    }

    async fn grow(&mut self, connections: usize) {
        for _ in 0..connections {
            let mut socket = self.rested().await;
            socket.write(self.edge.head("GET /stream/first", "")).await;
            assert_eq!(status(&mut socket).await, "200");
            self.crowd.push(socket);
        }
    }

    async fn rested(&self) -> Socket {
        let mut socket = self.edge.open("GET /stream/first", "").await;
        assert_eq!(status(&mut socket).await, "200");
        socket
    }

    fn seen(&self) -> Vec<String> {
        let mut seen = std::mem::take(&mut *self.seen.lock().unwrap());
        seen.retain(|target| target != "/stream/first");
        seen
    }
}

async fn status(socket: &mut Socket) -> String {
    socket.message().await.unwrap().0.subject().to_owned()
}

#[tokio::test]
async fn an_idle_connection_holds_under_3_kib_and_serves_again() {
    const MORE: usize = 3000;
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let mut site = Crowded::start("").await;
    let before = site.edge.process.memory("RssAnon");

    site.grow(MORE).await;

    let each = site.edge.process.memory("RssAnon").saturating_sub(before) / MORE;
    assert!(each < 3 << 10, "{each} bytes each");
    for socket in site.crowd.iter_mut().step_by(50) {
        socket.write(site.edge.head("GET /stream/again", "")).await;
        assert_eq!(status(socket).await, "200");
    }
}

#[tokio::test]
async fn a_request_that_began_to_arrive_before_the_last_answer_is_served_whole() {
    let site = Crowded::start("").await;
    let next = site.edge.head("PUT /stream/next", "Content-Length: 4\r\n") + "body";
    for cut in [1, 20, next.len() - 5, next.len() - 2] {
        let mut socket = site.edge.socket().await;
        socket.write(site.edge.head("GET /stream/first", "") + &next[..cut]).await;
        assert_eq!(status(&mut socket).await, "200");

        socket.write(&next[cut..]).await;

        assert_eq!(status(&mut socket).await, "200");
        assert_eq!(site.seen(), ["/stream/nextbody"]);
    }
}

#[tokio::test]
async fn the_late_body_of_a_refused_request_is_never_read_as_a_request() {
    let site = Crowded::start("").await;
    let body = site.edge.head("GET /stream/smuggled", "");
    let mut socket =
        site.edge.open("POST /nowhere", &format!("Content-Length: {}\r\n", body.len())).await;
    assert_eq!(status(&mut socket).await, "404");

    socket.write(body + &site.edge.head("GET /stream/next", "")).await;

    assert_eq!(status(&mut socket).await, "200");
    assert_eq!(site.seen(), ["/stream/next"]);
}

#[tokio::test]
async fn a_rested_connection_gets_large_answers_whole_and_is_told_of_a_malformed_head() {
    let site = Crowded::start("").await;
    let mut socket = site.rested().await;

    for _ in 0..2 {
        socket.write(site.edge.head("GET /stream/large", "")).await;
        assert_eq!(socket.message().await.unwrap().1.len(), LARGE);
    }
    socket.write("GET /a b c\r\n\r\n").await;

    assert!(socket.rest().await.contains("invalid_parameter"));
}

#[tokio::test]
async fn a_head_with_many_headers_is_served_once_in_its_turn() {
    let site = Crowded::start("").await;
    let headers: String = (0..200).map(|n| format!("X-{n}: 1\r\n")).collect();
    let many = site.edge.head("PUT /stream/many", &(headers + "Content-Length: 4\r\n")) + "body";
    let mut socket = site.rested().await;

    socket
        .write(
            [site.edge.head("GET /stream/a", ""), many, site.edge.head("GET /stream/b", "")]
                .concat(),
        )
        .await;

    for _ in 0..3 {
        assert_eq!(status(&mut socket).await, "200");
    }
    assert_eq!(site.seen(), ["/stream/a", "/stream/manybody", "/stream/b"]);
}

#[tokio::test]
async fn what_follows_a_refused_head_is_never_read_as_a_request() {
    let site = Crowded::start("").await;
    let mut socket = site.rested().await;
    let outer = site.edge.head("POST /stream/a", &format!("Content-Length: {}\r\n", u64::MAX));

    socket.write(outer + &site.edge.head("GET /stream/smuggled", "")).await;

    assert_eq!(status(&mut socket).await, "431");
    assert_eq!((socket.rest().await, site.seen()), (String::new(), Vec::new()));
}

#[tokio::test]
async fn a_rested_connection_still_times_out() {
    let site = Crowded::start("[timeouts]\nidle = \"3s\"\nheader = \"1s\"").await;
    let (mut silent, mut slow) = (site.rested().await, site.rested().await);

    slow.write("GET /str").await;

    assert_eq!([slow.rest().await, silent.rest().await], ["", ""]);
}

#[tokio::test]
async fn a_client_that_asks_to_close_gets_all_of_its_answer_first() {
    let site = Crowded::start("").await;
    for (target, length) in [("GET /stream/small", 2), ("GET /stream/large", LARGE)] {
        // Some clients go on to send what they had queued.
        for more in [0, 30_000] {
            let mut socket = site.edge.socket().await;
            socket.write(site.edge.head(target, "Connection: close\r\n") + &"x".repeat(more)).await;

            assert_eq!(socket.message().await.unwrap().1.len(), length);
            assert_eq!(socket.rest().await, "");
        }
    }
}

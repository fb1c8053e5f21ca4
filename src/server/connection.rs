//! One client connection, from its first byte to its last.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, CONNECTION_WINDOW, STREAM_WINDOW};
use super::drain::{Drain, Ticket};
use super::handler::{Handler, Peer, address_header};
use super::malformed::{self, MOST_HEADERS};
use super::meter::Meter;
use super::proxy_protocol::{self, Relayed};
use super::request::{Open, Session, Streams};
use super::socket::{Socket, Stream};
use super::tab::Tab;
use super::wire::Wire;
use crate::config::Live;
use crate::shares::{Budget, Party, Task};
use crate::telemetry::{Throttle, request_id};

const SEND_BUFFER: usize = 64 << 10;
/// In a drain, how long a connection has to say its first word.
const FIRST_WORD: Duration = Duration::from_secs(1);
/// To read why its request was malformed.
const LAST_WORD: Duration = Duration::from_secs(2);

pub(super) struct Accepted<H> {
    pub stream: std::net::TcpStream,
    pub address: IpAddr,
    pub task: Arc<Task>,
    pub tab: Arc<Tab>,
    pub memory: Arc<Budget>,
    pub tls: Option<TlsAcceptor>,
    pub handler: Arc<H>,
    /// Whether it starts with a PROXY header.
    pub is_relayed: bool,
    pub config: Live,
    pub drain: Arc<Drain>,
    /// Held until the connection has had its first look.
    pub unseen: Option<OwnedSemaphorePermit>,
    pub ticket: Ticket,
}

impl<H: Handler> Accepted<H> {
    pub async fn serve(self) {
        let Self {
            stream,
            address,
            task,
            tab,
            memory,
            tls,
            handler,
            is_relayed,
            config,
            drain,
            unseen,
            ticket,
        } = self;
        drop(unseen);
        let (limits, timeouts) = {
            let config = config.load();
            (config.limits, config.timeouts)
        };
        let (accepted, is_tls) = (Instant::now(), tls.is_some());
        let patience = if is_tls { timeouts.tls_handshake } else { timeouts.header };
        // Boxed, like the connections below, so that a task is only as large as its present stage.
        let greeted = Box::pin(async {
            tokio::select! {
                greeted = timeout(patience, greet(stream, is_relayed, tls, &tab)) => greeted.ok().flatten(),
                () = async { drain.closing.cancelled().await; sleep(FIRST_WORD).await } => None,
            }
        });
        let Some((stream, is_http2, relayed)) = greeted.await else { return };

        let activity = Arc::new(Activity::new(
            task,
            timeouts,
            limits.headers,
            is_http2,
            if is_tls { Instant::now() } else { accepted },
        ));
        let meter = Meter::new(tab.clone(), memory.clone(), is_tls, is_http2);
        let socket = TokioIo::new(Socket::new(stream, activity.clone(), meter, ticket));
        let address = relayed.client.unwrap_or(address);
        let peer =
            Peer { address, header: address_header(address), is_tls: is_tls || relayed.is_tls };
        let streams = Streams::default();
        let session = Arc::new(Session {
            handler,
            peer,
            activity: activity.clone(),
            drain: drain.clone(),
            tab,
            memory,
            streams: streams.clone(),
        });
        let service = service_fn({
            let session = session.clone();
            move |request| Open::new(session.clone(), &request).answer(request)
        });
        if is_http2 {
            let connection = http2::Builder::new(streams)
                .max_concurrent_streams(limits.http2_streams)
                .max_header_list_size(limits.headers as u32)
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .max_send_buf_size(SEND_BUFFER)
                .serve_connection(socket, service);
            supervise(Box::pin(connection).as_mut(), &activity, &drain, |connection| {
                connection.graceful_shutdown()
            })
            .await;
        } else {
            let connection = http1::Builder::new()
                .max_buf_size(limits.headers)
                .max_header_size(limits.headers)
                .max_headers(MOST_HEADERS)
                .allow_multiple_spaces_in_request_line_delimiters(true)
                .header_read_timeout(None)
                .serve_connection(socket, service);
            let mut connection = Box::new(connection.with_upgrades());
            // HTTP/1.1 has no way to warn an idle client, so it is given a last call instead.
            let end = supervise(Pin::new(&mut *connection), &activity, &drain, |_| {}).await;
            if let Some(Err(error)) = end
                && let Some(socket) = connection.into_parts().map(|parts| parts.io.into_inner())
                && let Some(status) = socket.withheld
            {
                let (config, id) = (config.load_full(), request_id());
                let refusal = malformed::refusal(status, &error, &config);
                session.handler.note_malformed(refusal.code(), &id, &session.peer);
                let response = malformed::last_response(refusal, &id, &config);
                let _ = Box::pin(timeout(LAST_WORD, socket.answer(&response))).await;
            }
        }
        activity.detach();
    }
}

/// Gives the stream, and whether it speaks HTTP/2. No buffer is spent on a client that says nothing.
async fn greet(
    stream: std::net::TcpStream,
    is_relayed: bool,
    tls: Option<TlsAcceptor>,
    tab: &Tab,
) -> Option<(Stream, bool, Relayed)> {
    const PREFACE: &[u8; 4] = b"PRI ";
    let mut stream = TcpStream::from_std(stream).ok()?;
    let relayed = if is_relayed { relayed(&mut stream).await? } else { Relayed::default() };
    if let Some(client) = relayed.client {
        tab.belongs_to(Party::Stranger(client));
    }
    let mut start = [0; PREFACE.len()];
    loop {
        let length = stream.peek(&mut start).await.ok().filter(|length| *length > 0)?;
        if length == PREFACE.len() || !PREFACE.starts_with(&start[..length]) {
            break;
        }
        sleep(Duration::from_millis(20)).await;
    }
    let stream = Wire::new(stream);
    let Some(tls) = tls else { return Some((Stream::Left(stream), start == *PREFACE, relayed)) };
    let stream = Box::pin(tls.accept(stream)).await.ok()?;
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    Some((Stream::Right(Box::new(stream)), is_http2, relayed))
}

/// The header is never optional: a client behind a balancer that sent none could write its own.
async fn relayed(stream: &mut TcpStream) -> Option<Relayed> {
    static WARNINGS: Throttle = Throttle::new();
    let relayed = proxy_protocol::read(stream).await.ok()?;
    if relayed.is_none() && WARNINGS.allows().is_some() {
        let peer = stream.peer_addr().ok()?.ip();
        tracing::warn!(%peer, "proxy.proxy_protocol is on, and a trusted proxy sent no valid PROXY header");
    }
    relayed
}

/// Drives a connection until it ends, or with `None`, runs out of time.
async fn supervise<C: Future>(
    mut connection: Pin<&mut C>,
    activity: &Activity,
    drain: &Drain,
    say_goodbye: impl Fn(Pin<&mut C>),
) -> Option<C::Output> {
    let mut timer = pin!(sleep_until(Instant::now().into()));
    let mut closed = pin!(drain.dismissal());
    let mut closing = None;
    let mut is_armed = false;
    poll_fn(|cx| {
        loop {
            if let Poll::Ready(end) = connection.as_mut().poll(cx) {
                return Poll::Ready(Some(end));
            }
            activity.note_waiting();
            // The task's waker never changes, so the timer and the drain need it only once.
            let is_drained =
                closing.is_none() && drain.is_dismissed() && closed.as_mut().poll(cx).is_ready();
            if is_armed && !is_drained && !timer.is_elapsed() {
                return Poll::Pending;
            }
            let now = Instant::now();
            let next = activity.next_check(now, closing);
            let has_idled_out = next.is_none() && activity.is_http2 && activity.is_idle();
            if closing.is_none()
                && (is_drained || has_idled_out || closed.as_mut().poll(cx).is_ready())
            {
                (closing, is_armed) = (Some(now), false);
                say_goodbye(connection.as_mut());
                continue;
            }
            let Some(next) = next else { return Poll::Ready(None) };
            timer.as_mut().reset(next.into());
            is_armed = pin!(tokio::task::unconstrained(timer.as_mut())).poll(cx).is_pending();
            if is_armed {
                return Poll::Pending;
            }
        }
    })
    .await
}

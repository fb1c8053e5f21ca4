//! One client connection, from its first byte to its last.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{sleep, sleep_until, timeout};

use super::activity::{Activity, CONNECTION_WINDOW, STREAM_WINDOW};
use super::drain::{Drain, Ticket};
use super::greeting::{Greeting, greet};
use super::handler::{Handler, Peer, address_header};
use super::http1;
use super::meter::Meter;
use super::post::Post;
use super::request::{Open, Session, Streams};
use super::socket::Socket;
use crate::shares::Task;

const SEND_BUFFER: usize = 64 << 10;
/// In a drain, how long a connection has to say its first word.
const FIRST_WORD: Duration = Duration::from_secs(1);

pub(super) struct Accepted<H> {
    pub stream: std::net::TcpStream,
    pub address: IpAddr,
    pub task: Arc<Task>,
    pub post: Arc<Post<H>>,
    /// Whether it starts with a PROXY header.
    pub is_relayed: bool,
    /// Held until the connection has had its first look.
    pub unseen: Option<OwnedSemaphorePermit>,
    pub ticket: Ticket,
}

impl<H: Handler> Accepted<H> {
    /// Each stage is boxed, so that a task is only as large as its present one.
    pub async fn serve(self: Box<Self>) {
        let Some((socket, session)) = Box::pin(self.open()).await else { return };
        let (activity, drain) = (&session.activity, &session.post.drain);
        if activity.is_http2 {
            Box::pin(serve_http2(socket, &session)).await;
        } else {
            // HTTP/1.1 has no way to warn an idle client, so it is given a last call instead.
            supervise(pin!(http1::serve(socket, &session)), activity, drain, |_| {}).await;
        }
        activity.detach();
    }

    async fn open(self: Box<Self>) -> Option<(Box<Socket>, Arc<Session<H>>)> {
        let Self { stream, address, task, post, is_relayed, unseen, ticket } = *self;
        drop(unseen);
        let (longest_head, timeouts) = {
            let config = post.config.load();
            (config.limits.headers, config.timeouts)
        };
        let (accepted, is_tls, tab) = (Instant::now(), post.tls.is_some(), ticket.tab.clone());
        let patience = if is_tls { timeouts.tls_handshake } else { timeouts.header };
        let Greeting { stream, unread, is_http2, relayed } = tokio::select! {
            biased;
            greeting = timeout(patience, greet(stream, is_relayed, post.tls.as_ref(), &tab)) => greeting.ok()??,
            () = async { post.drain.closing.cancelled().await; sleep(FIRST_WORD).await } => return None,
        };

        let since = if is_tls { Instant::now() } else { accepted };
        let activity = Arc::new(Activity::new(task, timeouts, longest_head, is_http2, since));
        let meter = Meter::new(tab.clone(), post.memory.clone(), is_tls, is_http2);
        let socket = Socket::new(stream, activity.clone(), meter, ticket).with_unread(unread);
        let address = relayed.client.unwrap_or(address);
        let peer =
            Peer { address, header: address_header(address), is_tls: is_tls || relayed.is_tls };
        let streams = is_http2.then(Streams::default);
        Some((socket, Arc::new(Session { post, peer, activity, tab, streams })))
    }
}

async fn serve_http2<H: Handler>(socket: Box<Socket>, session: &Arc<Session<H>>) {
    let service = service_fn(|request| Open::new(session.clone(), &request).answer(request));
    let connection = http2::Builder::new(session.streams.clone().unwrap_or_default())
        .max_concurrent_streams(session.post.config.load().limits.http2_streams)
        .max_header_list_size(session.activity.longest_head as u32)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(SEND_BUFFER)
        .serve_connection(TokioIo::new(socket), service);
    supervise(pin!(connection), &session.activity, &session.post.drain, |connection| {
        connection.graceful_shutdown()
    })
    .await;
}

/// Drives a connection until it ends, or runs out of time.
async fn supervise<C: Future>(
    mut connection: Pin<&mut C>,
    activity: &Activity,
    drain: &Drain,
    say_goodbye: impl Fn(Pin<&mut C>),
) {
    let mut timer = pin!(sleep_until(Instant::now().into()));
    let mut closed = pin!(drain.dismissal());
    let mut closing = None;
    let mut is_armed = false;
    poll_fn(|cx| {
        loop {
            if connection.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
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
            let Some(next) = next else { return Poll::Ready(()) };
            timer.as_mut().reset(next.into());
            is_armed = pin!(tokio::task::unconstrained(timer.as_mut())).poll(cx).is_pending();
            if is_armed {
                return Poll::Pending;
            }
        }
    })
    .await
}

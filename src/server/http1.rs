//! Serving HTTP/1.1. An idle connection gives up hyper's buffers, and rests as a bare socket.
//!
//! Only hyper knows that it has read the whole of the last request. Its timeout for a head runs just
//! then, so [`Bedtime`] stands in for that timer, and ends hyper's wait when the connection may rest.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use hyper::rt::{Sleep, Timer};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::activity::Activity;
use super::handler::Handler;
use super::malformed::{self, MOST_HEADERS};
use super::request::{Open, Session};
use super::socket::Socket;
use crate::telemetry::request_id;

/// To read why its request was malformed.
const LAST_WORD: Duration = Duration::from_secs(2);

pub(super) async fn serve<H: Handler>(mut socket: Box<Socket>, session: &Arc<Session<H>>) {
    loop {
        let service = service_fn(|request| Open::new(session.clone(), &request).answer(request));
        let mut connection = Box::new(
            builder(&session.activity)
                .serve_connection(TokioIo::new(socket), service)
                .with_upgrades(),
        );
        let Err(error) = (&mut *connection).await else { return };
        socket = match connection.into_parts() {
            Some(parts) => parts.io.into_inner().with_unread(parts.read_buf.to_vec()),
            None => return,
        };
        if !session.activity.begin_rest() {
            return Box::pin(explain(error, socket, session)).await;
        }
        if !socket.rest().await.unwrap_or(false) {
            return drop(socket.shutdown().await);
        }
    }
}

fn builder(activity: &Arc<Activity>) -> Builder {
    let mut builder = Builder::new();
    builder
        .max_buf_size(activity.longest_head)
        .max_header_size(activity.longest_head)
        .max_headers(MOST_HEADERS)
        .allow_multiple_spaces_in_request_line_delimiters(true)
        .timer(Bedtime(activity.clone(), Instant::now()))
        .header_read_timeout(Duration::ZERO);
    builder
}

/// Says why a head was refused, if one was.
async fn explain<H: Handler>(error: hyper::Error, socket: Box<Socket>, session: &Session<H>) {
    let Some(status) = socket.withheld else { return };
    let (config, id) = (session.post.config.load_full(), request_id());
    let refusal = malformed::refusal(status, &error, &config);
    session.post.handler.note_malformed(refusal.code(), &id, &session.peer);
    let response = malformed::last_response(refusal, &id, &config);
    let _ = timeout(LAST_WORD, socket.answer(&response)).await;
}

/// Its clock stands still. It needs no waker, since the connection's own timer polls it often enough.
#[derive(Clone)]
struct Bedtime(Arc<Activity>, Instant);

impl Timer for Bedtime {
    fn sleep(&self, _: Duration) -> Pin<Box<dyn Sleep>> {
        Box::pin(self.clone())
    }

    fn sleep_until(&self, _: Instant) -> Pin<Box<dyn Sleep>> {
        Box::pin(self.clone())
    }

    fn now(&self) -> Instant {
        self.1
    }

    fn reset(&self, _: &mut Pin<Box<dyn Sleep>>, _: Instant) {}
}

impl Sleep for Bedtime {}

impl Future for Bedtime {
    type Output = ();

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<()> {
        if self.0.should_rest() { Poll::Ready(()) } else { Poll::Pending }
    }
}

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
    let mut has_many_headers = false;
    loop {
        let service = service_fn(|request| Open::new(session.clone(), &request).answer(request));
        let mut connection = Box::new(
            builder(&session.activity, has_many_headers)
                .serve_connection(TokioIo::new(socket), service)
                .with_upgrades(),
        );
        let Err(error) = (&mut *connection).await else { return };
        socket = match connection.into_parts() {
            Some(parts) => parts.io.into_inner().with_unread(parts.read_buf.to_vec()),
            None => return,
        };
        if !has_many_headers && socket.withheld.take_if(|status| status == b"431").is_some() {
            has_many_headers = true;
        } else if !error.is_timeout() {
            return Box::pin(explain(error, socket, session)).await;
        } else if socket.rest().await.is_err() {
            return;
        }
    }
}

/// Room for more headers than hyper's default costs two allocations a request. So a connection gets
/// it only once a head has needed it, and that head is read again.
fn builder(activity: &Arc<Activity>, has_many_headers: bool) -> Builder {
    let mut builder = Builder::new();
    if has_many_headers {
        builder.max_headers(MOST_HEADERS);
    }
    builder
        .max_buf_size(activity.longest_head)
        .max_header_size(activity.longest_head)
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

//! One request on a connection, from its head until its response's body is dropped.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

use super::activity::Activity;
use super::handler::{BoxError, Handler, Peer};
use super::meter::stream_charge;
use super::pieces::charged;
use super::post::Post;
use super::tab::Tab;
use crate::shares::{Party, Task};

/// What h2 queues of a response is at most its send buffer and one frame more.
const MOST_QUEUED: usize = 192 << 10;

/// A stream that has no room can still say so.
const ENVELOPE: usize = 1 << 10;

pub(super) struct Session<H> {
    pub post: Arc<Post<H>>,
    pub peer: Peer,
    pub activity: Arc<Activity>,
    pub tab: Arc<Tab>,
    /// Only in HTTP/2.
    pub streams: Option<Streams>,
}

/// Runs each HTTP/2 stream as a task that can be cut by itself. hyper calls the service, which
/// leaves the task here, and at once spawns what that returned.
#[derive(Clone, Default)]
pub(super) struct Streams(Arc<Mutex<Option<Arc<Task>>>>);

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        tokio::spawn(self.0.lock().take().unwrap_or_else(Task::connection).run(stream));
    }
}

pub(super) struct Open<H> {
    session: Arc<Session<H>>,
    has_body: bool,
    unread_since: Option<Instant>,
    /// Only in HTTP/2, and where memory has a limit.
    stream: Option<Stream>,
}

struct Stream {
    /// `None` if there was no room.
    tab: Option<Arc<Tab>>,
    head: usize,
    sent: usize,
}

impl<H> Open<H> {
    fn set_unread(&mut self, is_unread: bool) {
        if self.session.activity.is_http2 && self.unread_since.is_some() != is_unread {
            let old = std::mem::replace(&mut self.unread_since, is_unread.then(Instant::now));
            self.session.activity.set_unread(old, self.unread_since);
        }
    }
}

impl<H: Handler> Open<H> {
    pub fn new(session: Arc<Session<H>>, request: &Request<Incoming>) -> Self {
        let (activity, has_body) = (&session.activity, !request.body().is_end_stream());
        let is_last = |value: &HeaderValue| value.as_bytes().eq_ignore_ascii_case(b"close");
        activity.request_began(has_body, request.headers().get(CONNECTION).is_some_and(is_last));
        let mut stream = None;
        if let Some(streams) = &session.streams {
            let task = activity.task.stream();
            if session.post.memory.is_limited() {
                let (party, head) = (Party::Stranger(session.peer.address), stream_charge(request));
                let claim = session.post.memory.claim_for(Some(task.clone()), party, head);
                let tab = claim.ok().map(|claim| session.tab.of_stream(claim));
                stream = Some(Stream { tab, head, sent: 0 });
            }
            *streams.0.lock() = Some(task);
        }
        Self { session, has_body, unread_since: None, stream }
    }

    pub async fn answer(
        mut self,
        request: Request<Incoming>,
    ) -> Result<Response<Tracked<H>>, h2::Error> {
        let session = &self.session;
        let tab = match &self.stream {
            Some(stream) => stream.tab.as_ref().ok_or(h2::Reason::REFUSED_STREAM)?,
            None => &session.tab,
        };
        // hyper leaves out the body of an answer to HEAD in HTTP/1.1 only.
        let is_bodiless = session.activity.is_http2 && request.method() == Method::HEAD;
        let mut response = session.post.handler.handle(request, &session.peer, tab).await;
        if session.post.drain.is_announced()
            && !session.activity.is_http2
            && response.status() != StatusCode::SWITCHING_PROTOCOLS
        {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        self.set_unread(true);
        Ok(response.map(|body| Tracked { body, is_bodiless, open: self }))
    }
}

impl<H> Drop for Open<H> {
    fn drop(&mut self) {
        self.set_unread(false);
        self.session.activity.request_ended(self.has_body);
    }
}

impl Stream {
    /// h2 keeps a frame until the client makes room for it, which can be after the stream's task ends.
    fn charge(&mut self, frame: &mut Frame<Bytes>) -> io::Result<()> {
        let (Some(tab), Some(data)) = (&self.tab, frame.data_mut()) else { return Ok(()) };
        self.sent = MOST_QUEUED.min(self.sent + data.len());
        match tab.set_bytes(self.head + self.sent) {
            Ok(()) => *data = charged(std::mem::take(data), tab.clone()),
            Err(_) if self.sent <= ENVELOPE => {}
            Err(_) => return Err(io::ErrorKind::OutOfMemory.into()),
        }
        Ok(())
    }
}

pub(super) struct Tracked<H: Handler> {
    body: H::Body,
    is_bodiless: bool,
    open: Open<H>,
}

impl<H: Handler> Body for Tracked<H> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        self.open.set_unread(false);
        let mut poll = Pin::new(&mut self.body).poll_frame(cx).map_err(Into::<BoxError>::into);
        if let (Some(stream), Poll::Ready(Some(Ok(frame)))) = (&mut self.open.stream, &mut poll) {
            stream.charge(frame)?;
        }
        self.open.set_unread(poll.is_ready());
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.is_bodiless || self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

//! A client's socket, which reports its progress to the connection's timer and to its meter.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::either::Either;

use super::activity::Activity;
use super::drain::Ticket;
use super::meter::Meter;
use super::wire::Wire;

/// Some clients shut their side once the request is out, and go on reading. That looks the same as
/// leaving, so a client counts as gone once nothing has been written to it for this long.
const HALF_CLOSE_GRACE: Duration = Duration::from_secs(1);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Plain TCP without indirection, or anything else behind a box.
pub type Stream = Either<Wire, Box<dyn Duplex>>;

pub(super) struct Socket {
    stream: Stream,
    activity: Arc<Activity>,
    meter: Option<Meter>,
    is_stalled: bool,
    is_shut: bool,
    grace: Option<Pin<Box<Sleep>>>,
    /// The status of hyper's own, empty answer to a head that it could not read. It is held back, so
    /// that one which says why can be sent.
    pub withheld: Option<[u8; 3]>,
    _ticket: Ticket,
}

impl Socket {
    pub fn new(
        stream: Stream,
        activity: Arc<Activity>,
        meter: Option<Meter>,
        ticket: Ticket,
    ) -> Self {
        Self {
            stream,
            activity,
            meter,
            is_stalled: false,
            is_shut: false,
            grace: None,
            withheld: None,
            _ticket: ticket,
        }
    }

    /// In place of the answer that was withheld.
    pub async fn answer(mut self, response: &[u8]) -> io::Result<()> {
        self.withheld = None;
        self.stream.write_all(response).await?;
        self.shutdown().await
    }

    fn note<T>(&mut self, poll: Poll<T>) -> Poll<T> {
        if poll.is_pending() != self.is_stalled {
            self.is_stalled = poll.is_pending();
            self.activity.set_stalled(self.is_stalled);
        }
        poll
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (Self { stream, activity, meter, grace, .. }, room) = (&mut *self, buffer.remaining());
        if let Some(meter) = meter {
            ready!(meter.before_read(cx, activity, room))?;
        }
        ready!(Pin::new(stream).poll_read(cx, buffer))?;
        if buffer.remaining() == room && !activity.is_http2 && activity.is_serving() {
            ready!(
                grace.get_or_insert_with(|| Box::pin(sleep(HALF_CLOSE_GRACE))).as_mut().poll(cx)
            );
        }
        activity.bytes_arrived(room - buffer.remaining());
        Poll::Ready(Ok(()))
    }
}

/// Not vectored, so hyper joins a head and a small body into one buffer: a copy costs less than
/// the kernel's handling of several.
impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !self.activity.is_http2 && !self.activity.owes_answer() && self.withheld.is_none() {
            self.withheld = bytes.get("HTTP/1.1 ".len()..).and_then(<[u8]>::first_chunk).copied();
            return Poll::Ready(Ok(bytes.len()));
        }
        if let Some(grace) = &mut self.grace {
            grace.as_mut().reset(Instant::now() + HALF_CLOSE_GRACE);
        }
        if let Some(meter) = &mut self.meter {
            meter.before_write(bytes.len())?;
        }
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note(poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.activity.flushed();
        // With the answer out, there is no reason to wait any longer.
        if !self.activity.owes_answer() && self.grace.take().is_some() {
            cx.waker().wake_by_ref();
        }
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        self.note(poll)
    }

    /// Goes on reading until the client closes too. Closing on the unread rest of a refused
    /// request would reset the connection, and the client might never see the refusal.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.withheld.is_some() {
            return Poll::Ready(Ok(()));
        }
        if !self.is_shut {
            let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
            ready!(self.note(poll))?;
            self.is_shut = true;
        }
        let mut scratch = [0; 4096];
        while self.activity.begin_lingering() {
            let mut buffer = ReadBuf::new(&mut scratch);
            if ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

//! A client's socket, which reports its progress to the connection's timer and to its meter.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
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
use super::wire::{Wire, hand_over};

/// Some clients shut their side once the request is out, and go on reading. That looks the same as
/// leaving, so a client counts as gone once nothing has been written to it for this long.
const HALF_CLOSE_GRACE: Duration = Duration::from_secs(1);
/// What TCP sends at once on a new connection, so that a later reset cannot overtake it.
const FIRST_WINDOW: usize = 12 << 10;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Plain TCP without indirection, or anything else behind a box.
pub type Stream = Either<Wire, Box<dyn Duplex>>;

/// Adds what has arrived to `unread`, and gives its length. It holds no buffer while it waits.
pub(super) fn poll_more(
    stream: &mut Stream,
    cx: &mut Context<'_>,
    unread: &mut Vec<u8>,
) -> Poll<io::Result<usize>> {
    let mut scratch = [MaybeUninit::uninit(); 4096];
    let mut buffer = ReadBuf::uninit(&mut scratch);
    ready!(Pin::new(stream).poll_read(cx, &mut buffer))?;
    unread.extend_from_slice(buffer.filled());
    Poll::Ready(Ok(buffer.filled().len()))
}

pub(super) struct Socket {
    stream: Stream,
    /// Taken from the stream while hyper was not reading it.
    unread: Vec<u8>,
    activity: Arc<Activity>,
    meter: Option<Meter>,
    /// At least all that has been written.
    written: usize,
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
    ) -> Box<Self> {
        Box::new(Self {
            stream,
            unread: Vec::new(),
            activity,
            meter,
            written: 0,
            is_stalled: false,
            is_shut: false,
            grace: None,
            withheld: None,
            _ticket: ticket,
        })
    }

    /// These bytes will be read first.
    pub fn with_unread(mut self: Box<Self>, mut bytes: Vec<u8>) -> Box<Self> {
        bytes.append(&mut self.unread);
        self.unread = bytes;
        self
    }

    /// Waits for the client to send more. False if it closes instead.
    pub async fn rest(&mut self) -> io::Result<bool> {
        self.meter.iter_mut().try_for_each(Meter::forget_buffers)?;
        poll_fn(|cx| {
            // The end of the last answer may still be on its way out.
            ready!(Pin::new(&mut *self).poll_flush(cx))?;
            match self.unread.is_empty() {
                true => {
                    poll_more(&mut self.stream, cx, &mut self.unread).map_ok(|length| length > 0)
                }
                false => Poll::Ready(Ok(true)),
            }
        })
        .await
    }

    /// In place of the answer that was withheld.
    pub async fn answer(mut self: Box<Self>, response: &[u8]) -> io::Result<()> {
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
        let (Self { stream, unread, activity, meter, grace, .. }, room) =
            (&mut *self, buffer.remaining());
        if let Some(meter) = meter {
            ready!(meter.before_read(cx, activity, room))?;
        }
        if unread.is_empty() {
            ready!(Pin::new(stream).poll_read(cx, buffer))?;
        } else {
            hand_over(unread, buffer);
        }
        if buffer.remaining() == room && !activity.is_http2 && activity.is_serving() {
            ready!(
                grace.get_or_insert_with(|| Box::pin(sleep(HALF_CLOSE_GRACE))).as_mut().poll(cx)
            );
        }
        activity.bytes_arrived(room - buffer.remaining());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length = slices.iter().map(|slice| slice.len()).sum();
        if !self.activity.is_http2 && !self.activity.owes_answer() && self.withheld.is_none() {
            let status = slices.first().and_then(|head| head.get("HTTP/1.1 ".len()..));
            self.withheld = status.and_then(<[u8]>::first_chunk).copied();
            return Poll::Ready(Ok(length));
        }
        if let Some(grace) = &mut self.grace {
            grace.as_mut().reset(Instant::now() + HALF_CLOSE_GRACE);
        }
        self.written = self.written.saturating_add(length);
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        if let Some(meter) = &mut self.meter {
            meter.after_write(length, poll.is_pending())?;
        }
        self.note(poll)
    }

    /// So hyper passes on an HTTP/1.1 body as it came from the upstream, with no copy.
    fn is_write_vectored(&self) -> bool {
        !self.activity.is_http2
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
    /// request would reset the connection, and the client might never see the refusal. After
    /// a short answer to a client that has said all, a close is enough.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.withheld.is_some() {
            return Poll::Ready(Ok(()));
        }
        if let Stream::Left(wire) = &self.stream
            && self.written <= FIRST_WINDOW
            && self.activity.has_said_all()
            && wire.is_quiet()
        {
            let poll = wire.poll_last_write(cx);
            return self.note(poll);
        }
        if !self.is_shut {
            let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
            ready!(self.note(poll))?;
            self.is_shut = true;
        }
        let mut scratch = [MaybeUninit::uninit(); 4096];
        while self.activity.begin_lingering() {
            let mut buffer = ReadBuf::uninit(&mut scratch);
            if ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer)).is_err()
                || buffer.filled().is_empty()
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

//! A TCP stream whose system calls are made in batches.
//!
//! The kernel's TCP code and hyper's each fill the processor's instruction caches, and alternating
//! between them for every request costs more than the work itself. So one task on each thread
//! reads all the sockets that are ready, then their requests run, and then it writes all that they
//! produced. Nothing waits for a batch to fill: with one request about, a batch is one.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker, ready};

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Notify;

/// The most that is read ahead or written behind. Larger transfers gain nothing from a batch.
const MOST: usize = 8 << 10;
/// A reader with this much room expects a large transfer, which is read straight into it.
const ROOMY: usize = 4 * MOST;
/// Holds data back, so that the end of the stream can leave in the same packet.
#[cfg(target_os = "linux")]
const MORE: i32 = libc::MSG_MORE | libc::MSG_NOSIGNAL;
#[cfg(not(target_os = "linux"))]
const MORE: i32 = 0;

pub struct Wire {
    shared: Arc<Shared>,
    /// For the runtime, which puts this wire in the next batch with it.
    bell: Waker,
}

struct Shared {
    state: Mutex<State>,
    is_queued: AtomicBool,
    /// The runtime has rung since the last batch.
    has_news: AtomicBool,
    batch: Weak<Batch>,
}

struct State {
    /// Taken on drop, since the runtime's hold on `bell` would otherwise keep it open.
    stream: Option<TcpStream>,
    owner: Waker,
    /// The owner has asked for bytes, and the runtime will ring when there are some.
    is_awaiting: bool,
    inbox: Vec<u8>,
    /// Given in place of the end of the stream.
    read_error: Option<io::Error>,
    outbox: Vec<u8>,
    /// The last attempt did not write all of `outbox`.
    is_blocked: bool,
}

#[derive(Default)]
struct Batch {
    queue: Mutex<Vec<Arc<Shared>>>,
    is_due: Notify,
}

impl Wire {
    /// For use on the calling thread's runtime.
    pub fn new(stream: TcpStream) -> Self {
        thread_local!(static BATCH: RefCell<Weak<Batch>> = const { RefCell::new(Weak::new()) });
        let batch = BATCH.with_borrow_mut(|batch| {
            // It ends with its runtime.
            if batch.strong_count() == 0 {
                *batch = Batch::start();
            }
            batch.clone()
        });
        let state = State {
            stream: Some(stream),
            owner: Waker::noop().clone(),
            is_awaiting: false,
            inbox: Vec::new(),
            read_error: None,
            outbox: Vec::new(),
            is_blocked: false,
        };
        let shared = Arc::new(Shared {
            state: Mutex::new(state),
            is_queued: false.into(),
            has_news: false.into(),
            batch,
        });
        Self { bell: shared.clone().into(), shared }
    }

    /// Whether the kernel has nothing unread.
    pub(super) fn is_quiet(&self) -> bool {
        let peek = |stream| SockRef::from(stream).peek(&mut [MaybeUninit::uninit()]);
        !matches!(self.shared.state.lock().stream.as_ref().map(peek), Some(Ok(1..)))
    }

    /// Writes what is queued. A shutdown or a drop has to follow.
    pub(super) fn poll_last_write(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.shared.state.lock();
        state.owner.clone_from(cx.waker());
        if let Some(stream) = state.stream.as_ref().filter(|_| !state.outbox.is_empty()) {
            match SockRef::from(stream).send_with_flags(&state.outbox, MORE) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => state.note_written(written)?,
            }
        }
        state.drain(cx)
    }
}

impl Batch {
    fn start() -> Weak<Self> {
        let batch = Arc::new(Self::default());
        let weak = Arc::downgrade(&batch);
        tokio::spawn(tokio::task::unconstrained(async move {
            let (mut wires, mut scratch) = (Vec::new(), vec![0; MOST]);
            loop {
                batch.is_due.notified().await;
                std::mem::swap(&mut wires, &mut *batch.queue.lock());
                wires.drain(..).for_each(|wire: Arc<Shared>| wire.serve(&mut scratch));
            }
        }));
        weak
    }
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.has_news.store(true, Ordering::Relaxed);
        self.enqueue();
    }
}

impl Shared {
    fn enqueue(self: Arc<Self>) {
        if !self.is_queued.swap(true, Ordering::Relaxed)
            && let Some(batch) = self.batch.upgrade()
        {
            let mut queue = batch.queue.lock();
            queue.push(self);
            if queue.len() == 1 {
                batch.is_due.notify_one();
            }
        }
    }

    fn serve(self: Arc<Self>, scratch: &mut [u8]) {
        self.is_queued.store(false, Ordering::Relaxed);
        let has_news = self.has_news.swap(false, Ordering::Relaxed);
        let bell = Waker::from(self.clone());
        let (state, cx) = (&mut *self.state.lock(), &mut Context::from_waker(&bell));
        if !state.outbox.is_empty() {
            // The owner's next write or flush meets the same wait, or the same error.
            let was_blocked = state.is_blocked;
            if !matches!(state.drain(cx), Poll::Ready(Ok(()))) || was_blocked {
                state.owner.wake_by_ref();
            }
        }
        let mut buffer = ReadBuf::new(scratch);
        if has_news
            && state.is_awaiting
            && let Poll::Ready(read) = state.with_stream(|stream| stream.poll_read(cx, &mut buffer))
        {
            state.inbox.extend_from_slice(buffer.filled());
            state.is_awaiting = false;
            state.read_error = read.err().or(state.read_error.take());
            state.owner.wake_by_ref();
        }
    }
}

impl State {
    fn with_stream<T>(&mut self, poll: impl FnOnce(Pin<&mut TcpStream>) -> Poll<T>) -> Poll<T> {
        self.stream.as_mut().map_or(Poll::Pending, |stream| poll(Pin::new(stream)))
    }

    fn drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(stream) = self.stream.as_mut().filter(|_| !self.outbox.is_empty()) {
            self.is_blocked = true;
            let written = ready!(Pin::new(stream).poll_write(cx, &self.outbox));
            self.note_written(written)?;
        }
        self.is_blocked = false;
        Poll::Ready(Ok(()))
    }

    fn note_written(&mut self, written: io::Result<usize>) -> io::Result<()> {
        // The kernel reports a reset once, and a later read would take it for a clean end.
        if written.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionReset) {
            self.read_error = Some(io::ErrorKind::ConnectionReset.into());
        }
        consume(&mut self.outbox, written?);
        Ok(())
    }
}

/// Moves as much of `bytes` as fits.
pub(super) fn hand_over(bytes: &mut Vec<u8>, buffer: &mut ReadBuf<'_>) {
    let length = bytes.len().min(buffer.remaining());
    buffer.put_slice(&bytes[..length]);
    consume(bytes, length);
}

/// An emptied buffer is freed, so that idle connections hold none.
fn consume(buffer: &mut Vec<u8>, length: usize) {
    match length < buffer.len() {
        true => drop(buffer.drain(..length)),
        false => *buffer = Vec::new(),
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.shared.state.lock();
        if !state.inbox.is_empty() {
            hand_over(&mut state.inbox, buffer);
            return Poll::Ready(Ok(()));
        }
        // Such as that an idle connection has just been closed.
        if !state.is_awaiting || self.shared.has_news.load(Ordering::Relaxed) {
            let room = buffer.remaining();
            let waker = if room < ROOMY { &self.bell } else { cx.waker() };
            let read = state
                .with_stream(|stream| stream.poll_read(&mut Context::from_waker(waker), buffer));
            state.is_awaiting = read.is_pending() && room < ROOMY;
            if let Poll::Ready(read) = read {
                let error = state.read_error.take_if(|_| buffer.remaining() == room);
                return Poll::Ready(error.map_or(read, Err));
            }
        }
        state.owner.clone_from(cx.waker());
        Poll::Pending
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.shared.state.lock();
        let length = slices.iter().map(|slice| slice.len()).sum();
        state.owner.clone_from(cx.waker());
        if state.is_blocked || state.outbox.len() + length > MOST {
            ready!(state.drain(cx))?;
            return state.with_stream(|stream| stream.poll_write_vectored(cx, slices));
        }
        state.outbox.reserve(length);
        slices.iter().for_each(|slice| state.outbox.extend_from_slice(slice));
        self.shared.clone().enqueue();
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is queued counts as flushed, since the batch needs no more from the owner to write it.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.shared.state.lock();
        if !state.is_blocked {
            return Poll::Ready(Ok(()));
        }
        state.owner.clone_from(cx.waker());
        state.drain(&mut Context::from_waker(&self.bell))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_last_write(cx))?;
        self.shared.state.lock().with_stream(|stream| stream.poll_shutdown(cx))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        let state = &mut *self.shared.state.lock();
        state.owner = Waker::noop().clone();
        if let Some(stream) = state.stream.take().filter(|_| !state.outbox.is_empty()) {
            let _ = stream.try_write(&state.outbox);
        }
    }
}

#[cfg(test)]
mod tests {
    use socket2::SockRef;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    /// With buffers so small that writes soon block.
    async fn pair() -> (Wire, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        near.set_nodelay(true).unwrap();
        SockRef::from(&near).set_send_buffer_size(4096).unwrap();
        (Wire::new(near), listener.accept().await.unwrap().0)
    }

    #[tokio::test]
    async fn writes_of_every_size_arrive_whole_and_in_order() {
        let (mut near, far) = pair().await;
        let sent: Vec<u8> = (0..400_000_u32).map(|at| (at % 251) as u8).collect();
        let write = async {
            let (mut rest, mut sizes) =
                (&sent[..], [1, 700, MOST, 3, 5 * MOST].into_iter().cycle());
            while let Some(piece) = rest
                .split_off(..rest.len().min(sizes.next().unwrap()))
                .filter(|piece| !piece.is_empty())
            {
                near.write_all(piece).await.unwrap();
                near.flush().await.unwrap();
            }
            near.shutdown().await.unwrap();
        };
        let (mut far, mut received) = (Wire::new(far), Vec::new());
        tokio::join!(write, far.read_to_end(&mut received)).1.unwrap();
        assert!(received == sent);
    }

    #[tokio::test]
    async fn what_was_queued_is_written_although_the_wire_is_dropped() {
        let (mut near, mut far) = pair().await;
        near.write_all(b"last words").await.unwrap();
        drop(near);
        let mut received = String::new();
        far.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "last words");
    }

    #[tokio::test]
    async fn a_reset_that_a_write_meets_is_not_read_as_a_clean_end() {
        let (mut near, far) = pair().await;
        SockRef::from(&far).set_linger(Some(std::time::Duration::ZERO)).unwrap();
        drop(far);
        while near.write_all(b"anyone there?").await.is_ok() {
            tokio::task::yield_now().await;
        }
        let error = near.read(&mut [0; 8]).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    }
}

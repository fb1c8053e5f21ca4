//! One HTTP/1.1 connection to an upstream, driven by whoever holds it.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::time::Sleep;

use super::listening::Listening;
use super::outbound::Outbound;
use super::peer_id::PeerId;
use crate::server::Stream;

/// Bounds a response's head, and each of the connection's two buffers.
const BUFFER: usize = 128 << 10;
/// In a response. Cookies and links can pass hyper's default of 100.
const MOST_HEADERS: usize = 1000;

pub(super) struct Http1 {
    pub sender: SendRequest<Outbound>,
    /// Dropped when it ends, which is what hands back a request that was not sent.
    driver: Option<BoxFuture<'static, hyper::Result<()>>>,
    /// The driver always has `ringer`, which rings this.
    bell: Arc<Bell>,
    ringer: Waker,
    /// Kept from request to request: moving a timer later costs less than setting a new one.
    pub timer: Pin<Box<Sleep>>,
    pub peer: PeerId,
    pub last_used: Instant,
    /// The memory that it has grown to, where that is counted.
    pub bytes: usize,
}

/// Wakes whoever is waiting on the connection, if anyone is.
#[derive(Default)]
struct Bell(AtomicWaker);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.wake();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.wake();
    }
}

impl Http1 {
    pub async fn open(stream: Stream, peer: PeerId) -> hyper::Result<Box<Self>> {
        let (sender, driver) = Builder::new()
            .writev(false)
            .max_buf_size(BUFFER)
            .max_headers(MOST_HEADERS)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(Listening(stream)))
            .await?;
        let now = Instant::now();
        let timer = Box::pin(tokio::time::sleep_until(now.into()));
        let bell = Arc::<Bell>::default();
        Ok(Box::new(Self {
            ringer: bell.clone().into(),
            bell,
            sender,
            driver: Some(Box::pin(driver.with_upgrades())),
            timer,
            peer,
            last_used: now,
            bytes: 0,
        }))
    }

    pub fn drive(&mut self, cx: &Context<'_>) {
        self.bell.0.register(cx.waker());
        self.poll_driver();
    }

    /// For a holder that has what it was waiting for. Taking a body wakes the driver, which would
    /// otherwise cost the holder a poll for nothing.
    pub fn stop_waiting(&self) {
        self.bell.0.take();
    }

    /// Whether it can take another request, as far as is known.
    pub fn is_ready(&self) -> bool {
        self.driver.is_some() && self.sender.is_ready()
    }

    /// The same, once it has caught up with what has happened.
    pub fn rest(&mut self) -> bool {
        self.stop_waiting();
        let _ = poll_quietly(std::future::poll_fn(|_| {
            self.poll_driver();
            Poll::Ready(())
        }));
        self.is_ready()
    }

    fn poll_driver(&mut self) {
        let cx = &mut Context::from_waker(&self.ringer);
        self.driver.take_if(|driver| driver.as_mut().poll(cx).is_ready());
    }
}

/// Polls without asking to be woken, for a future that only our own next step can complete. Outside
/// tokio's budget, since a poll that the budget put off would never be repeated.
pub(super) fn poll_quietly<F: Future>(future: F) -> Poll<F::Output> {
    pin!(tokio::task::unconstrained(future)).poll(&mut Context::from_waker(Waker::noop()))
}

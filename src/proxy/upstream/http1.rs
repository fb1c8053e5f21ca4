//! One HTTP/1.1 connection to an upstream, driven by whoever holds it.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use futures_util::future::BoxFuture;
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
    /// Kept from request to request: moving a timer later costs less than setting a new one.
    pub timer: Pin<Box<Sleep>>,
    pub peer: PeerId,
    pub last_used: Instant,
    /// The memory that it has grown to, where that is counted.
    pub bytes: usize,
}

impl Http1 {
    pub async fn open(stream: Stream, peer: PeerId) -> hyper::Result<Box<Self>> {
        let (sender, driver) = Builder::new()
            .writev(false)
            .max_buf_size(crate::tune::get(3, BUFFER))
            .max_headers(crate::tune::get(2, MOST_HEADERS))
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(Listening(stream)))
            .await?;
        let now = Instant::now();
        let timer = Box::pin(tokio::time::sleep_until(now.into()));
        Ok(Box::new(Self {
            sender,
            driver: Some(Box::pin(driver.with_upgrades())),
            timer,
            peer,
            last_used: now,
            bytes: 0,
        }))
    }

    pub fn drive(&mut self, cx: &mut Context<'_>) {
        if self.driver.as_mut().is_some_and(|driver| driver.as_mut().poll(cx).is_ready()) {
            self.driver = None;
        }
    }

    /// Whether it can take another request. It also forgets its last user's waker, so that the next
    /// request does not wake that task for nothing.
    pub fn rest(&mut self) -> bool {
        let _ = poll_quietly(std::future::poll_fn(|cx| {
            self.drive(cx);
            Poll::Ready(())
        }));
        self.driver.is_some() && self.sender.is_ready()
    }
}

/// Polls without asking to be woken, for a future that only our own next step can complete. Outside
/// tokio's budget, since a poll that the budget put off would never be repeated.
pub(super) fn poll_quietly<F: Future>(future: F) -> Poll<F::Output> {
    pin!(tokio::task::unconstrained(future)).poll(&mut Context::from_waker(Waker::noop()))
}

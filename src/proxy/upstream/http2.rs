//! One HTTP/2 connection to an upstream, shared by a worker's requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use super::outbound::Outbound;
use crate::server::Stream;

/// Finds dead peers. Less often than every five minutes, or gRPC servers hang up on the pings.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(330);
/// What RFC 9113 advises every server to allow. Beyond a server's limit, a request would queue
/// behind streams that may never end.
const MOST_STREAMS: usize = 100;
/// The connection's window holds all its streams', so one slow client cannot stall the others.
pub(super) const STREAM_WINDOW: u32 = 256 << 10;

/// Each request in progress holds a clone.
#[derive(Clone)]
pub(super) struct Http2 {
    pub sender: SendRequest<Outbound>,
    pub last_used: Instant,
    /// Streams that the server allows. Its reference count is the number in use, plus two.
    allowed: Arc<AtomicUsize>,
}

impl Http2 {
    pub async fn open(stream: Stream) -> hyper::Result<Self> {
        let (sender, mut driver) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEPALIVE)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MOST_STREAMS as u32)
            .max_send_buf_size(64 << 10)
            .max_header_list_size(64 << 10)
            .handshake(TokioIo::new(stream))
            .await?;
        let allowed = Arc::new(AtomicUsize::new(MOST_STREAMS));
        let link = Self { sender, last_used: Instant::now(), allowed: allowed.clone() };
        tokio::spawn(std::future::poll_fn(move |cx| {
            allowed
                .store(driver.current_max_send_streams().clamp(1, MOST_STREAMS), Ordering::Relaxed);
            std::pin::Pin::new(&mut driver).poll(cx)
        }));
        Ok(link)
    }

    pub fn has_room(&self) -> bool {
        !self.sender.is_closed()
            && Arc::strong_count(&self.allowed) < self.allowed.load(Ordering::Relaxed) + 2
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.allowed, &other.allowed)
    }
}

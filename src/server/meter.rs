//! The memory behind a connection, estimated from the reads and writes that its buffers serve.
//!
//! hyper, h2 and rustls do not say what they hold. The figures here are rounded up from measurements.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Request;

use super::activity::Activity;
use super::tab::Tab;
use crate::shares::Budget;

const KIB: usize = 1 << 10;
/// The task, its timer and the wire. Its first buffers come on top.
const CONNECTION: usize = 12 * KIB;
const FIRST_BUFFERS: usize = 16 * KIB;
/// rustls gathers up to 64 KiB of a handshake.
const HANDSHAKE: usize = 64 * KIB;
const TLS: usize = 40 * KIB;
const HTTP2: usize = 40 * KIB;
const STREAM: usize = 16 * KIB;
/// What an answer that is waiting to be written can keep alive of the buffers that it was read into.
const PINNED: usize = 128 * KIB;
/// Charges move in steps, so that an ordinary request changes nothing.
const STEP: usize = 8 * KIB;

pub(super) fn opening_charge(is_tls: bool) -> usize {
    CONNECTION + FIRST_BUFFERS + if is_tls { HANDSHAKE } else { 0 }
}

/// An HTTP/2 request. Its head can be far larger here than on the wire.
pub(super) fn stream_charge<B>(request: &Request<B>) -> usize {
    let fields =
        request.headers().iter().map(|(name, value)| 128 + name.as_str().len() + value.len());
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    STREAM + target + fields.sum::<usize>()
}

pub(super) struct Meter {
    tab: Arc<Tab>,
    budget: Arc<Budget>,
    is_tls: bool,
    is_http2: bool,
    /// HTTP/1.1 buffers shrink only when the connection rests, so these are the largest since.
    reading: usize,
    writing: usize,
    charged: usize,
}

impl Meter {
    /// `None` where memory has no limit.
    pub fn new(tab: Arc<Tab>, budget: Arc<Budget>, is_tls: bool, is_http2: bool) -> Option<Self> {
        let meter = Self { tab, budget, is_tls, is_http2, reading: 0, writing: 0, charged: 0 };
        meter.budget.is_limited().then_some(meter)
    }

    /// `room` is what the reader offers to have filled.
    pub fn before_read(
        &mut self,
        cx: &Context<'_>,
        activity: &Activity,
        room: usize,
    ) -> Poll<io::Result<()>> {
        let held = activity.bytes_held();
        self.reading = if self.is_http2 { held } else { self.reading.max(held + room) };
        if self.bytes() > self.charged && self.budget.is_overdrawn() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(self.charge())
    }

    pub fn after_write(&mut self, length: usize, is_stalled: bool) -> io::Result<()> {
        // Buffers grow by doubling, and rustls keeps a copy.
        let copies = length * (2 + usize::from(self.is_tls));
        self.writing =
            self.writing.max(copies + usize::from(is_stalled && !self.is_http2) * PINNED);
        self.charge()
    }

    /// Room for its first buffers is kept, so that its next request is never refused them.
    pub fn forget_buffers(&mut self) -> io::Result<()> {
        (self.reading, self.writing) = (0, 0);
        self.charge()
    }

    fn bytes(&self) -> usize {
        let buffers = (self.reading + self.writing).next_multiple_of(STEP).max(FIRST_BUFFERS);
        CONNECTION + buffers + usize::from(self.is_tls) * TLS + usize::from(self.is_http2) * HTTP2
    }

    fn charge(&mut self) -> io::Result<()> {
        let bytes = self.bytes();
        if bytes != self.charged {
            self.tab.set_bytes(bytes).map_err(|_| io::ErrorKind::OutOfMemory)?;
            self.charged = bytes;
        }
        Ok(())
    }
}

//! A body that is all in memory, handed over a piece at a time.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

/// A connection is charged for each frame that it is writing, and may copy it into a buffer.
pub fn next_piece(bytes: &mut Bytes) -> Option<Frame<Bytes>> {
    const PIECE: usize = 32 << 10;
    match bytes.len() {
        0 => None,
        1..=PIECE => Some(Frame::data(std::mem::take(bytes))),
        _ => Some(Frame::data(bytes.split_to(PIECE))),
    }
}

pub struct Pieces(pub Bytes);

impl Body for Pieces {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(next_piece(&mut self.0).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.len() as u64)
    }
}

/// Bytes that keep `charge` until the last piece of them has been sent or dropped.
pub fn charged(bytes: impl AsRef<[u8]> + Send + 'static, charge: impl Send + 'static) -> Bytes {
    struct Charged<B, C>(B, C);

    impl<B: AsRef<[u8]>, C> AsRef<[u8]> for Charged<B, C> {
        fn as_ref(&self) -> &[u8] {
            self.0.as_ref()
        }
    }
    Bytes::from_owner(Charged(bytes, charge))
}

//! A response's body on its way to the client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Sleep;

use super::hold::Hold;
use super::http1::Http1;
use super::http2::{Http2, STREAM_WINDOW};
use super::outbound::Watch;
use super::pool::Pool;
use super::silence::Silence;
use super::trouble::{Cause, Chain};
use crate::error::ApiResult;
use crate::server::{BoxError, next_piece};

type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

pub struct Reply(Kind);

enum Kind {
    Whole(Bytes),
    Relay(Box<Relay>),
}

pub(super) enum Source {
    Http1(Box<Http1>, Arc<Pool>),
    Http2 { timer: Pin<Box<Sleep>>, _place: Http2, pool: Arc<Pool> },
}

struct Relay {
    /// What had already come with the head.
    first: Option<Polled>,
    body: Incoming,
    source: Source,
    hold: Hold,
    silence: Silence,
    is_timing: bool,
    /// With whether the client speaks gRPC.
    watch: Option<(Watch, bool)>,
}

impl Reply {
    pub fn whole(bytes: Bytes) -> Self {
        Self(Kind::Whole(bytes))
    }

    /// Most responses arrive in one piece. Their connection goes back to the pool at once, however
    /// slowly the client reads.
    pub(super) fn relay(
        mut body: Incoming,
        source: Source,
        silence: Silence,
        hold: &mut Hold,
    ) -> Self {
        let mut first = None;
        if let Source::Http1(..) = source {
            let bytes = match body.is_end_stream() {
                true => Ok(Bytes::new()),
                false => match poll_arrived(&mut body) {
                    Poll::Ready(Some(Ok(frame))) if body.is_end_stream() => {
                        frame.into_data().map_err(|frame| Poll::Ready(Some(Ok(frame))))
                    }
                    other => Err(other),
                },
            };
            match bytes {
                Ok(bytes) => {
                    source.release();
                    return Self::whole(bytes);
                }
                Err(polled) => first = Some(polled).filter(Poll::is_ready),
            }
        }
        Self(Kind::Relay(Box::new(Relay {
            first,
            body,
            source,
            hold: std::mem::take(hold),
            silence,
            is_timing: false,
            watch: None,
        })))
    }

    pub fn as_whole(&self) -> Option<&Bytes> {
        match &self.0 {
            Kind::Whole(bytes) => Some(bytes),
            Kind::Relay(_) => None,
        }
    }

    pub fn is_open_ended(&self) -> bool {
        matches!(&self.0, Kind::Relay(relay) if relay.body.size_hint().exact().is_none())
    }

    /// For a stream of events: it may be silent for longer, and ends with its key.
    pub fn keep_open(&mut self, patience: Duration, watch: Watch, is_grpc: bool) {
        if let Kind::Relay(relay) = &mut self.0 {
            relay.silence.patience = patience;
            relay.watch = Some((watch, is_grpc));
        }
    }
}

/// Only driving an HTTP/1.1 connection puts anything here, so there is no need to be woken.
fn poll_arrived(body: &mut Incoming) -> Polled {
    Pin::new(body).poll_frame(&mut Context::from_waker(Waker::noop())).map_err(Into::into)
}

impl Source {
    fn pool(&self) -> &Pool {
        let (Self::Http1(_, pool) | Self::Http2 { pool, .. }) = self;
        pool
    }

    fn release(self) {
        if let Self::Http1(connection, pool) = self {
            pool.release(connection);
        }
    }
}

impl Relay {
    fn poll(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(first) = self.first.take() {
            return first;
        }
        let (polled, timer) = match &mut self.source {
            Source::Http1(connection, _) => {
                let mut polled = poll_arrived(&mut self.body);
                if polled.is_pending() {
                    connection.drive(cx);
                    polled = poll_arrived(&mut self.body);
                }
                (polled, &mut connection.timer)
            }
            Source::Http2 { timer, .. } => {
                (Pin::new(&mut self.body).poll_frame(cx).map_err(Into::into), timer)
            }
        };
        // Only time spent waiting for the upstream counts, not time spent on a slow client.
        if polled.is_pending() && !self.is_timing {
            timer.as_mut().reset((Instant::now() + self.silence.patience).into());
        }
        self.is_timing = polled.is_pending();
        if polled.is_pending() && self.silence.has_elapsed(timer.as_mut(), cx) {
            return Poll::Ready(Some(Err("the upstream fell silent".into())));
        }
        polled
    }

    fn charge(&mut self, polled: &Polled) -> ApiResult<()> {
        match (&mut self.source, polled) {
            (Source::Http1(connection, _), Poll::Ready(Some(Ok(frame)))) => {
                self.hold.note_read(frame.data_ref().map_or(0, Bytes::len))?;
                connection.bytes = self.hold.bytes();
                Ok(())
            }
            (Source::Http1(..), _) => Ok(()),
            (Source::Http2 { .. }, Poll::Pending) => self.hold.set_unread(0),
            // The client may now stall, while the upstream fills its window.
            (Source::Http2 { .. }, Poll::Ready(_)) => {
                let rest = self.body.size_hint().exact().unwrap_or(u64::MAX);
                self.hold.set_unread(rest.min(STREAM_WINDOW.into()) as usize)
            }
        }
    }

    /// The last frame for a stream whose key has died, if it has.
    fn poll_death(&mut self, cx: &mut Context<'_>) -> Option<Polled> {
        let (watch, is_grpc) = self.watch.as_mut()?;
        let death = match watch.as_mut().poll(cx) {
            Poll::Ready(death) => death,
            Poll::Pending => self.silence.upload_fault()?,
        };
        if !*is_grpc {
            return Some(Poll::Ready(Some(Err(death.message().into()))));
        }
        let mut trailers = death.into_grpc_response().into_parts().0.headers;
        trailers.remove(http::header::CONTENT_TYPE);
        Some(Poll::Ready(Some(Ok(Frame::trailers(trailers)))))
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let relay = match &mut self.0 {
            Kind::Whole(bytes) => return Poll::Ready(next_piece(bytes).map(Ok)),
            Kind::Relay(relay) => relay,
        };
        if let Some(last) = relay.poll_death(cx) {
            *self = Self::whole(Bytes::new());
            return last;
        }
        let polled = relay.poll(cx);
        if let Poll::Ready(Some(Err(error))) = &polled
            && relay.silence.upload_fault().is_none()
        {
            relay.source.pool().report(Cause::CutShort, &Chain(&**error));
        }
        if let Err(refusal) = relay.charge(&polled) {
            *self = Self::whole(Bytes::new());
            return Poll::Ready(Some(Err(refusal.message().into())));
        }
        let is_finished = match &polled {
            Poll::Ready(Some(Ok(frame))) => frame.is_trailers() || relay.body.is_end_stream(),
            Poll::Ready(None) => true,
            _ => false,
        };
        if is_finished
            && let Kind::Relay(relay) = std::mem::replace(&mut self.0, Kind::Whole(Bytes::new()))
        {
            relay.source.release();
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Kind::Whole(bytes) => bytes.is_empty(),
            Kind::Relay(relay) => relay.first.is_none() && relay.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let relay = match &self.0 {
            Kind::Whole(bytes) => return SizeHint::with_exact(bytes.len() as u64),
            Kind::Relay(relay) => relay,
        };
        let held = match &relay.first {
            Some(Poll::Ready(Some(Ok(frame)))) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        };
        relay
            .body
            .size_hint()
            .exact()
            .map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest + held as u64))
    }
}

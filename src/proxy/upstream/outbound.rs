//! A request's body on its way to the upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Version;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

use crate::error::{ApiError, Code};
use crate::server::{BoxError, linger, next_piece};

/// Completes, with the reason, when a stream has to end.
pub type Watch = BoxFuture<'static, ApiError>;

pub enum Outbound {
    Whole(Bytes),
    Stream(Box<Upload>),
}

pub struct Upload {
    /// Until this is dropped.
    body: Option<Incoming>,
    version: Version,
    progress: Arc<Progress>,
    watch: Option<Watch>,
}

/// How an upload is going, for whoever waits for the response.
pub(super) type Progress = Mutex<UploadState>;

pub(super) struct UploadState {
    pub moved: Instant,
    pub awaits_client: bool,
    pub is_complete: bool,
    /// Set when the upload failed on the client's side.
    pub fault: Option<ApiError>,
}

impl Outbound {
    pub fn stream(body: Option<Incoming>, version: Version) -> Self {
        let Some(body) = body.filter(|body| !body.is_end_stream()) else {
            return Self::Whole(Bytes::new());
        };
        let progress = Arc::new(Mutex::new(UploadState {
            moved: Instant::now(),
            awaits_client: false,
            is_complete: false,
            fault: None,
        }));
        Self::Stream(Box::new(Upload { body: Some(body), version, progress, watch: None }))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    pub fn end_with(&mut self, watch: Watch) {
        if let Self::Stream(upload) = self {
            upload.watch = Some(watch);
        }
    }

    pub(super) fn progress(&self) -> Option<Arc<Progress>> {
        match self {
            Self::Whole(_) => None,
            Self::Stream(upload) => Some(upload.progress.clone()),
        }
    }

    /// Gives the body, and leaves a copy behind if it can be sent again.
    pub(super) fn take(&mut self) -> Self {
        match self {
            Self::Whole(bytes) => Self::Whole(bytes.clone()),
            Self::Stream(_) => std::mem::replace(self, Self::Whole(Bytes::new())),
        }
    }
}

impl Upload {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Some(Poll::Ready(death)) = self.watch.as_mut().map(|watch| watch.as_mut().poll(cx)) {
            self.watch = None;
            return self.fail(death);
        }
        loop {
            let Some(body) = &mut self.body else { return Poll::Ready(None) };
            let polled = Pin::new(&mut *body).poll_frame(cx);
            self.progress.lock().awaits_client = polled.is_pending();
            match ready!(polled) {
                // Trailers were not scrubbed, and some servers merge them into the headers.
                Some(Ok(frame)) if frame.is_trailers() => {}
                Some(Err(_)) => {
                    return self.fail(
                        Code::InvalidParameter.because("The body was cut short, or badly framed."),
                    );
                }
                frame => {
                    let mut progress = self.progress.lock();
                    progress.moved = Instant::now();
                    progress.is_complete = frame.is_none() || body.is_end_stream();
                    return Poll::Ready(frame.map(|frame| frame.map_err(Into::into)));
                }
            }
        }
    }

    fn fail<T>(&self, fault: ApiError) -> Poll<Option<Result<T, BoxError>>> {
        let error = fault.message().into();
        self.progress.lock().fault = Some(fault);
        Poll::Ready(Some(Err(error)))
    }
}

/// The upstream may have answered without reading it all.
impl Drop for Upload {
    fn drop(&mut self) {
        let is_unread = |body: &Incoming| self.version == Version::HTTP_2 && !body.is_end_stream();
        if let Some(body) = self.body.take().filter(is_unread) {
            linger(body);
        }
    }
}

impl Body for Outbound {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready(next_piece(bytes).map(Ok)),
            Self::Stream(upload) => upload.poll(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Stream(upload) => upload.body.as_ref().is_none_or(Body::is_end_stream),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(upload) => upload.body.as_ref().map(Body::size_hint).unwrap_or_default(),
        }
    }
}

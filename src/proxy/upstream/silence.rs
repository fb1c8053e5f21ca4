//! Timing an exchange by its silences, so that a long transfer that keeps moving never times out.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, Instant};

use tokio::time::Sleep;

use super::outbound::Progress;
use crate::error::{ApiError, Code};

pub(super) struct Silence {
    pub patience: Duration,
    pub upload: Option<Arc<Progress>>,
}

impl Silence {
    pub fn has_elapsed(&self, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) -> bool {
        while timer.as_mut().poll(cx).is_ready() {
            let later = self.upload.as_ref().map(|upload| upload.lock().moved + self.patience);
            match later.filter(|later| *later > Instant::now()) {
                Some(later) => timer.as_mut().reset(later.into()),
                None => return true,
            }
        }
        false
    }

    pub fn is_uploading(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| !upload.lock().is_complete)
    }

    /// Why the upload failed on the client's side, if it did.
    pub fn upload_fault(&self) -> Option<ApiError> {
        self.upload.as_ref()?.lock().fault.clone()
    }

    /// The refusal for a silence that was the client's own.
    pub fn stalled_upload(&self) -> Option<ApiError> {
        let is_stalled = self.upload.as_ref()?.lock().awaits_client;
        is_stalled.then(|| Code::UpstreamTimeout.because("The request's body stopped arriving."))
    }
}

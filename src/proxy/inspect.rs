//! Reading a body whole, for the tenancy check and the stamp.

use std::io::Read;

use flate2::bufread::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::sleep_until;

use super::buffer::Buffer;
use super::exchange::Exchange;
use super::headers;
use super::upstream::Outbound;
use crate::error::{ApiError, ApiResult, Code};
use crate::policy::body::{Format, Inspection, cut_short, is_gzipped, too_large, too_late};
use crate::policy::{BodyMode, Tenancy};

/// A body up to this size is checked in less time than a request takes anyway.
const QUICK: usize = 32 << 10;

impl Exchange<'_> {
    /// Boxed, so that requests without a body do not carry its state.
    pub fn inspect<'s>(
        &'s self,
        mode: BodyMode,
        headers: &'s mut HeaderMap,
        unread: &'s mut Option<Incoming>,
    ) -> impl Future<Output = ApiResult<Outbound>> + 's {
        Box::pin(async move {
            let kind = Format::of(headers).and_then(|format| Ok((format, is_gzipped(headers)?)));
            let Some(body) = unread else { return Ok(Outbound::Whole(bytes::Bytes::new())) };
            let mut sent = self.read(body, kind.as_ref().err()).await?;
            *unread = None;
            if !sent.as_ref().is_empty() {
                let (format, is_gzipped) = kind?;
                let mut _turn = None;
                if is_gzipped || sent.as_ref().len() > QUICK {
                    _turn = Some(self.gate.inspections.take(self.party().id()).await);
                    // The worker's other requests go between any two of a tenant's.
                    tokio::task::yield_now().await;
                }
                if self.check(&mut sent, mode, format, is_gzipped)? {
                    headers::forget_encoding(headers);
                }
            }
            // hyper writes the length of any other body.
            if sent.as_ref().is_empty() {
                headers.insert(CONTENT_LENGTH, 0.into());
            }
            Ok(Outbound::Whole(sent.freeze()))
        })
    }

    /// `objection` is why any body but an empty one would be refused.
    async fn read(
        &self,
        body: &mut Incoming,
        objection: Option<&ApiError>,
    ) -> ApiResult<Buffer<'_>> {
        let config = self.config();
        let expected =
            body.size_hint().exact().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        // Before the first read, which tells a waiting client to send.
        match (expected, objection) {
            (Some(1..), Some(objection)) => return Err(objection.clone()),
            (Some(length), _) if length > config.limits.body => {
                return Err(too_large(config.limits.body));
            }
            _ => {}
        }
        let mut buffer = self.buffer();
        let read = async {
            while !body.is_end_stream()
                && let Some(frame) = body.frame().await
            {
                self.gate.shared.budgets.memory.settled().await;
                let frame = frame.map_err(|_| cut_short())?;
                match (frame.data_ref().filter(|chunk| !chunk.is_empty()), objection) {
                    (Some(_), Some(objection)) => return Err(objection.clone()),
                    (Some(chunk), None) => buffer.push(chunk, expected)?,
                    (None, _) => {}
                }
            }
            Ok(())
        };
        tokio::select! {
            biased;
            read = read => read?,
            // Neither is set up for a body that is there already.
            () = async { sleep_until((self.arrival.instant + config.timeouts.body).into()).await } => return Err(too_late()),
            death = async { self.death().await } => return Err(death),
        }
        Ok(buffer)
    }

    /// True if the body was replaced by a stamped one, which is never compressed.
    fn check(
        &self,
        sent: &mut Buffer<'_>,
        mode: BodyMode,
        format: Format,
        is_gzipped: bool,
    ) -> ApiResult<bool> {
        let Some(principal) = self.key() else {
            return Err(Code::InvalidParameter.because("A CORS preflight cannot have a body."));
        };
        let limits = &self.config().limits;
        let inspection = Inspection {
            tenancy: Tenancy::of(principal, &self.config().policy.names),
            format,
            depth: limits.json_depth,
            stamp: (mode == BodyMode::Stamp).then_some(limits.body),
        };
        let stamped = match is_gzipped {
            true => inspection.run(self.gunzip(sent.as_ref())?.as_ref())?,
            false => inspection.run(sent.as_ref())?,
        };
        stamped.map_or(Ok(false), |stamped| sent.replace(stamped).map(|()| true))
    }

    /// All members are read: an upstream might go on past the first.
    fn gunzip(&self, compressed: &[u8]) -> ApiResult<Buffer<'_>> {
        let (mut decoder, mut decoded, mut chunk) =
            (MultiGzDecoder::new(compressed), self.buffer(), vec![0; 16 << 10]);
        loop {
            match decoder.read(&mut chunk) {
                Ok(0) => return Ok(decoded),
                Ok(length) => decoded.push(&chunk[..length], None)?,
                Err(_) => return Err(Code::InvalidJson.because("The body is not valid gzip.")),
            }
        }
    }

    fn buffer(&self) -> Buffer<'_> {
        Buffer::new(&self.gate.shared.budgets, self.party(), self.config().limits.body)
    }
}

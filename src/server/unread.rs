//! The body of a request that was refused before it was read.

use std::time::Duration;

use http::header::{CONNECTION, EXPECT};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// Discarding this much costs less than a new connection.
const WORTH_DISCARDING: u64 = 64 << 10;
const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: usize = 4 << 20;
/// Such streams are in nobody's share. Past this many, they are reset at once.
static LINGERING: Semaphore = Semaphore::const_new(256);

/// Left to itself, hyper closes an HTTP/1.1 connection on an unread body and does not say so, and
/// the client's next request on it fails.
pub fn leave_unread(body: Option<Incoming>, request: &Parts, response: &mut HeaderMap) {
    let Some(mut body) = body.filter(|body| !body.is_end_stream()) else { return };
    if request.version == Version::HTTP_2 {
        return linger(body);
    }
    let is_small = body.size_hint().exact().is_some_and(|rest| rest <= WORTH_DISCARDING);
    if is_small && !request.headers.contains_key(EXPECT) {
        // It ends with the connection, at the latest.
        tokio::spawn(async move { while let Some(Ok(_)) = body.frame().await {} });
    } else {
        response.insert(CONNECTION, HeaderValue::from_static("close"));
    }
}

/// Dropping an HTTP/2 body resets its stream, and curl 7 loses an answer that a reset follows closely.
/// This gives the client time to see the answer and stop.
pub fn linger(mut body: Incoming) {
    let (Ok(place), Ok(runtime)) = (LINGERING.try_acquire(), Handle::try_current()) else { return };
    let discard = async move {
        let (_place, mut discarded) = (place, 0);
        while discarded < LINGER_BYTES
            && let Some(Ok(frame)) = body.frame().await
        {
            discarded += frame.data_ref().map_or(0, |data| data.len());
        }
    };
    runtime.spawn(async { tokio::time::timeout(LINGER, discard).await });
}

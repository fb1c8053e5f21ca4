//! A key among a WebSocket's subprotocols, the only header that a browser lets a page set on one.

use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::{HeaderMap, HeaderValue};

/// The subprotocol that announces a key as the next one.
pub const KEY_FOLLOWS: &str = "bearer";

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Own,
    Announcement,
    Key,
}

fn protocols(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], Protocol)> {
    let lines = headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter();
    let names =
        lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
    names.scan(Protocol::Own, |role, name| {
        *role = match *role {
            Protocol::Announcement => Protocol::Key,
            _ if name.eq_ignore_ascii_case(KEY_FOLLOWS.as_bytes()) => Protocol::Announcement,
            _ => Protocol::Own,
        };
        Some((name, *role))
    })
}

pub(super) fn keys(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    protocols(headers).filter(|(_, role)| *role == Protocol::Key).map(|(key, _)| key)
}

/// Gives the announcement as it was spelled, if there was one.
pub(super) fn remove_keys(headers: &mut HeaderMap) -> Option<HeaderValue> {
    let (announcement, _) = protocols(headers).find(|(_, role)| *role == Protocol::Announcement)?;
    let announcement = HeaderValue::from_bytes(announcement).ok();
    let own = protocols(headers).filter(|(_, role)| *role == Protocol::Own).map(|(name, _)| name);
    match HeaderValue::from_bytes(&own.collect::<Vec<_>>().join(&b", "[..])) {
        Ok(own) if !own.is_empty() => headers.insert(SEC_WEBSOCKET_PROTOCOL, own),
        _ => headers.remove(SEC_WEBSOCKET_PROTOCOL),
    };
    announcement
}

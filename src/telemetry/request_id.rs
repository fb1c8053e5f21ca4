//! `req_` and 96 random bits.

use std::cell::RefCell;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

const LENGTH: usize = 28;
/// Ids are cut from a block made ahead, which spares each request two allocations.
const BLOCK: usize = 64;

pub fn request_id() -> HeaderValue {
    thread_local!(static IDS: RefCell<Bytes> = const { RefCell::new(Bytes::new()) });
    let id = IDS.with_borrow_mut(|ids| {
        if ids.is_empty() {
            *ids = block();
        }
        ids.split_to(LENGTH)
    });
    HeaderValue::from_maybe_shared(id).unwrap_or(HeaderValue::from_static("req_"))
}

/// Another proxy's id for a request, unless it is too odd or long to be one.
pub fn foreign_request_id(headers: &HeaderMap) -> Option<HeaderValue> {
    let is_id = |id: &&HeaderValue| {
        (1..=200).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic)
    };
    // The last is the nearest proxy's.
    headers.get_all(REQUEST_ID).iter().next_back().filter(is_id).cloned()
}

fn block() -> Bytes {
    let mut block = vec![0; LENGTH * BLOCK];
    rand::fill(&mut block[..]);
    for byte in &mut block {
        let digit = *byte & 15;
        *byte = digit + if digit < 10 { b'0' } else { b'a' - 10 };
    }
    block.chunks_exact_mut(LENGTH).for_each(|id| id[..4].copy_from_slice(b"req_"));
    block.into()
}

//! What a response says of a rate limit.

use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::keys::Time;

/// Where a request stands against one limit.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub(super) limit: u32,
    pub(super) remaining: u32,
    pub(super) reset: Time,
}

impl Standing {
    pub fn write(self, headers: &mut HeaderMap) {
        const NAMES: [HeaderName; 3] = [
            HeaderName::from_static("x-ratelimit-limit"),
            HeaderName::from_static("x-ratelimit-remaining"),
            HeaderName::from_static("x-ratelimit-reset"),
        ];
        // One allocation for all three.
        let (mut digits, mut number) = (BytesMut::with_capacity(40), itoa::Buffer::new());
        let lengths = [self.limit.into(), self.remaining.into(), self.reset.0].map(|value: u64| {
            let text = number.format(value);
            digits.extend_from_slice(text.as_bytes());
            text.len()
        });
        let mut digits = digits.freeze();
        for (name, length) in NAMES.into_iter().zip(lengths) {
            if let Ok(value) = HeaderValue::from_maybe_shared(digits.split_to(length)) {
                headers.insert(name, value);
            }
        }
    }
}

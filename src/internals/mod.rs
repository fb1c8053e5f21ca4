//! For the fuzz targets, property tests and criterion benchmarks only. Nothing here is a promise.
//!
//! Each `check_*` function panics if keygate disagrees with an independent reading of its input.

mod body;
mod path;
#[cfg(test)]
mod properties;
mod readings;
mod relayed;
mod table;
#[cfg(feature = "internals")]
mod workbench;

use std::net::IpAddr;

use http::HeaderValue;

pub use self::body::check_body;
pub use self::path::check_path;
pub use self::relayed::check_proxy_header;
#[cfg(feature = "internals")]
pub use self::workbench::Workbench;
use crate::admin::cursor;
use crate::policy::client_address;

/// Whatever a client puts in `X-Forwarded-For`, only what a trusted proxy appends is believed.
pub fn check_forwarded(claimed: &[u8]) {
    let (Ok(alone), Ok(extended)) = (
        HeaderValue::from_bytes(claimed),
        HeaderValue::from_bytes(&[claimed, b", 192.0.2.7, 10.0.0.2"].concat()),
    ) else {
        return;
    };
    let (proxy, stranger) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([192, 0, 2, 7]));
    let trusted = [ipnet::IpNet::new_assert(proxy, 8)];
    assert_eq!(client_address(stranger, [&alone].into_iter(), &trusted), stranger);
    assert_eq!(client_address(proxy, [&extended].into_iter(), &trusted), stranger);
    let believed = client_address(proxy, [&alone].into_iter(), &trusted);
    assert_eq!(believed, believed.to_canonical());
}

/// A cursor opens only its own list, and has only one spelling.
pub fn check_cursor(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Some(score) = cursor::decode("list", &text) {
        assert_eq!(cursor::encode("list", score), text);
    }
    let score = input.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes) >> 11);
    let made = cursor::encode(&text, score);
    assert_eq!(cursor::decode(&text, &made), Some(score));
    assert_eq!(cursor::decode(&format!("{text}?"), &made), None);
}

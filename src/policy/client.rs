//! What a request's headers say of who is calling, and for which host.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use crate::error::{ApiError, ApiResult};

/// Refuses a repeated header, since an upstream might read the other one.
pub fn single_header(
    headers: &HeaderMap,
    name: impl AsHeaderName,
    refusal: impl FnOnce() -> ApiError,
) -> ApiResult<Option<&HeaderValue>> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value),
        _ => Err(refusal()),
    }
}

/// CGI-style servers read `_` and `.` in a header's name as `-`.
pub(super) fn is_spelling_of(one: &HeaderName, other: &HeaderName) -> bool {
    let (one, other) = (one.as_str(), other.as_str());
    let fold = |byte| if byte == b'_' || byte == b'.' { b'-' } else { byte };
    one.len() == other.len() && one.bytes().map(fold).eq(other.bytes().map(fold))
}

pub fn remove_spellings(headers: &mut HeaderMap, name: &HeaderName) {
    while let Some(found) = headers.keys().find(|known| is_spelling_of(known, name)).cloned() {
        headers.remove(found);
    }
}

/// Reads `X-Forwarded-For` from the right, for as long as each hop is a trusted proxy. An entry
/// that cannot be read gives the unspecified address rather than a proxy's own, which an
/// allowlist might well contain.
pub fn client_address<'a>(
    peer: IpAddr,
    forwarded_for: impl DoubleEndedIterator<Item = &'a HeaderValue>,
    trusted: &[IpNet],
) -> IpAddr {
    let hops = forwarded_for.rev().flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b','));
    let mut client = peer;
    for hop in hops.map(<[u8]>::trim_ascii).filter(|hop| !hop.is_empty()) {
        if !trusted.iter().any(|range| range.contains(&client)) {
            break;
        }
        match parse_hop(hop) {
            Some(address) => client = address.to_canonical(),
            None => return Ipv4Addr::UNSPECIFIED.into(),
        }
    }
    client
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let bare = hop.strip_prefix('[').and_then(|hop| hop.strip_suffix(']')).unwrap_or(hop);
    bare.parse().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip())).ok()
}

/// A `Host` without its port or final dot.
pub fn host_name(host: &str) -> &str {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    name.trim_end_matches('.')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(peer: &str, lines: &[&'static str]) -> String {
        let values: Vec<_> = lines.iter().map(|line| HeaderValue::from_static(line)).collect();
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        client_address(peer.parse().unwrap(), values.iter(), &trusted).to_string()
    }

    #[test]
    fn only_trusted_hops_are_believed() {
        assert_eq!(client("192.0.2.1", &["198.51.100.7"]), "192.0.2.1");
        assert_eq!(client("10.0.0.1", &["1.1.1.1, 198.51.100.7:443", "10.0.0.2"]), "198.51.100.7");
        assert_eq!(client("10.0.0.1", &["[2001:db8::1]"]), "2001:db8::1");
        assert_eq!(client("10.0.0.1", &["198.51.100.7, unknown"]), "0.0.0.0");
    }
}

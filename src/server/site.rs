//! The scheme and host that a client used.

use http::HeaderValue;
use http::header::HOST;
use http::request::Parts;

use crate::error::{ApiResult, Code};
use crate::policy::single_header;

/// For the URLs that keygate gives back to a client.
#[derive(Default)]
pub struct Site {
    host: Option<HeaderValue>,
    is_tls: bool,
}

impl Site {
    /// A trusted proxy's `X-Forwarded-Host` and `-Proto` go before what the connection shows.
    pub fn of(
        head: &Parts,
        host: Option<HeaderValue>,
        is_tls: bool,
        is_peer_trusted: bool,
    ) -> Self {
        let first = |name| {
            let value = is_peer_trusted.then(|| head.headers.get(name))??;
            Some(value.as_bytes().split(|byte| *byte == b',').next()?.trim_ascii())
        };
        let forwarded_host = first("x-forwarded-host").filter(|host| is_host(host));
        Self {
            host: forwarded_host.and_then(|host| HeaderValue::from_bytes(host).ok()).or(host),
            is_tls: first("x-forwarded-proto")
                .map_or(is_tls, |scheme| scheme.eq_ignore_ascii_case(b"https") || scheme == b"wss"),
        }
    }

    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    pub fn host(&self) -> Option<&str> {
        self.host.as_ref()?.to_str().ok().filter(|host| !host.is_empty())
    }

    /// Such as `https://api.example.com`.
    pub fn origin(&self) -> Option<String> {
        Some([if self.is_tls { "https://" } else { "http://" }, self.host()?].concat())
    }
}

/// The host that the client asked for.
pub fn requested_host(head: &Parts) -> ApiResult<Option<HeaderValue>> {
    let header = single_header(&head.headers, HOST, || {
        Code::InvalidParameter.because("Send only one Host header.")
    })?;
    let host =
        head.uri.authority().map_or(header.cloned(), |authority| authority.as_str().parse().ok());
    // An upstream might read anything else as another host than the one that chose the route.
    match host {
        Some(host) if !is_host(host.as_bytes()) => {
            Err(Code::InvalidParameter
                .because("Host is not a name or address with an optional port."))
        }
        host => Ok(host),
    }
}

fn is_host(host: &[u8]) -> bool {
    let name_length = match host {
        [b'[', rest @ ..] => {
            let length = rest
                .iter()
                .take_while(|byte| byte.is_ascii_hexdigit() || b":.".contains(byte))
                .count();
            if rest.get(length) == Some(&b']') { length + 2 } else { 0 }
        }
        _ => host
            .iter()
            .take_while(
                |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'A'..=b'Z' | b'_'),
            )
            .count(),
    };
    match &host[name_length..] {
        [b':', port @ ..] => port.iter().all(u8::is_ascii_digit),
        rest => rest.is_empty(),
    }
}

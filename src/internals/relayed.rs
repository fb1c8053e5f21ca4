//! The PROXY header's reader, against the protocol's text.

use std::net::IpAddr;

use crate::server::proxy_protocol::{Parsed, parse};

/// Read as a connection's first bytes are, a header is bounded, ends where the protocol says, and
/// names the client that it spells. Says whether it was accepted.
pub fn check_proxy_header(input: &[u8]) -> bool {
    let mut length = 0;
    let relayed = loop {
        let Some(start) = input.get(..length) else { return false };
        match parse(start) {
            Parsed::Whole(relayed) => break relayed,
            Parsed::Invalid => return false,
            Parsed::Needs(more) => {
                assert!(more > 0 && length + more <= 8 << 10, "{more} more after {length}");
                length += more;
            }
        }
    };
    let unknown = IpAddr::from([0; 4]);
    let (end, client) = match input.strip_prefix(b"\r\n\r\n\0\r\nQUIT\n") {
        Some([command, family, high, low, addresses @ ..]) => {
            let client = match (command, family >> 4) {
                (0x20, _) => None,
                (0x21, 1) => addresses.first_chunk::<4>().map(|bytes| IpAddr::from(*bytes)),
                (0x21, 2) => addresses.first_chunk::<16>().map(|bytes| IpAddr::from(*bytes)),
                (0x21, _) => Some(unknown),
                _ => panic!("accepted the command {command:#x}"),
            };
            (16 + usize::from(*high) * 256 + usize::from(*low), client)
        }
        _ => {
            let end = input.windows(2).position(|pair| pair == b"\r\n").expect("a line's end");
            let line = String::from_utf8_lossy(&input[..end]);
            let client = match line.split(' ').collect::<Vec<_>>()[..] {
                ["PROXY", "UNKNOWN", ..] => unknown,
                ["PROXY", "TCP4" | "TCP6", source, _, _, _] => source.parse().expect("an address"),
                _ => panic!("accepted {line:?}"),
            };
            (end + 2, Some(client))
        }
    };
    assert_eq!((length, relayed.client), (end, client.map(|client: IpAddr| client.to_canonical())));
    true
}

//! HAProxy's PROXY header, versions 1 and 2, by which a TCP balancer says whose connection it relays.

use std::net::{IpAddr, Ipv4Addr};

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// The shortest header, `PROXY UNKNOWN\r\n`, and the longest of version 1.
const SHORTEST: usize = 15;
const LONGEST_LINE: usize = 107;
/// Version 2 allows 64 KiB. Balancers send a few hundred bytes, or a client's certificate.
const LONGEST: usize = 8 << 10;
const FIXED_PART: usize = 16;

#[derive(Debug, Default, PartialEq)]
pub struct Relayed {
    /// `None` for the balancer's own connection, such as a health check.
    pub client: Option<IpAddr>,
    /// Whether the client spoke TLS to the balancer.
    pub is_tls: bool,
}

#[derive(Debug, PartialEq)]
pub enum Parsed {
    Whole(Relayed),
    /// At least this many more bytes belong to the header.
    Needs(usize),
    Invalid,
}

/// Takes the header off the stream, and not a byte more.
pub(super) async fn read(stream: &mut TcpStream) -> Result<Option<Relayed>, std::io::Error> {
    let (mut header, mut ahead) = (Vec::new(), [0; LONGEST_LINE]);
    loop {
        let mut wanted = match parse(&header) {
            Parsed::Whole(relayed) => return Ok(Some(relayed)),
            Parsed::Invalid => return Ok(None),
            Parsed::Needs(more) => more,
        };
        // A line does not say how long it is.
        if wanted == 1 && header.starts_with(b"P") {
            let length = stream.peek(&mut ahead).await?;
            wanted = memchr::memchr(b'\n', &ahead[..length]).map_or(length.max(1), |end| end + 1);
        }
        let start = header.len();
        header.resize(start + wanted, 0);
        stream.read_exact(&mut header[start..]).await?;
    }
}

/// `bytes` end where the header does, or before.
pub fn parse(bytes: &[u8]) -> Parsed {
    // An address of no known kind must not pass for the balancer's, which is trusted.
    let unknown = IpAddr::from(Ipv4Addr::UNSPECIFIED);
    if bytes.len() < SHORTEST {
        return Parsed::Needs(SHORTEST - bytes.len());
    }
    if !bytes.starts_with(v2::PROTOCOL_PREFIX) {
        let client = match v1::Header::try_from(bytes)
            .map(|header| (header.header.len(), header.addresses))
        {
            _ if !bytes.starts_with(b"PROXY ") || bytes.len() > LONGEST_LINE => {
                return Parsed::Invalid;
            }
            _ if !bytes.ends_with(b"\n") => return Parsed::Needs(1),
            // ppp also lets a space and a line feed end the line.
            Ok((length, _)) if length != bytes.len() || !bytes.ends_with(b"\r\n") => {
                return Parsed::Invalid;
            }
            Ok((_, v1::Addresses::Tcp4(addresses))) => addresses.source_address.into(),
            Ok((_, v1::Addresses::Tcp6(addresses))) => addresses.source_address.to_canonical(),
            Ok((_, v1::Addresses::Unknown)) => unknown,
            Err(_) => return Parsed::Invalid,
        };
        return Parsed::Whole(Relayed { client: Some(client), is_tls: false });
    }
    let Some(&[.., high, low]) = bytes.get(..FIXED_PART) else { return Parsed::Needs(1) };
    let length = FIXED_PART + usize::from(u16::from_be_bytes([high, low]));
    let header = match v2::Header::try_from(bytes) {
        _ if length > LONGEST || length < bytes.len() => return Parsed::Invalid,
        _ if length > bytes.len() => return Parsed::Needs(length - bytes.len()),
        Ok(header) => header,
        Err(_) => return Parsed::Invalid,
    };
    let client = match header.addresses {
        _ if header.command == v2::Command::Local => None,
        v2::Addresses::IPv4(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::IPv6(addresses) => Some(addresses.source_address.to_canonical()),
        _ => Some(unknown),
    };
    let says_tls = |field: v2::TypeLengthValue<'_>| {
        field.kind == u8::from(v2::Type::SSL)
            && field.value.first().is_some_and(|flags| flags & 1 == 1)
    };
    Parsed::Whole(Relayed { client, is_tls: header.tlvs().map_while(Result::ok).any(says_tls) })
}

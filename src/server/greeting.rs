//! A connection's first bytes: the PROXY header, the TLS handshake, and which HTTP it speaks.

use std::future::poll_fn;
use std::io::Read;

use socket2::SockRef;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::proxy_protocol::{self, Relayed};
use super::socket::{Stream, poll_more};
use super::tab::Tab;
use super::wire::Wire;
use crate::shares::Party;
use crate::telemetry::Throttle;

/// How HTTP/2 starts, and no method of HTTP/1.1.
const PREFACE: &[u8] = b"PRI ";

pub(super) struct Greeting {
    pub stream: Stream,
    /// What has been read of the first request.
    pub unread: Vec<u8>,
    pub is_http2: bool,
    pub relayed: Relayed,
}

/// No buffer is spent on a client that says nothing.
pub(super) async fn greet(
    stream: std::net::TcpStream,
    is_relayed: bool,
    tls: Option<&TlsAcceptor>,
    tab: &Tab,
) -> Option<Greeting> {
    let mut stream = TcpStream::from_std(stream).ok()?;
    let relayed =
        if is_relayed { Box::pin(relayed(&mut stream)).await? } else { Relayed::default() };
    if let Some(client) = relayed.client {
        tab.belongs_to(Party::Stranger(client));
    }
    if let Some(tls) = tls {
        stream.peek(&mut [0]).await.ok().filter(|length| *length > 0)?;
        let stream = Box::pin(tls.accept(Wire::new(stream))).await.ok()?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        let stream = Stream::Right(Box::new(stream));
        return Some(Greeting { stream, unread: Vec::new(), is_http2, relayed });
    }
    let mut unread = already_sent(&stream);
    let mut stream = Stream::Left(Wire::new(stream));
    while unread.len() < PREFACE.len() && PREFACE.starts_with(&unread) {
        let more = poll_fn(|cx| poll_more(&mut stream, cx, &mut unread)).await;
        more.ok().filter(|length| *length > 0)?;
    }
    Some(Greeting { stream, is_http2: unread.starts_with(PREFACE), unread, relayed })
}

/// A request often arrives before its connection is accepted, and then needs no wait for the runtime.
fn already_sent(stream: &TcpStream) -> Vec<u8> {
    let mut bytes = [0; 2048];
    let length = (&*SockRef::from(stream)).read(&mut bytes).unwrap_or(0);
    bytes[..length].to_vec()
}

/// The header is never optional: a client behind a balancer that sent none could write its own.
async fn relayed(stream: &mut TcpStream) -> Option<Relayed> {
    static WARNINGS: Throttle = Throttle::new();
    let relayed = proxy_protocol::read(stream).await.ok()?;
    if relayed.is_none() && WARNINGS.allows().is_some() {
        let peer = stream.peer_addr().ok()?.ip();
        tracing::warn!(%peer, "proxy.proxy_protocol is on, and a trusted proxy sent no valid PROXY header");
    }
    relayed
}

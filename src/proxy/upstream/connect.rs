//! Opening a connection to one of an upstream's addresses.

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::http1::Http1;
use super::http2::{Http2, KEEPALIVE};
use super::peer_id::PeerId;
use super::pool::{Link, Pool};
use crate::config::Address;
use crate::server::{BoxError, Stream, Wire};

/// `ENFILE` and `EMFILE`, on Linux and the BSDs.
const OUT_OF_DESCRIPTORS: [i32; 2] = [23, 24];

impl Pool {
    /// If it fails, the address is set aside.
    pub(super) async fn connect(&self, peer: PeerId, is_http2: bool) -> Result<Link, BoxError> {
        let connect = async {
            let _turn = if is_http2 { Some(self.dialing(peer).lock_owned().await) } else { None };
            if let Some(link) = is_http2.then(|| self.shared_link(peer)).flatten() {
                return Ok(link);
            }
            self.open(peer, is_http2).await.inspect(|link| self.connected(peer, link))
        };
        let link = tokio::time::timeout(self.spec.connect_timeout, connect).await;
        let failed = |error: &BoxError| {
            self.metrics.upstream_connect_errors_total.inc();
            let code =
                error.downcast_ref::<std::io::Error>().and_then(std::io::Error::raw_os_error);
            let is_our_fault = code.is_some_and(|code| OUT_OF_DESCRIPTORS.contains(&code));
            // With one address the request fails, and that is reported.
            if !is_our_fault && self.set_aside(peer) && self.has_several_addresses() {
                let address = peer.address.map(|address| address.to_string());
                tracing::warn!(
                    upstream = self.spec.name,
                    address,
                    "cannot connect to the upstream: {error}"
                );
            }
        };
        link.unwrap_or_else(|_| Err("no answer within connect_timeout".into())).inspect_err(failed)
    }

    async fn open(&self, peer: PeerId, is_http2: bool) -> Result<Link, BoxError> {
        let stream = self.stream(peer, is_http2).await?;
        Ok(match is_http2 {
            true => Link::Http2(Http2::open(stream).await?),
            false => Link::Http1(Http1::open(stream, peer).await?),
        })
    }

    async fn stream(&self, peer: PeerId, is_http2: bool) -> Result<Stream, BoxError> {
        let endpoint = &self.spec.endpoints[peer.endpoint];
        if let Address::Unix(path) = &endpoint.address {
            return Ok(Stream::Right(Box::new(UnixStream::connect(path).await?)));
        }
        let stream = TcpStream::connect(peer.address.ok_or("no address")?).await?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        let stream = Wire::new(stream);
        let (Some(name), Some(configs)) = (&endpoint.server_name, &self.spec.tls) else {
            return Ok(Stream::Left(stream));
        };
        let stream = TlsConnector::from(configs[usize::from(is_http2)].clone())
            .connect(name.clone(), stream)
            .await?;
        if is_http2 && stream.get_ref().1.alpn_protocol() != Some(b"h2") {
            return Err("it does not offer HTTP/2".into());
        }
        Ok(Stream::Right(Box::new(stream)))
    }
}

//! What both ends share: the sockets' names, and lines.

use std::fs::Metadata;
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

const LONGEST_LINE: u64 = 8 << 10;

pub(super) type Stream = BufReader<UnixStream>;

/// Among the gateways that share a network, each has an ops listener of its own.
pub(super) fn drain_name(ops: SocketAddr) -> String {
    format!("\0keygate/drain/{ops}")
}

/// The same by whatever path the store's file is reached.
pub(super) fn store_name(file: &Metadata) -> String {
    format!("\0keygate/store/{}/{}", file.dev(), file.ino())
}

/// Whether a user is root, or the one that this process runs as.
pub(super) fn is_root_or_us(user: u32) -> bool {
    let own = || UnixStream::pair().and_then(|(end, _other)| end.peer_cred());
    user == 0 || own().is_ok_and(|own| own.uid() == user)
}

pub(super) async fn read_line(stream: &mut Stream) -> io::Result<String> {
    let mut line = String::new();
    stream.take(LONGEST_LINE).read_line(&mut line).await?;
    line.strip_suffix('\n').map(str::to_owned).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
}

pub(super) async fn write_line(stream: &mut Stream, line: &str) -> io::Result<()> {
    stream.write_all((line.replace('\n', " ") + "\n").as_bytes()).await
}

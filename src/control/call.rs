//! The command's end.

use std::io::Read;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::socket::{Stream, drain_name, is_root_or_us, read_line, store_name, write_line};
use crate::store::Location;

/// A hook that hangs uses up its pod's grace period.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
/// Long enough to wait behind another backup, or for a restore of millions of keys.
const STORE_PATIENCE: Duration = Duration::from_secs(3600);
const SILENT: &str = "the running gateway did not answer; its log may say why";

pub async fn ask_to_drain(ops: SocketAddr) -> Result<()> {
    let stream = UnixStream::connect(drain_name(ops)).await.with_context(|| {
        format!("no gateway here has its ops listener at {ops}: name that with --ops-listen")
    })?;
    let mut stream = BufReader::new(stream);
    // If this fails, the answer says why.
    let _ = write_line(&mut stream, "drain").await;
    answer(&mut stream, DRAIN_PATIENCE).await.map(drop)
}

/// The running gateway that has locked an embedded store.
pub struct StoreHolder(Stream);

impl StoreHolder {
    pub async fn find(store: &Location) -> Option<Self> {
        let file = store.file()?.metadata().ok()?;
        let stream = UnixStream::connect(store_name(&file)).await.ok()?;
        // Anyone can take a socket's name.
        let user = stream.peer_cred().ok()?.uid();
        (user == file.uid() || is_root_or_us(user)).then(|| Self(BufReader::new(stream)))
    }

    pub async fn backup(mut self, take: &mut impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let _ = write_line(&mut self.0, "backup").await;
        answer(&mut self.0, STORE_PATIENCE).await?;
        while let bytes @ [_, ..] =
            timeout(STORE_PATIENCE, self.0.fill_buf()).await.context(SILENT)??
        {
            let length = bytes.len();
            take(bytes)?;
            self.0.consume(length);
        }
        Ok(())
    }

    /// Gives the number of records.
    pub async fn restore(mut self, mut file: impl Read, name: &str) -> Result<u64> {
        let (mut piece, mut sent) = (vec![0; 64 << 10], Ok(()));
        let _ = write_line(&mut self.0, &format!("restore {name}")).await;
        while sent.is_ok()
            && let length @ 1.. =
                file.read(&mut piece).with_context(|| format!("cannot read {name}"))?
        {
            sent = timeout(STORE_PATIENCE, self.0.write_all(&piece[..length]))
                .await
                .context(SILENT)?;
        }
        let _ = self.0.shutdown().await;
        answer(&mut self.0, STORE_PATIENCE).await?.parse().context(SILENT)
    }
}

/// What follows `ok`.
async fn answer(stream: &mut Stream, patience: Duration) -> Result<String> {
    let line = timeout(patience, read_line(stream)).await.context(SILENT)?.context(SILENT)?;
    match line.split_once(' ').unwrap_or((&line, "")) {
        ("ok", rest) => Ok(rest.to_owned()),
        (_, cause) => bail!("{cause}"),
    }
}

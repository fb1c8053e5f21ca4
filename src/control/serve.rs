//! The gateway's end.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::socket::{Stream, drain_name, is_root_or_us, read_line, store_name, write_line};
use crate::server::Drain;
use crate::store::backup::{self, Backup};
use crate::store::{Location, Store};

/// Callers are served one at a time, so one that falls silent has to make way.
const LONGEST_SILENCE: Duration = Duration::from_secs(100);
const FIRST_WORD: Duration = Duration::from_secs(2);

/// Answers `keygate drain`.
pub fn offer_drain(runtime: &Handle, ops: SocketAddr, drain: Arc<Drain>) {
    let Some(listener) = listen(runtime, Ok(drain_name(ops)), "drain") else { return };
    runtime.spawn(async move {
        loop {
            let (mut stream, errand) = next_caller(&listener).await;
            if errand == "drain" {
                tracing::info!("asking clients to leave");
                drain.dismiss();
                let _ = write_line(&mut stream, "ok").await;
            }
        }
    });
}

/// Answers `keygate backup` and `keygate restore` for an embedded store, which they cannot open
/// while it is locked.
pub fn offer_store(runtime: &Handle, store: Arc<Store>) {
    let location = &store.options.location;
    let (Location::Folder(folder), Some(file)) = (location.clone(), location.file()) else {
        return;
    };
    let name = file.metadata().map(|file| store_name(&file));
    let Some(listener) = listen(runtime, name, "backup and restore") else { return };
    runtime.spawn(async move {
        loop {
            let (mut stream, errand) = next_caller(&listener).await;
            let done = match errand.split_once(' ').unwrap_or((&errand, "")) {
                ("backup", _) => send_backup(&store, &mut stream).await,
                ("restore", name) => restore(&store, &folder, &mut stream, name).await,
                _ => continue,
            };
            if let Err(error) = done {
                let _ = patiently(write_line(&mut stream, &format!("error {error:#}"))).await;
            }
        }
    });
}

/// A gateway without the socket still serves.
fn listen(runtime: &Handle, name: io::Result<String>, commands: &str) -> Option<UnixListener> {
    let _context = runtime.enter();
    let warn = |error: &_| tracing::warn!("keygate {commands} cannot reach this gateway: {error}");
    name.and_then(UnixListener::bind).inspect_err(warn).ok()
}

/// Admits those who could end this process with a signal: root or our own user, where we can see
/// their process. That leaves out a pod's other containers, which share only its network.
async fn next_caller(listener: &UnixListener) -> (Stream, String) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let is_admitted = stream.peer_cred().is_ok_and(|caller| {
            is_root_or_us(caller.uid()) && caller.pid().is_some_and(|process| process > 0)
        });
        let mut stream = BufReader::new(stream);
        if !is_admitted {
            let refusal = "error run this as the gateway's user or as root, in its container";
            let _ = write_line(&mut stream, refusal).await;
        } else if let Ok(Ok(errand)) = timeout(FIRST_WORD, read_line(&mut stream)).await {
            return (stream, errand);
        }
    }
}

async fn send_backup(store: &Arc<Store>, stream: &mut Stream) -> Result<()> {
    if let Some(objection) = Backup::objection(store).await? {
        bail!("the store in {} {objection}, so it was not backed up", store.options.location);
    }
    let mut pieces = Backup::begin(store.clone()).await?;
    patiently(write_line(stream, "ok")).await?;
    // From here on a failure shows as a file without its closing line.
    while let Some(piece) = pieces.recv().await
        && let Ok(piece) = piece.inspect_err(|error| tracing::warn!("a backup broke off: {error}"))
        && patiently(stream.write_all(&piece)).await.is_ok()
    {}
    Ok(())
}

async fn restore(store: &Store, folder: &Path, stream: &mut Stream, name: &str) -> Result<()> {
    let unwritable = || format!("cannot keep a copy of {name} in {}", folder.display());
    let mut copy = tokio::fs::File::from(tempfile::tempfile_in(folder).with_context(unwritable)?);
    while let bytes @ [_, ..] = patiently(stream.fill_buf()).await? {
        let length = bytes.len();
        copy.write_all(bytes).await.with_context(unwritable)?;
        stream.consume(length);
    }
    copy.flush().await.with_context(unwritable)?;
    let records = backup::restore(store, copy.into_std().await, name).await?;
    tracing::info!("restored {records} records from a backup");
    Ok(patiently(write_line(stream, &format!("ok {records}"))).await?)
}

async fn patiently<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(LONGEST_SILENCE, step).await?
}

//! `keygate backup` and `keygate restore`.

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use tempfile::NamedTempFile;

use super::local::{StoreFlags, block_on};
use super::remote::download_backup;
use crate::cli::terminal::{print, remark};
use crate::config::Config;
use crate::control::StoreHolder;
use crate::keys::Time;
use crate::store::backup::{self, Backup, Checker};
use crate::store::{Lane, Location, Store, StoreOptions};
use crate::telemetry::Metrics;

#[derive(Args)]
pub(super) struct BackupFlags {
    /// The file to make, a folder to make a dated file in, or - for standard output
    file: PathBuf,
    /// In a folder, delete the oldest dated files once there are more than this many
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,
    /// Ask a running gateway's admin listener, as the operator, instead of opening the store
    #[arg(long, visible_alias = "admin-url", value_name = "ADMIN_URL", conflicts_with = "store")]
    url: Option<String>,
    /// PEM roots to trust for --url, in place of the system's
    #[arg(long, env = "KEYGATE_ADMIN_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    source: StoreFlags,
}

fn is_standard_stream(file: &Path) -> bool {
    file == Path::new("-")
}

/// A file appears only once it is whole.
pub(super) fn backup(BackupFlags { file, keep, url, ca, source }: BackupFlags) -> Result<()> {
    let is_folder = !is_standard_stream(&file) && file.is_dir();
    ensure!(is_folder || keep.is_none(), "--keep needs a folder, and {} is none", file.display());
    let path = if is_folder { file.join(dated_name()) } else { file };
    let draft = (!is_standard_stream(&path)).then(|| draft_of(&path)).transpose()?;
    let mut checker = Checker::new("the backup");
    let mut take = |bytes: &[u8]| {
        checker.feed(bytes)?;
        let written = match &draft {
            Some(draft) => draft.as_file().write_all(bytes),
            None => io::stdout().write_all(bytes),
        };
        written.with_context(|| format!("cannot write {}", path.display()))
    };
    match url {
        Some(url) => block_on(download_backup(url, ca, &mut take))?,
        None => block_on(read_store(source, &mut take))?,
    }
    let (records, _) = checker.finish()?;
    let Some(draft) = draft else {
        io::stdout().flush()?;
        remark(&format!("wrote {records} records"));
        return Ok(());
    };
    draft.as_file().sync_all()?;
    draft.persist_noclobber(&path)?;
    print(&format!("wrote {records} records to {}", path.display()))?;
    keep.map_or(Ok(()), |keep| prune(&path, keep))
}

fn draft_of(path: &Path) -> Result<NamedTempFile> {
    ensure!(!path.exists(), "{} already exists: name a new file", path.display());
    let folder = folder_of(path);
    NamedTempFile::new_in(folder).with_context(|| format!("cannot write in {}", folder.display()))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| folder != &Path::new("")).unwrap_or(Path::new("."))
}

/// Deletes the oldest of the files that [`dated_name`] named, but never the new one.
fn prune(new: &Path, keep: NonZeroUsize) -> Result<()> {
    let shape = |name: &str| name.replace(|letter: char| letter.is_ascii_digit(), "0");
    let (ours, mut earlier) = (shape(&dated_name()), Vec::new());
    for entry in folder_of(new).read_dir()? {
        let name = entry?.file_name();
        if shape(&name.to_string_lossy()) == ours && Some(&*name) != new.file_name() {
            earlier.push(new.with_file_name(name));
        }
    }
    earlier.sort_unstable();
    // The new file must outlast a crash before any old one goes.
    File::open(folder_of(new))?.sync_all()?;
    for old in earlier.iter().rev().skip(keep.get() - 1) {
        std::fs::remove_file(old).with_context(|| format!("cannot delete {}", old.display()))?;
    }
    Ok(())
}

fn dated_name() -> String {
    format!("keygate-{}.jsonl", Time::now().to_string().replace(['-', ':'], ""))
}

async fn read_store(flags: StoreFlags, take: &mut impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let options = Config::load(&flags.sources())?.storage.store;
    let name = options.location.to_string();
    ensure!(options.location.exists(), "there is no store in {name}: name it with --store");
    if let Some(gateway) = StoreHolder::find(&options.location).await {
        return gateway.backup(take).await;
    }
    let store = Store::open(options, Arc::new(Metrics::new()?));
    let advice = |error| anyhow!("{error:#}. To back up a gateway that is running, pass --url");
    let store = store.map_err(advice)?.on(Lane::Bulk);
    if let Some(objection) = Backup::objection(&store).await? {
        bail!("the store in {name} {objection}, so it was not backed up");
    }
    let mut pieces = Backup::begin(store).await?;
    while let Some(piece) = pieces.recv().await {
        take(&piece?)?;
    }
    Ok(())
}

pub(super) fn restore(flags: StoreFlags, path: &Path) -> Result<()> {
    let options = Config::load(&flags.sources())?.storage.store;
    remark(&format!("restoring into {}", options.location));
    let name = if is_standard_stream(path) {
        "standard input".to_owned()
    } else {
        path.display().to_string()
    };
    let unreadable = || format!("cannot read {name}");
    let (file, is_stream) = match is_standard_stream(path) {
        true => (io::stdin().as_fd().try_clone_to_owned()?.into(), true),
        false => {
            let file = File::open(path).with_context(unreadable)?;
            let is_stream = !file.metadata()?.is_file();
            (file, is_stream)
        }
    };
    let records = block_on(async {
        if let Some(gateway) = StoreHolder::find(&options.location).await {
            return gateway.restore(file, &name).await;
        }
        let store = open_for_its_owner(options)?;
        let file = match is_stream {
            true => spool(file, &store.options.location).with_context(unreadable)?,
            false => file,
        };
        backup::restore(&store, file, &name).await
    })?;
    Ok(print(&format!("restored {records} records from {name}"))?)
}

/// What root makes in a service's folder goes to that service's user, who could not open it otherwise.
fn open_for_its_owner(options: StoreOptions) -> Result<Store> {
    let file = options.location.file().map(std::path::absolute).transpose()?.unwrap_or_default();
    let new: Vec<_> = file.ancestors().take_while(|path| !path.exists()).collect();
    let owner = file.ancestors().find_map(|path| path.metadata().ok());
    let store = Store::open(options, Arc::new(Metrics::new()?))?;
    if let Some(owner) = owner.filter(|owner| owner.uid() != 0) {
        for path in new {
            // Anyone but root is refused, and keeps what they made.
            let _ = lchown(path, Some(owner.uid()), Some(owner.gid()));
        }
    }
    Ok(store)
}

/// A backup is checked whole before any of it is written, so a stream needs somewhere to wait.
fn spool(mut stream: impl io::Read, store: &Location) -> Result<File> {
    let file = tempfile::tempfile().or_else(|error| match store {
        Location::Folder(folder) => tempfile::tempfile_in(folder),
        Location::Redis(_) => Err(error),
    });
    let mut file =
        file.context("cannot make a temporary file: set TMPDIR to a folder that can be written")?;
    io::copy(&mut stream, &mut file)?;
    Ok(file)
}

//! The database file. After one I/O error redb refuses all else, so it is then opened anew: a disk
//! that was full for a moment must not stop revocations for good.

use std::fs::DirBuilder;
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail};
use parking_lot::RwLock;
use redb::{
    Database, DatabaseError, Durability, ReadTransaction, ReadableDatabase, StorageError,
    WriteTransaction,
};

pub(in crate::store) const FILE_NAME: &str = "keygate.redb";

pub(super) type Outcome<T> = Result<T, redb::Error>;

/// The system caches the file too; this only has to hold the upper pages of each tree.
const CACHE_BYTES: usize = 16 << 20;

pub(super) struct File {
    path: PathBuf,
    database: RwLock<Option<Database>>,
    is_broken: AtomicBool,
}

fn open(path: &Path) -> Result<Database, DatabaseError> {
    Database::builder().set_cache_size(CACHE_BYTES).create(path)
}

impl File {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        let (shown, path) = (folder.display(), folder.join(FILE_NAME));
        let advice = || {
            format!(
                "cannot write to the data folder {shown}: fix its permissions, or name another with --store"
            )
        };
        DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(advice)?;
        let database = match open(&path) {
            Err(DatabaseError::DatabaseAlreadyOpen) => bail!(
                "the data folder {shown} is in use by another keygate: stop that one, or name \
                 another folder with --store. Several replicas need Redis"
            ),
            Err(DatabaseError::Storage(StorageError::Io(error)))
                if error.kind() != ErrorKind::InvalidData =>
            {
                return Err(error).with_context(advice);
            }
            opened => opened.with_context(|| {
                format!("cannot read the store in {shown}: restore a backup into a new folder")
            })?,
        };
        Ok(Self { path, database: RwLock::new(Some(database)), is_broken: AtomicBool::new(false) })
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Ordering::Relaxed)
    }

    /// Blocks while the file is checked.
    pub fn mend(&self) -> Outcome<()> {
        if self.is_broken() {
            let mut database = self.database.write();
            if self.is_broken() {
                *database = None;
                *database = Some(open(&self.path)?);
                self.is_broken.store(false, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    /// Never waits, neither for a writer nor for a repair.
    pub fn read<T>(&self, read: impl FnOnce(&ReadTransaction) -> Outcome<T>) -> Outcome<T> {
        let database = self.database.try_read().ok_or(redb::Error::PreviousIo)?;
        self.using(&database, |database| read(&database.begin_read()?))
    }

    /// Later writes do not show in it, and cannot reuse its pages until it is dropped.
    pub fn begin_read(&self) -> Outcome<ReadTransaction> {
        let database = self.database.try_read().ok_or(redb::Error::PreviousIo)?;
        self.using(&database, |database| Ok(database.begin_read()?))
    }

    pub fn write<T>(
        &self,
        durability: Durability,
        write: impl FnOnce(&WriteTransaction) -> Outcome<T>,
    ) -> Outcome<T> {
        self.mend()?;
        self.using(&self.database.read(), |database| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(durability)?;
            let result = write(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }

    fn using<T>(
        &self,
        database: &Option<Database>,
        work: impl FnOnce(&Database) -> Outcome<T>,
    ) -> Outcome<T> {
        let outcome = database.as_ref().map_or(Err(redb::Error::PreviousIo), work);
        if let Err(redb::Error::Io(_) | redb::Error::PreviousIo) = outcome {
            self.is_broken.store(true, Ordering::Relaxed);
        }
        outcome
    }
}

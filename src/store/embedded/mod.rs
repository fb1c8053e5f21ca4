//! The embedded store: one redb file, for one process.

mod counters;
mod file;
mod records;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use parking_lot::Mutex;
use redb::{Durability, ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};
use tokio::sync::watch;
use tokio::time::Instant;

pub(super) use self::file::FILE_NAME;
use self::file::{File, Outcome};
use super::backend::{
    Backend, Claim, Commit, Entry, Granted, Lane, Position, Receipt, Renewal, Scan, Snapshot,
    StoreError, StoreResult,
};
use super::holder::Holder;
use super::usage::{Book, Counts, Period, Sending, Total};
use super::{FIRST_FORMAT, FORMAT, Finding, Retention, StoreOptions};
use crate::keys::{KeyId, TenantId, Time};

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");

#[derive(Clone)]
pub(super) struct Embedded {
    lane: Lane,
    /// The file has one writer. All but revocations queue here for it, so those wait for one write at most.
    queue: Arc<tokio::sync::Mutex<()>>,
    file: Arc<File>,
    retention: Retention,
    lease: Duration,
    /// The last entry of the change log.
    head: watch::Sender<u64>,
    /// The only lease there can be: what it has applied, and when it runs out.
    holder: Arc<Mutex<Option<(u64, Instant)>>>,
}

impl Embedded {
    pub fn open(folder: &Path, options: &StoreOptions) -> anyhow::Result<Self> {
        let file = File::open(folder)?;
        let prepared = file.write(Durability::Immediate, prepare);
        let head = prepared
            .with_context(|| format!("cannot write to the store in {}", folder.display()))??;
        Ok(Self {
            lane: Lane::Traffic,
            queue: Arc::default(),
            file: Arc::new(file),
            retention: options.retention,
            lease: options.lease,
            head: watch::Sender::new(head),
            holder: Arc::default(),
        })
    }

    /// Reads are short and wait for nothing, so they run in place. A long job of them still gives way.
    async fn read<T>(&self, read: impl FnOnce(&ReadTransaction) -> Outcome<T>) -> StoreResult<T> {
        if self.lane == Lane::Bulk {
            tokio::task::yield_now().await;
        }
        if self.file.is_broken() {
            self.blocking(File::mend).await?;
        }
        self.file.read(read).map_err(StoreError::failed)
    }

    async fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        write: impl FnOnce(&WriteTransaction) -> Outcome<T> + Send + 'static,
    ) -> StoreResult<T> {
        let place = match self.lane {
            Lane::Revocation => None,
            _ => Some(self.queue.clone().lock_owned().await),
        };
        self.blocking(move |file| (file.write(durability, write), place).0).await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> Outcome<T> + Send + 'static,
    ) -> StoreResult<T> {
        let file = self.file.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&file)).await;
        outcome.map_err(StoreError::failed)?.map_err(StoreError::failed)
    }

    fn remaining_lease(&self, entry: u64) -> Duration {
        match *self.holder.lock() {
            Some((applied, end)) if applied < entry => end - Instant::now(),
            _ => Duration::ZERO,
        }
    }
}

/// Checks the format, makes any missing table, and gives the head of the change log.
fn prepare(writer: &WriteTransaction) -> Outcome<StoreResult<u64>> {
    let mut meta = writer.open_table(META)?;
    let format = meta.get("format")?.map(|format| format.value());
    match format {
        Some(format) if format > FORMAT => return Ok(Err(StoreError::NewerFormat(format))),
        Some(_) => {}
        None => drop(meta.insert("format", FIRST_FORMAT)?),
    }
    counters::create_tables(writer)?;
    records::create_tables(writer).map(Ok)
}

#[async_trait]
impl Backend for Embedded {
    fn on(&self, lane: Lane) -> Box<dyn Backend> {
        Box::new(Self { lane, ..self.clone() })
    }

    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>> {
        self.read(|transaction| records::get(transaction, names)).await
    }

    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>> {
        self.read(|transaction| records::scan(transaction, scan)).await
    }

    async fn commit(&self, commit: &Commit) -> StoreResult<Option<Receipt>> {
        let commit = commit.clone();
        let written =
            self.write(Durability::Immediate, move |writer| records::commit(writer, &commit));
        let Some(entry) = written.await? else { return Ok(None) };
        self.head.send_if_modified(|head| std::mem::replace(head, entry.max(*head)) < entry);
        let position = Position { entry, ..Position::default() };
        Ok(Some(Receipt { position, outstanding: self.remaining_lease(entry) }))
    }

    async fn snapshot(&self) -> StoreResult<Box<dyn Snapshot>> {
        Ok(Box::new(self.file.begin_read().map_err(StoreError::failed)?))
    }

    async fn renew(&self, _: &Holder, applied: &Position) -> StoreResult<Renewal> {
        *self.holder.lock() = Some((applied.entry, Instant::now() + self.lease));
        self.read(|transaction| records::changes_after(transaction, applied)).await
    }

    async fn await_change(&self, applied: &Position, patience: Duration) -> StoreResult<()> {
        let mut head = self.head.subscribe();
        let _ = tokio::time::timeout(patience, head.wait_for(|head| *head > applied.entry)).await;
        Ok(())
    }

    async fn outstanding(&self, receipt: &Receipt) -> StoreResult<Option<Duration>> {
        Ok(Some(self.remaining_lease(receipt.position.entry)))
    }

    async fn release(&self, _: &Holder) -> StoreResult<()> {
        *self.holder.lock() = None;
        // Makes the counters of short windows durable too.
        self.write(Durability::Immediate, |_| Ok(())).await
    }

    async fn claim(&self, claim: &Claim) -> StoreResult<Granted> {
        // A crash may forget part of a minute's spending, which spares each claim an fsync.
        let durability =
            if claim.window > 60 && (claim.needed, claim.wanted, claim.returned) != (0, 0, 0) {
                Durability::Immediate
            } else {
                Durability::None
            };
        let claim = claim.clone();
        self.write(durability, move |writer| counters::claim(writer, &claim)).await
    }

    async fn add_usage(&self, sending: Sending<'_>) -> StoreResult<Vec<u64>> {
        let (rows, postings) = (sending.rows.to_vec(), sending.postings.to_vec());
        let (tenant, retention) = (sending.tenant.cloned(), self.retention);
        self.write(Durability::Immediate, move |writer| {
            let mut figures = counters::add_usage(writer, &rows, retention)?;
            counters::post(writer, tenant.as_ref(), &postings, &mut figures, retention)?;
            Ok(figures)
        })
        .await
    }

    async fn totals(
        &self,
        tenant: Option<&TenantId>,
        book: &Book,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Total>> {
        self.read(|transaction| counters::totals(transaction, tenant, book, period, starts)).await
    }

    async fn last_used(&self, _: &TenantId, keys: &[KeyId]) -> StoreResult<Vec<Option<Time>>> {
        self.read(|transaction| counters::last_used(transaction, keys)).await
    }

    async fn usage(
        &self,
        _: &TenantId,
        key: &KeyId,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Counts>> {
        self.read(|transaction| counters::usage(transaction, key, period, starts)).await
    }

    async fn forget_usage(&self, _: &TenantId, key: &KeyId) -> StoreResult<()> {
        let key = key.clone();
        self.write(Durability::Immediate, move |writer| counters::forget_usage(writer, &key)).await
    }

    async fn capacity(&self) -> Option<u64> {
        None
    }

    async fn diagnose(&self, _: bool) -> StoreResult<Vec<Finding>> {
        Ok(vec![Finding::fine("folder", "The store is open, and can be written")])
    }
}

#[async_trait]
impl Snapshot for ReadTransaction {
    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>> {
        let (mut found, mut bytes) = (Vec::new(), 0);
        for name in names.chunks(1) {
            found.extend(records::get(self, name).map_err(StoreError::failed)?);
            bytes += found.last().and_then(Option::as_ref).map_or(0, String::len);
            if bytes > 1 << 20 {
                break;
            }
        }
        Ok(found)
    }

    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>> {
        records::scan(self, scan).map_err(StoreError::failed)
    }

    async fn confirm(&self) -> StoreResult<()> {
        Ok(())
    }

    async fn close(&self) {}
}

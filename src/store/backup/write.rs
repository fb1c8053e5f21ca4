//! Writing out one state of the store, in constant memory.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use super::file::{Header, Line, Sum};
use crate::keys::{Key, KeyType, Mode, Status, Tenant, TenantId, Time};
use crate::store::backend::Snapshot;
use crate::store::{Entry, FIRST_FORMAT, Scan, Store, StoreResult, decode, index, record};

const BATCH: usize = 200;
const PIECE: usize = 32 << 10;
const PIECES_AHEAD: usize = 4;
/// A snapshot makes the store keep what it would free, so a reader cannot hold one for ever.
const LONGEST_PAUSE: Duration = Duration::from_secs(100);

pub struct Backup {
    store: Arc<Store>,
    snapshot: Box<dyn Snapshot>,
}

struct Output {
    pieces: mpsc::Sender<Result<Bytes>>,
    unsent: Vec<u8>,
    sum: Sum,
}

/// The records that some indexes list, in order.
struct Listed<'a> {
    backup: &'a Backup,
    scan: Scan,
    name: fn(&str) -> String,
    unread: Vec<String>,
}

impl Backup {
    /// Why the store is not worth a backup, which could then replace a good one.
    pub async fn objection(store: &Store) -> StoreResult<Option<&'static str>> {
        Ok(match store.get_one_raw(record::RESTORING).await? {
            Some(_) => Some("is part-way through a restore"),
            None => store
                .scan(&Scan::top(index::TENANTS.to_owned(), 1))
                .await?
                .is_empty()
                .then_some("has no tenants"),
        })
    }

    /// The file, a piece at a time, of the state that the store has now. An error ends it early.
    pub async fn begin(store: Arc<Store>) -> StoreResult<mpsc::Receiver<Result<Bytes>>> {
        let backup = Self { snapshot: store.backend.snapshot().await?, store };
        let (pieces, file) = mpsc::channel(PIECES_AHEAD);
        tokio::spawn(async move {
            let mut output = Output { pieces, unsent: Vec::new(), sum: Sum::default() };
            let written = backup.write(&mut output).await;
            backup.snapshot.close().await;
            drop(backup);
            let last = written.inspect_err(|error| tracing::warn!("a backup failed: {error}"));
            let _ = output.pieces.send(last.map(|()| output.unsent.into())).await;
        });
        Ok(file)
    }

    async fn write(&self, output: &mut Output) -> Result<()> {
        let restoring = self.snapshot.get(&[record::RESTORING.to_owned()]).await?.pop().flatten();
        ensure!(restoring.is_none(), "a restore has just begun");
        let format = self.snapshot.get(&[record::FORMAT.to_owned()]).await?.pop().flatten();
        output
            .line(&Header::at(decode(format.as_deref())?.unwrap_or(FIRST_FORMAT), Time::now()))
            .await?;
        let mut tenants = self.listed(vec![index::TENANTS.to_owned()], record::tenant);
        while let Some(page) = tenants.next::<Tenant>().await? {
            for tenant in page {
                let id = tenant.id.clone();
                let quotas = self.snapshot.get(&[record::quotas(&id)]).await?.pop().flatten();
                let tenant =
                    Tenant { quotas: decode(quotas.as_deref())?.unwrap_or_default(), ..tenant };
                output.record(Line { tenant: Some(tenant), ..Line::default() }).await?;
                self.keys(&id, output).await?;
                self.roles_and_events(Some(&id), output).await?;
            }
        }
        self.roles_and_events(None, output).await?;
        self.snapshot.confirm().await?;
        output.line(&output.sum.closing_line()).await
    }

    async fn keys(&self, tenant: &TenantId, output: &mut Output) -> Result<()> {
        let indexes = index::keys_among(tenant, None, Mode::ALL, KeyType::ALL, Status::ALL);
        let mut pages = self.listed(indexes, record::key);
        while let Some(keys) = pages.next::<Key>().await? {
            let ids: Vec<_> = keys.iter().map(|key| key.id.clone()).collect();
            for (key, last_used_at) in
                keys.into_iter().zip(self.store.last_used(tenant, &ids).await?)
            {
                output.record(Line { key: Some(key), last_used_at, ..Line::default() }).await?;
            }
        }
        Ok(())
    }

    async fn roles_and_events(&self, tenant: Option<&TenantId>, output: &mut Output) -> Result<()> {
        let mut pages = self.listed(vec![index::roles(tenant)], record::role);
        while let Some(roles) = pages.next().await? {
            for role in roles {
                output.record(Line { role, ..Line::default() }).await?;
            }
        }
        let indexes = Mode::ALL.iter().map(|mode| index::events(tenant, None, *mode)).collect();
        let mut pages = self.listed(indexes, record::event);
        while let Some(events) = pages.next().await? {
            for event in events {
                output.record(Line { event, ..Line::default() }).await?;
            }
        }
        Ok(())
    }

    fn listed(&self, indexes: Vec<String>, name: fn(&str) -> String) -> Listed<'_> {
        let scan = Scan::ascending(indexes, 0..=Entry::TOP_SCORE, BATCH);
        Listed { backup: self, scan, name, unread: Vec::new() }
    }
}

impl Listed<'_> {
    /// Entries made since the snapshot may be listed too. Their records are not in it.
    async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<T>>> {
        // Other work runs on this thread, and the embedded store never makes it wait.
        tokio::task::yield_now().await;
        let snapshot = &self.backup.snapshot;
        if self.unread.is_empty() && !self.scan.scores.is_empty() {
            let mut entries = snapshot.scan(&self.scan).await?;
            entries.sort_unstable();
            entries.dedup();
            entries.truncate(BATCH);
            // Scores are unique in these indexes. A short batch is the last, however fast they grow.
            let next = entries.get(BATCH - 1).map_or(u64::MAX, |last| last.score + 1);
            self.scan.scores = next..=Entry::TOP_SCORE;
            self.unread = entries.iter().map(|entry| (self.name)(&entry.member)).collect();
        }
        if self.unread.is_empty() {
            return Ok(None);
        }
        let found = snapshot.get(&self.unread).await?;
        ensure!(!found.is_empty(), "the store gave no records");
        self.unread.drain(..found.len());
        let records = found.iter().filter_map(|raw| decode(raw.as_deref()).transpose());
        Ok(Some(records.collect::<Result<_, _>>()?))
    }
}

impl Output {
    async fn record(&mut self, line: Line) -> Result<()> {
        let text = serde_json::to_string(&line)?;
        self.sum.add(&text);
        self.line(&text).await
    }

    async fn line(&mut self, text: &str) -> Result<()> {
        if self.unsent.len() > PIECE {
            let piece = std::mem::take(&mut self.unsent).into();
            let sent = self.pieces.send_timeout(Ok(piece), LONGEST_PAUSE).await;
            sent.map_err(|_| anyhow!("its reader has gone, or stopped reading"))?;
        }
        self.unsent.extend(text.bytes().chain([b'\n']));
        Ok(())
    }
}

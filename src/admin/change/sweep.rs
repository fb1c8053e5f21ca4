//! Writing down what time has done. Replicas refuse an ended key by their own clocks; the sweep
//! only brings records, lists and the audit log into line, once, whichever replica gets there first.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use super::transaction::SYSTEM;
use crate::admin::state::Admin;
use crate::error::ApiResult;
use crate::keys::{Key, TenantId, Time};
use crate::store::{Commit, Entry, Scan, index, record};

const INTERVAL: Duration = Duration::from_secs(1);
/// Expired records are ignored when read, so there is no hurry to remove them.
const ROUNDS_PER_CLEANING: u64 = 60;
/// Trimming audit logs, like indexing keys, takes a look at every tenant.
const ROUNDS_PER_TRIMMING: u64 = 600;
/// By then a replica has its lease, and its first requests have been served.
const FIRST_INDEXING: u64 = 15;
const BATCH: usize = 200;

impl Admin {
    /// A replica that manages no keys may have no right to write, and does nothing here.
    pub async fn sweep(self: Arc<Self>, has_admin_listener: bool) {
        let mut indexing: Option<JoinHandle<_>> = None;
        for round in 1_u64.. {
            tokio::time::sleep(INTERVAL).await;
            if !has_admin_listener && !self.config().expose_admin {
                continue;
            }
            if round % ROUNDS_PER_TRIMMING == FIRST_INDEXING
                && indexing.as_ref().is_none_or(JoinHandle::is_finished)
            {
                let admin = self.clone();
                indexing = Some(tokio::spawn(async move { admin.index_all().await }));
            }
            while let Ok(true) = self.settle_due_keys(None).await {}
            while round.is_multiple_of(ROUNDS_PER_CLEANING)
                && self.remove_expired_records().await.unwrap_or(false)
            {}
            if round.is_multiple_of(ROUNDS_PER_CLEANING) {
                let _ = self.finish_erasures().await;
            }
            if let Some(seconds) =
                self.config().audit_retention.map(|retention| retention.as_secs())
                && round.is_multiple_of((seconds / 4).clamp(1, ROUNDS_PER_TRIMMING))
            {
                let _ = self.remove_events_before(Time::now().minus(seconds)).await;
            }
        }
    }

    async fn due(&self, index: &str) -> ApiResult<Vec<Entry>> {
        Ok(self
            .store
            .scan(&Scan::ascending(vec![index.to_owned()], 0..=Time::now().0, BATCH))
            .await?)
    }

    /// Of one tenant, or of all. True if there may be more.
    pub async fn settle_due_keys(&self, only: Option<&TenantId>) -> ApiResult<bool> {
        let due = self.due(index::DUE).await?;
        let names: Vec<_> = due.iter().map(|entry| record::key(&entry.member)).collect();
        let keys = self.store.get_some::<Key>(&names).await?;
        let may_be_more =
            keys.iter().any(Option::is_some) && (keys.len() < names.len() || names.len() == BATCH);
        let mut by_tenant = HashMap::<TenantId, Vec<String>>::new();
        for key in
            keys.into_iter().flatten().filter(|key| only.is_none_or(|only| *only == key.tenant_id))
        {
            by_tenant.entry(key.tenant_id).or_default().push(record::key(key.id.as_str()));
        }
        for (tenant, names) in &by_tenant {
            let settle = self.transact(Some(tenant), SYSTEM, |transaction| {
                Box::pin(async move {
                    for key in transaction.store.get_many(names).await?.into_iter().flatten() {
                        transaction.settle(key);
                    }
                    (transaction.commit.changes, transaction.commit.is_vital) = (None, true);
                    Ok(())
                })
            });
            settle.await?;
        }
        Ok(may_be_more)
    }

    /// True if there may be more.
    async fn remove_expired_records(&self) -> ApiResult<bool> {
        let names: Vec<_> =
            self.due(index::EXPIRING).await?.into_iter().map(|entry| entry.member).collect();
        let values = self.store.get_few_raw(&names).await?;
        // Asked again after reading, since a record may have been renewed in between.
        let still_due =
            if names.is_empty() { Vec::new() } else { self.due(index::EXPIRING).await? };
        let mut commit = Commit { is_vital: true, ..Commit::default() };
        for (name, value) in names
            .iter()
            .zip(values)
            .filter(|(name, _)| still_due.iter().any(|due| due.member == **name))
        {
            commit.expect.push((name.clone(), value));
            commit.remove_expiring(name.clone());
        }
        Ok(!commit.expect.is_empty()
            && self.store.commit(&commit).await?.is_some()
            && names.len() > commit.expect.len())
    }
}

//! Putting keys that were restored, or written by an older release, in the indexes for search.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::SetOnce;
use tokio::time::timeout;

use super::transaction::SYSTEM;
use crate::admin::state::Admin;
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::{Key, KeyType, Mode, Status, TenantId};
use crate::store::{Entry, Indexing, Scan, Walk, index, record};

const BATCH: usize = 200;
/// A search holds one of few turns while it waits.
const PATIENCE: Duration = Duration::from_secs(3);

impl Admin {
    pub async fn await_index(self: &Arc<Self>, tenant: &TenantId) -> ApiResult<()> {
        if self.store.account(tenant).await?.indexing == Indexing::Done {
            return Ok(());
        }
        timeout(PATIENCE, self.index(tenant)).await.map_err(|_| unfinished())?
    }

    pub async fn await_all_indexes(self: &Arc<Self>) -> ApiResult<()> {
        timeout(PATIENCE, self.index_all()).await.map_err(|_| unfinished())?
    }

    pub(super) async fn index_all(self: &Arc<Self>) -> ApiResult<()> {
        let mut walk = Walk::new(Scan::ascending(
            vec![index::TENANTS.to_owned()],
            0..=Entry::TOP_SCORE,
            BATCH,
        ));
        while let Some(entries) = walk.next(&self.store).await? {
            let tenants: Vec<_> =
                entries.iter().filter_map(|entry| entry.member.parse().ok()).collect();
            for (tenant, account) in tenants.iter().zip(self.store.accounts(&tenants).await?) {
                if account.indexing != Indexing::Done {
                    self.index(tenant).await?;
                }
            }
        }
        Ok(())
    }

    /// Joins the pass that is running, or has just run. It goes on if nobody waits.
    async fn index(self: &Arc<Self>, tenant: &TenantId) -> ApiResult<()> {
        let start = || {
            let (admin, tenant, done) = (self.clone(), tenant.clone(), Arc::new(SetOnce::new()));
            let result = done.clone();
            self.runtime.spawn(async move {
                let started = Instant::now();
                let _ = result.set(admin.pass_over_keys(&tenant).await);
                // While an older release writes too, every pass is soon out of date.
                tokio::time::sleep(started.elapsed()).await;
                admin.indexings.lock().remove(&tenant);
            });
            done
        };
        let done = self.indexings.lock().entry(tenant.clone()).or_insert_with(start).clone();
        done.wait().await.clone()
    }

    async fn pass_over_keys(&self, tenant: &TenantId) -> ApiResult<()> {
        self.advance(tenant, Indexing::Stale, Indexing::Begun).await?;
        let indexes = index::keys_among(tenant, None, Mode::ALL, KeyType::ALL, Status::ALL);
        let mut walk = Walk::new(Scan::ascending(indexes, 0..=Entry::TOP_SCORE, BATCH));
        while let Some(entries) = walk.next(&self.store).await? {
            let names: Vec<_> = entries.iter().map(|entry| record::key(&entry.member)).collect();
            let mut rest = &names[..];
            while !rest.is_empty() {
                let step = self.transact(Some(tenant), SYSTEM, |transaction| {
                    Box::pin(async move {
                        let keys = transaction.store.get_some::<Key>(rest).await?;
                        keys.iter().flatten().for_each(|key| transaction.commit.make_findable(key));
                        Ok(keys.len())
                    })
                });
                rest = &rest[step.await?..];
            }
        }
        // A write by an older release meanwhile has made it stale again.
        self.advance(tenant, Indexing::Begun, Indexing::Done).await
    }

    async fn advance(&self, tenant: &TenantId, from: Indexing, to: Indexing) -> ApiResult<()> {
        self.transact(Some(tenant), SYSTEM, |transaction| {
            if transaction.account().indexing == from {
                transaction.account_mut().indexing = to;
            }
            Box::pin(async { Ok(()) })
        })
        .await
    }
}

fn unfinished() -> ApiError {
    Code::Overloaded.because(
        "Keys from an older release or a backup are still being indexed for search. Try again.",
    )
}

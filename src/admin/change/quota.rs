//! How much one tenant may store, and how often it may write.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::RETRY_AFTER;
use tokio::sync::SetOnce;

use super::transaction::{SYSTEM, Transaction};
use crate::admin::state::Admin;
use crate::error::{ApiResult, Code};
use crate::keys::{Rate, Tenant, TenantId, Window};

/// About half a million keys, or over a million changes.
const STORED_BYTES: u64 = 1 << 30;
/// Unless that is more than this fraction of the store.
const PART_OF_STORE: u64 = 4;
/// A script that makes one call after another, over a network, makes a fraction of this.
const ADMIN_WRITES: Rate = Rate { max: 30_000, window: Window::Seconds(60) };
/// A tenant that takes longer to count goes on writing meanwhile.
const COUNT_PATIENCE: Duration = Duration::from_secs(2);

/// A tenant's quotas, with the defaults filled in.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub stored_bytes: u64,
    pub admin_writes: Rate,
}

impl Allowance {
    /// For test and pinned keys. They leave the tenant's own admins room to replace a key.
    pub fn confined(self) -> Self {
        let Self { stored_bytes, admin_writes } = self;
        let max = admin_writes.max - admin_writes.max / 16;
        Self {
            stored_bytes: stored_bytes - stored_bytes / 16,
            admin_writes: Rate { max, ..admin_writes },
        }
    }
}

impl Admin {
    pub async fn allowance(&self, tenant: &Tenant) -> Allowance {
        let defaults = self.config().quotas;
        let stored_bytes = match tenant.quotas.stored_bytes.or(defaults.stored_bytes) {
            Some(bytes) => bytes,
            None => {
                STORED_BYTES.min(self.store.capacity().await.unwrap_or(u64::MAX) / PART_OF_STORE)
            }
        };
        let admin_writes = tenant.quotas.admin_writes.or(defaults.admin_writes);
        Allowance { stored_bytes, admin_writes: admin_writes.unwrap_or(ADMIN_WRITES) }
    }

    /// Brings an account up to date with records that were restored, or written by an older release.
    pub async fn recount(self: &Arc<Self>, tenant: &TenantId) {
        let start = || {
            let done = Arc::new(SetOnce::new());
            self.runtime.spawn(self.clone().count(tenant.clone(), done.clone()));
            done
        };
        let done = self.counts.lock().entry(tenant.clone()).or_insert_with(start).clone();
        let _ = tokio::time::timeout(COUNT_PATIENCE, done.wait()).await;
    }

    async fn count(self: Arc<Self>, tenant: TenantId, done: Arc<SetOnce<()>>) {
        let started = Instant::now();
        if let Ok(count) = &self.store.count(&tenant).await {
            let settle = self.transact(Some(&tenant), SYSTEM, |transaction| {
                transaction.account_mut().settle(count);
                Box::pin(async { Ok(()) })
            });
            // The tenant's next write tries again.
            let _ = settle.await;
        }
        let _ = done.set(());
        // While an older release writes too, every count is soon out of date.
        tokio::time::sleep(10 * started.elapsed()).await;
        self.counts.lock().remove(&tenant);
    }
}

impl Transaction<'_> {
    pub fn spend_write(&mut self, allowance: Allowance) -> ApiResult<()> {
        let (rate, now) = (allowance.admin_writes, self.now);
        self.account_mut().add_write(rate, now).map_err(|reset| {
            let (max, window) = (rate.max, rate.window);
            Code::RateLimited
                .because(format!("The tenant's quota of {max} admin writes per {window} is spent. Keys can still be revoked."))
                .with_header(RETRY_AFTER, (reset.0 - now.0).max(1))
        })
    }

    /// `before` is what the tenant had stored. A change that adds nothing is never refused.
    pub fn check_stored(&self, allowance: Allowance, before: u64) -> ApiResult<()> {
        let (after, most) = (self.stored_bytes(), allowance.stored_bytes);
        if after <= most.max(before) {
            return Ok(());
        }
        Err(Code::QuotaExceeded.because(format!(
            "The tenant has stored {before} of its {most} bytes, and this does not fit. Purge keys that are \
             no longer needed, or ask the operator for more. Keys can still be revoked."
        )))
    }

    pub fn stored_bytes(&self) -> u64 {
        self.account().bytes().saturating_add_signed(self.commit.growth)
    }
}

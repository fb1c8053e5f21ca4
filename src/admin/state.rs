//! What the management API works with.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::SetOnce;

use crate::cache::KeyCache;
use crate::config::{Config, Live};
use crate::error::ApiResult;
use crate::keys::{Principal, Sealer, TenantId};
use crate::shares::Turns;
use crate::store::{Lane, Store};

/// Fetches paths from the upstream as a principal, and gives their statuses. The flag says whether
/// they count against the tenant's rate limits.
pub type Probe = Arc<
    dyn Fn(Principal, Vec<String>, bool) -> BoxFuture<'static, ApiResult<Vec<StatusCode>>>
        + Send
        + Sync,
>;

pub struct Services {
    pub store: Arc<Store>,
    pub cache: Arc<KeyCache>,
    pub config: Live,
    pub probe: Probe,
}

/// The API as one lane of the store has it. Lanes share no lock, queue or connection.
pub struct Admin {
    pub(super) lane: Lane,
    /// Where its work has to run.
    pub(super) runtime: Handle,
    pub(super) store: Arc<Store>,
    pub(super) cache: Arc<KeyCache>,
    pub(super) probe: Probe,
    /// A tenant's changes take turns, so that only other lanes and replicas can conflict with them.
    pub(super) locks: Arc<Turns>,
    /// Tenants whose records are being counted, or just have been.
    pub(super) counts: Mutex<HashMap<TenantId, Arc<SetOnce<()>>>>,
    /// Likewise, those whose keys are being indexed.
    pub(super) indexings: Mutex<HashMap<TenantId, Arc<SetOnce<ApiResult<()>>>>>,
    config: Live,
}

impl Admin {
    pub fn new(services: &Services, lane: Lane, runtime: Handle) -> Arc<Self> {
        Arc::new(Self {
            lane,
            runtime,
            store: services.store.on(lane),
            cache: services.cache.clone(),
            probe: services.probe.clone(),
            locks: Turns::one_each(),
            counts: Mutex::default(),
            indexings: Mutex::default(),
            config: services.config.clone(),
        })
    }

    pub(super) fn sealer(&self) -> Option<Sealer> {
        self.config.load().secrets.sealer.clone()
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }
}

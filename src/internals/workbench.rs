//! The hot path's steps, set up as the gateway sets them up.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use http::Method;
use serde_json::json;
use tempfile::TempDir;

use crate::cache::{Front, KeyCache};
use crate::config::{Config, Sources};
use crate::keys::{Digest, KeyId, KeyType, Mode, Secret};
use crate::policy::body::{Format, Inspection};
use crate::policy::{Target, Tenancy};
use crate::shares::Party;
use crate::store::{Commit, Holder, Store};
use crate::telemetry::Metrics;

pub struct Workbench {
    pub tokens: Vec<String>,
    config: Config,
    cache: Arc<KeyCache>,
    front: Front,
    _folder: TempDir,
}

impl Workbench {
    /// With this many keys cached. The lease lasts five minutes.
    pub async fn new(keys: usize) -> Result<Self> {
        let folder = TempDir::new()?;
        let variables = [
            ("KEYGATE_STORE".into(), folder.path().display().to_string()),
            ("KEYGATE_STORE_LEASE".into(), "5m".into()),
        ];
        let config = Config::load(&Sources { variables: variables.into(), ..Sources::default() })?;
        let metrics = Arc::new(Metrics::new()?);
        let store = Arc::new(Store::open(config.storage.store.clone(), metrics.clone())?);

        let secrets: Vec<_> =
            (0..keys).map(|_| Secret::generate(KeyType::Secret, Mode::Live)).collect();
        let mut commit = Commit::default();
        commit.put_tenant(&serde_json::from_value(
            json!({"id": "t_own", "sequence": 1, "name": "", "rate_limits": {}, "created_at": 0}),
        )?);
        for (sequence, secret) in secrets.iter().enumerate() {
            let key = json!({
                "id": KeyId::generate(), "tenant_id": "t_own", "sequence": sequence, "digest": secret.digest(), "hint": "",
                "name": sequence.to_string(), "mode": "live", "kind": "secret", "scopes": ["events:read"], "status": "active", "created_at": 0,
            });
            commit.add_key(&serde_json::from_value(key)?, None);
        }
        store.commit(&commit).await?;

        let (cache, holder) =
            (KeyCache::new(config.storage.cache, store, metrics), Holder::generate());
        tokio::select! {
            fault = cache.follow(&holder) => return Err(fault),
            () = cache.first_lease() => {}
        }
        for secret in &secrets {
            cache
                .find(&secret.digest(), Party::Operator)
                .await
                .map_err(|error| anyhow::anyhow!(error.message().to_owned()))?;
        }
        Ok(Self {
            tokens: secrets.iter().map(|secret| secret.expose().to_owned()).collect(),
            config,
            cache,
            front: Front::default(),
            _folder: folder,
        })
    }

    pub fn hash(token: &str) -> [u8; 32] {
        *Digest::of(token.as_bytes()).as_bytes()
    }

    pub fn hash_and_look_up(&self, token: &str, now: Instant) -> bool {
        self.cache.hit(&self.front, &Digest::of(token.as_bytes()), now).is_some()
    }

    pub fn route(&self, path: &str) -> bool {
        self.config.policy.router.find(Target { method: &Method::GET, host: "", path }).is_ok()
    }

    pub fn inspect(&self, body: &[u8], stamps: bool) -> bool {
        let tenancy = Tenancy {
            tenant: b"t_own",
            reseller: None,
            workspace: None,
            names: &self.config.policy.names,
        };
        let (depth, stamp) = (self.config.limits.json_depth, stamps.then_some(usize::MAX));
        Inspection { tenancy, format: Format::Json, depth, stamp }.run(body).is_ok()
    }
}

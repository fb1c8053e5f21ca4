//! Making, reading, listing and revoking keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::fields;
use super::new_key::{Credential, NewKey};
use super::views::KeyView;
use crate::admin::change::reply::Reply;
use crate::admin::change::transaction::Transaction;
use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::error::{ApiResult, Code};
use crate::keys::time::DAY;
use crate::keys::{
    Digest, EventType, Key, KeyId, KeyType, Mode, Secret, Status, TenantId, Time, WorkspaceId,
};
use crate::policy::check_alive;
use crate::store::{Change, Scan, index, record};

/// Create a key
#[utoipa::path(post, path = "/v1/keys", tag = "Keys", request_body = NewKey,
    responses((status = 201, body = KeyView, description = "The key, with its secret")))]
pub async fn create_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (call, tenant, reach) = (&call, call.caller.tenant()?, &call.caller.reach);
    let mut new: NewKey = call.json()?;
    let role_id = call.take_custom_role(&mut new).await?;
    let secret = &Secret::generate(new.kind(), new.mode(reach));
    let key =
        &Key { role_id, ..call.admin.draft(&new, tenant, reach, &Credential::Secret(secret))? };
    if let Some(text) = &new.expires_at {
        fields::expiry(text, key.created_at)?;
    }
    call.confirm_ownership(key).await?;
    call.write(&|transaction| {
        Box::pin(async move {
            let mut key = Key { created_at: transaction.now, ..key.clone() };
            transaction.claim_name(tenant, &key.name).await?;
            if let Some(role) = &key.role_id {
                call.hold_role(transaction, "role", role).await?;
            }
            transaction.add_key(&mut key, None);
            Ok(Reply::created(KeyView::new(key, None).with_secret(secret)))
        })
    })
    .await
}

/// List keys, newest first
#[utoipa::path(get, path = "/v1/keys", tag = "Keys",
    params(Paging, ("status" = Option<Status>, Query), ("mode" = Option<Mode>, Query), ("type" = Option<KeyType>, Query)),
    responses((status = 200, body = List<KeyView>, description = "A page of keys")))]
pub async fn list_keys(call: Call) -> ApiResult<Listing> {
    fn only<T: Copy>(chosen: Option<T>, all: &[T]) -> Vec<T> {
        chosen.map_or_else(|| all.to_vec(), |chosen| vec![chosen])
    }
    call.expect_query(&["limit", "cursor", "status", "mode", "type"])?;
    let (tenant, reach) = (call.caller.tenant()?, &call.caller.reach);
    let (kinds, statuses) =
        (only(call.choice("type")?, KeyType::ALL), only(call.choice("status")?, Status::ALL));
    let modes = only(call.choice("mode")?, reach.modes());
    if modes.iter().any(|mode| !reach.modes().contains(mode)) {
        return Err(Code::InsufficientScope
            .because("A test key sees test keys only: `mode` cannot be live."));
    }
    let page = Page::newest_first(
        &call,
        index::keys_among(tenant, reach.workspace.as_ref(), &modes, &kinds, &statuses),
    )?;
    if statuses.len() == 1 {
        call.admin.settle_due_keys(Some(tenant)).await?;
    }
    fill(&call, page, |key, _| statuses.contains(&key.status)).await
}

/// List working keys that were neither used nor made lately, longest idle first
#[utoipa::path(get, path = "/v1/keys/dormant", tag = "Keys",
    params(Paging, ("days" = Option<u32>, Query, minimum = 1, maximum = 365, description = "Default 90")),
    responses((status = 200, body = List<KeyView>, description = "A page of keys")))]
pub async fn list_dormant_keys(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor", "days"])?;
    let (tenant, reach, days) =
        (call.caller.tenant()?, &call.caller.reach, call.number("days", 365)?.unwrap_or(90));
    let cutoff = Time::now().minus(days * DAY);
    let indexes = reach
        .modes()
        .iter()
        .map(|mode| index::idle(tenant, reach.workspace.as_ref(), *mode))
        .collect();
    let scan = Scan::ascending(indexes, 0..=index::idle_score(cutoff, u64::MAX), 0);
    // The index knows only the hour.
    let is_dormant = |key: &Key, last_used: Option<Time>| {
        key.status.works() && key.idle_since(last_used) <= cutoff
    };
    fill(&call, Page::open(&call, scan, &days.to_string())?, is_dormant).await
}

async fn fill(
    call: &Call,
    mut page: Page<'_>,
    belongs: impl Fn(&Key, Option<Time>) -> bool,
) -> ApiResult<Listing> {
    while let Some(keys) = page.next::<Key>(record::key).await? {
        let ids: Vec<_> = keys.iter().map(|(_, key)| key.id.clone()).collect();
        let (uses, now) =
            (call.admin.store.last_used(call.caller.tenant()?, &ids).await?, Time::now());
        for ((score, mut key), last_used) in keys.into_iter().zip(uses) {
            key.settle(now);
            if belongs(&key, last_used) {
                page.push(score, &KeyView::new(key, last_used));
            }
        }
    }
    page.finish()
}

/// Read a key
#[utoipa::path(get, path = "/v1/keys/{id}", tag = "Keys", responses((status = 200, body = KeyView, description = "The key")))]
pub async fn get_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let key = call.key().await?;
    let last_used =
        call.admin.store.last_used(&key.tenant_id, std::slice::from_ref(&key.id)).await?;
    Ok(Reply::ok(KeyView::new(key, last_used.into_iter().flatten().next())))
}

/// Revoke a key, for good
///
/// Once this has answered, no replica accepts the key.
#[utoipa::path(delete, path = "/v1/keys/{id}", tag = "Keys",
    params(("purge" = Option<bool>, Query, description = "Also remove its record and usage")),
    responses((status = 200, body = KeyView, description = "The revoked key")))]
pub async fn revoke_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&["purge"])?;
    let (call, tenant) = (&call, call.caller.tenant()?);
    let purge = call.flag("purge")?;
    let reply = call
        .write(&|transaction| {
            Box::pin(async move {
                let old = call.key_for_change(transaction).await?;
                let mut key = old.clone();
                if key.status != Status::Revoked {
                    key.revoke(transaction.now);
                }
                match purge {
                    true => call.save(transaction, &old, None, EventType::KeyDeleted).await?,
                    false => {
                        call.save(transaction, &old, Some(&key), EventType::KeyRevoked).await?
                    }
                }
                Ok(Reply::ok(call.view(key).await))
            })
        })
        .await;
    // This may be the repeat of a purge that some replica has not heard of yet.
    if purge && reply.as_ref().is_err_and(|error| error.code() == Code::NotFound) {
        let wait = call.admin.transact(Some(tenant), call.author(), |transaction| {
            transaction.wait_for_fleet();
            Box::pin(async { Ok(()) })
        });
        wait.await?;
    }
    let reply = reply?;
    if purge && let Err(error) = call.admin.store.forget_usage(tenant, &call.id("key")?).await {
        tracing::warn!("a purged key's usage is left to its retention: {error}");
    }
    Ok(reply)
}

impl Call {
    /// The key in the path.
    pub async fn key_for_change(&self, transaction: &mut Transaction<'_>) -> ApiResult<Key> {
        self.caller.tenant()?;
        self.within_reach(transaction.key(&self.id("key")?).await?)
    }

    /// Stores a key's change, if it is one, within the lock-out rule.
    pub async fn save(
        &self,
        transaction: &mut Transaction<'_>,
        old: &Key,
        new: Option<&Key>,
        kind: EventType,
    ) -> ApiResult<()> {
        // Announced all the same: the first call may still be waiting, or a faster clock may have
        // ended the key while a replica with a slower one still accepts it.
        if new == Some(old) {
            transaction.commit.announce(Change::Key(old.digest));
            return Ok(());
        }
        if !self.caller.is_operator() {
            transaction.prevent_lock_out(old, new).await?;
        }
        transaction.change_key(old, new, kind);
        Ok(())
    }

    /// Usage may be on another Redis node, whose absence must not stop a revoke.
    pub async fn view(&self, key: Key) -> KeyView {
        let last_used =
            self.admin.store.last_used(&key.tenant_id, std::slice::from_ref(&key.id)).await;
        KeyView::new(key, last_used.into_iter().flatten().flatten().next())
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Candidate {
    key: String,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Validation {
    Valid {
        valid: bool,
        key_id: KeyId,
        tenant_id: TenantId,
        #[schema(required)]
        workspace_id: Option<WorkspaceId>,
        mode: Mode,
        scopes: Vec<String>,
    },
    Invalid {
        valid: bool,
        /// `key_invalid`, `key_revoked` or `key_expired`.
        code: &'static str,
    },
}

/// Check a secret without using it
#[utoipa::path(post, path = "/v1/keys/validate", tag = "Keys", request_body = Candidate,
    responses((status = 200, body = Validation, description = "Whether the key works")))]
pub async fn validate_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (tenant, Candidate { key }) = (call.caller.tenant()?, call.json()?);
    let invalid =
        |code: Code| Ok(Reply::ok(Validation::Invalid { valid: false, code: code.name() }));
    let principal = match call
        .admin
        .cache
        .find(&Digest::of(key.trim().as_bytes()), call.caller.party())
        .await
    {
        Err(error) if error.code() == Code::KeyInvalid => return invalid(Code::KeyInvalid),
        found => found?,
    };
    let (tenant_id, workspace_id, mode) =
        (principal.tenant(), principal.reach().workspace, principal.mode);
    if tenant_id != *tenant || !call.caller.reach.covers(mode, workspace_id.as_ref()) {
        return invalid(Code::KeyInvalid);
    }
    if let Err(death) = check_alive(&principal, Time::now()) {
        return invalid(death.code());
    }
    let (key_id, scopes) = (principal.key(), principal.grant.names.clone());
    Ok(Reply::ok(Validation::Valid { valid: true, key_id, tenant_id, workspace_id, mode, scopes }))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Caller)]
struct CallerView {
    /// Always `caller`.
    object: &'static str,
    operator: bool,
    #[schema(required)]
    tenant_id: Option<TenantId>,
    #[schema(required)]
    key_id: Option<KeyId>,
    mode: Mode,
    #[schema(required)]
    workspace_id: Option<WorkspaceId>,
    /// The scopes that keys and roles can be given.
    scopes: Vec<String>,
    publishable_scopes: Vec<String>,
    /// What `role` can be when a key is made.
    presets: Vec<PresetView>,
    /// Whether retrievable keys and the second factor are available.
    sealing: bool,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Preset)]
struct PresetView {
    name: String,
    scopes: Vec<String>,
}

/// Describe the caller, and what it can grant
#[utoipa::path(get, path = "/v1/keys/self", tag = "Keys", responses((status = 200, body = CallerView, description = "The caller")))]
pub async fn get_caller(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (caller, catalog) = (&call.caller, call.admin.config().policy.catalog.clone());
    Ok(Reply::ok(CallerView {
        object: "caller",
        operator: caller.is_operator(),
        tenant_id: caller.tenant.clone(),
        key_id: caller.key.as_ref().map(|key| key.key()),
        mode: caller.reach.modes()[0],
        workspace_id: caller.reach.workspace.clone(),
        presets: (catalog.useful_presets().into_iter())
            .map(|(name, scopes)| PresetView { name: name.to_owned(), scopes })
            .collect(),
        scopes: catalog.grantable,
        publishable_scopes: catalog.publishable,
        sealing: call.admin.sealer().is_some(),
    }))
}

//! Bringing in keys that customers already hold.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::fields::{line, time};
use super::new_key::{Credential, NewKey};
use super::views::KeyView;
use crate::admin::change::reply::Reply;
use crate::admin::change::transaction::{Transaction, name_taken};
use crate::admin::http::call::{Call, fields};
use crate::admin::refusals::{invalid, tenant_deleted};
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::{Digest, Key, KeyId, Mode, RoleId, Secret, Suspender, TenantId, Time};
use crate::store::{Change, Commit, Holder, UsageBatch, UsageRow, record};

const MOST_ROWS: usize = 1000;
/// Hosted Redis limits a command's size, and serves nobody else during a commit.
const ROWS_PER_COMMIT: usize = 250;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Import {
    /// Each has the fields of `NewKey`, and these.
    #[schema(value_type = Vec<ImportFields>, max_items = 1000)]
    keys: Vec<Value>,
}

#[derive(Deserialize, ToSchema)]
struct ImportFields {
    /// The secret's SHA-256, in hex or base64. Exactly one of `sha256` and `secret`.
    sha256: Option<String>,
    secret: Option<String>,
    /// What to show for it in lists.
    hint: Option<String>,
    created_at: Option<String>,
    /// Without it, the key counts as dormant only from the import on.
    last_used_at: Option<String>,
    /// It comes in suspended.
    suspended: Option<bool>,
    /// It comes in revoked. So it does with `revoked_at`.
    revoked: Option<bool>,
    revoked_at: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ImportResults {
    /// Always `list`.
    object: &'static str,
    #[schema(value_type = Vec<ImportResult>)]
    data: Vec<Value>,
}

#[derive(Serialize, ToSchema)]
struct ImportResult {
    index: usize,
    /// `created`, `exists` or `error`.
    status: &'static str,
    #[schema(required)]
    key: Option<KeyView>,
    #[schema(required)]
    error: Option<ImportError>,
}

#[derive(Serialize, ToSchema)]
struct ImportError {
    code: &'static str,
    message: String,
}

#[derive(Clone)]
struct Row {
    key: Key,
    last_used: Option<Time>,
}

/// Import existing keys, as the operator
///
/// Each row has its own result, and repeating an import is safe.
#[utoipa::path(post, path = "/v1/keys/import", tag = "Keys", request_body = Import,
    params(("dry_run" = Option<bool>, Query, description = "Store nothing. With no tenant named, the rows are tried as in a new one")),
    responses((status = 200, body = ImportResults, description = "A result for each row")))]
pub async fn import_keys(call: Call) -> ApiResult<Reply> {
    let call = &call;
    call.expect_query(&["dry_run"])?;
    if !call.caller.is_operator() {
        return Err(Code::InsufficientScope.because("Only the operator can import keys."));
    }
    let (is_dry_run, unmade) = (call.flag("dry_run")?, TenantId::generate());
    let is_unmade = is_dry_run && call.caller.tenant.is_none();
    let tenant = if is_unmade { &unmade } else { call.caller.tenant()? };
    let Import { keys } = call.json()?;
    if !(1..=MOST_ROWS).contains(&keys.len()) {
        return Err(invalid("keys", format!("expected 1 to {MOST_ROWS} rows")));
    }
    let (mut rows, mut outage) = (Vec::with_capacity(keys.len()), None::<ApiError>);
    for fields in keys {
        let mut row = parse(call, tenant, fields).await;
        if let Some(key) = row
            .as_ref()
            .ok()
            .map(|row| &row.key)
            .filter(|key| key.resources.is_some() && !is_unmade)
        {
            // An upstream that is down is not waited for a thousand times.
            let owned = match &outage {
                Some(error) => Err(error.clone()),
                None => call.confirm_ownership(key).await,
            };
            outage = owned.clone().err().filter(|error| error.code() == Code::UpstreamTimeout);
            row = owned.and(row);
        }
        rows.push(row);
        // Other tenants' requests run on this thread.
        tokio::task::consume_budget().await;
    }
    if is_dry_run {
        return rehearse(call, tenant, &rows).await;
    }
    let (mut done, mut rest) = (Vec::new(), &rows[..]);
    while rest.len() > ROWS_PER_COMMIT {
        let (first, rows) = (done.len(), rest.split_off(..ROWS_PER_COMMIT).unwrap_or_default());
        let part = call.admin.transact(Some(tenant), call.author(), |transaction| {
            Box::pin(async move {
                match transaction.tenant(tenant).await?.deleted_at {
                    Some(_) => Err(tenant_deleted()),
                    None => store(call, transaction, tenant, first, rows).await,
                }
            })
        });
        done.extend(part.await?);
    }
    let done = &done;
    let reply = call
        .write(&|transaction| {
            Box::pin(async move {
                let last = store(call, transaction, tenant, done.len(), rest).await?;
                Ok(Reply::ok(ImportResults { object: "list", data: [done.clone(), last].concat() }))
            })
        })
        .await?;
    record_last_use(call, tenant, &rows, &reply).await?;
    Ok(reply)
}

/// Takes every step of an import but the commit.
async fn rehearse(call: &Call, tenant: &TenantId, rows: &[ApiResult<Row>]) -> ApiResult<Reply> {
    let data = call.admin.transact(Some(tenant), call.author(), |transaction| {
        Box::pin(async move {
            if transaction.store.tenant(tenant).await?.is_some_and(|it| it.deleted_at.is_some()) {
                return Err(tenant_deleted());
            }
            let data = store(call, transaction, tenant, 0, rows).await?;
            transaction.commit = Commit::default();
            Ok(data)
        })
    });
    Ok(Reply::ok(ImportResults { object: "list", data: data.await? }))
}

async fn parse(call: &Call, tenant: &TenantId, mut row: Value) -> ApiResult<Row> {
    let own = [
        "sha256",
        "secret",
        "hint",
        "created_at",
        "last_used_at",
        "suspended",
        "revoked",
        "revoked_at",
    ];
    let extras =
        own.into_iter().filter_map(|name| row.as_object_mut()?.shift_remove_entry(name)).collect();
    let extras: ImportFields = fields(Value::Object(extras))?;
    let mut new: NewKey = fields(call.without_own_ids(row)?)?;

    let longest = call.admin.config().limits.token;
    let secret = extras
        .secret
        .map(|secret| line("secret", &secret, 1..=longest))
        .transpose()?
        .map(Secret::from);
    let credential = match (&secret, extras.sha256) {
        (Some(secret), None) => Credential::Secret(secret),
        (None, Some(digest)) => {
            Credential::Digest(digest.parse().map_err(|fault| invalid("sha256", fault))?)
        }
        (None, None) => {
            return Err(Code::MissingParameter.because("One of `sha256` and `secret` is required."));
        }
        (Some(_), Some(_)) => {
            return Err(Code::InvalidParameter.because("Give `sha256` or `secret`, not both."));
        }
    };
    // With a digest, the hint is all that shows the prefix.
    if let Some(mode) =
        secret.as_ref().map(Secret::expose).or(extras.hint.as_deref()).and_then(Mode::of_prefix)
        && *new.mode.get_or_insert(mode) != mode
    {
        return Err(invalid(
            "mode",
            format!("contradicts the secret's prefix, which says {}", mode.name()),
        ));
    }
    let role_id = call.take_custom_role(&mut new).await?;
    let mut key =
        Key { role_id, ..call.admin.draft(&new, tenant, &call.caller.reach, &credential)? };
    if key.digest == Digest::of(b"") {
        return Err(invalid("sha256", "is the digest of an empty secret"));
    }
    if let Some(hint) = extras.hint {
        key.hint = line("hint", &hint, 1..=32)?;
    }
    for (field, text) in [("hint", &key.hint), ("name", &key.name)] {
        if Digest::of(text.as_bytes()) == key.digest {
            return Err(invalid(
                field,
                "is the secret itself, which would then be stored in clear",
            ));
        }
    }
    let now = key.created_at;
    let past = |field, text: Option<String>| {
        let time = text.map(|text| time(field, &text)).transpose()?;
        if time > Some(now.plus(60)) { Err(invalid(field, "is in the future")) } else { Ok(time) }
    };
    key.created_at = past("created_at", extras.created_at)?.unwrap_or(now);
    let last_used = past("last_used_at", extras.last_used_at)?;
    key.watched_since = (last_used.is_none() && key.created_at < now).then_some(now);
    let revoked_at = past("revoked_at", extras.revoked_at)?;
    if revoked_at.is_some() || extras.revoked == Some(true) {
        key.revoke(revoked_at.unwrap_or(now));
    }
    key.settle(now);
    if extras.suspended == Some(true) {
        key.suspend(Suspender::Tenant);
    }
    Ok(Row { key, last_used })
}

/// Gives each row's result. `first` is the first one's place in the request.
async fn store(
    call: &Call,
    transaction: &mut Transaction<'_>,
    tenant: &TenantId,
    first: usize,
    rows: &[ApiResult<Row>],
) -> ApiResult<Vec<Value>> {
    let names = |name: &dyn Fn(&Key) -> String| {
        rows.iter().flatten().map(|row| name(&row.key)).collect::<Vec<_>>()
    };
    let (digests, key_names) = (
        names(&|key| record::digest(&key.digest)),
        names(&|key| record::key_name(tenant, &key.name)),
    );
    let holders: Vec<Option<(TenantId, KeyId)>> = transaction.store.get_many(&digests).await?;
    let ours = holders.iter().flatten().filter(|(holder, _)| holder == tenant);
    let ids: Vec<_> = ours.map(|(_, id)| id.clone()).collect();
    let mut batch = Batch::default();
    // All at once, since in a repeated import every row is one of these.
    if !ids.is_empty() {
        let records: Vec<_> = ids.iter().map(|id| record::key(id.as_str())).collect();
        let stored: Vec<Option<Key>> = transaction.store.get_many(&records).await?;
        let uses = transaction.store.last_used(tenant, &ids).await?;
        for (key, last_used) in stored.into_iter().zip(uses) {
            let Some(mut key) = key else { continue };
            key.settle(transaction.now);
            batch.keys.insert(key.digest, Row { key, last_used });
        }
    }
    let mut known = holders.into_iter().zip(transaction.store.get_raw(&key_names).await?);
    let mut data = Vec::with_capacity(rows.len());
    for (index, row) in (first..).zip(rows) {
        let result = match row {
            Err(error) => Err(error.clone()),
            Ok(row) => {
                let (holder, namesake) = known.next().unwrap_or_default();
                batch.add(call, transaction, row, holder.is_some(), namesake.is_some()).await
            }
        };
        data.push(match result {
            Ok((status, Row { key, last_used })) => {
                ImportResult { index, status, key: Some(KeyView::new(key, last_used)), error: None }
            }
            Err(error) if error.code() == Code::StoreUnavailable => return Err(error),
            Err(error) => {
                let error =
                    ImportError { code: error.code().name(), message: error.message().to_owned() };
                ImportResult { index, status: "error", key: None, error: Some(error) }
            }
        });
    }
    transaction.commit.adopts = true;
    transaction.commit.announce(Change::Import);
    Ok(data.iter().map(|result| serde_json::to_value(result).unwrap_or_default()).collect())
}

/// The tenant's keys that rows repeat, and what earlier rows did, which the store does not show yet.
#[derive(Default)]
struct Batch {
    keys: HashMap<Digest, Row>,
    names: HashSet<String>,
    roles: HashSet<RoleId>,
}

impl Batch {
    async fn add(
        &mut self,
        call: &Call,
        transaction: &mut Transaction<'_>,
        row: &Row,
        is_held: bool,
        has_namesake: bool,
    ) -> ApiResult<(&'static str, Row)> {
        let mut key = row.key.clone();
        if let Some(twin) = self.keys.get(&key.digest) {
            let last_used = twin.last_used.max(row.last_used);
            return Ok(("exists", Row { key: twin.key.clone(), last_used }));
        }
        if is_held {
            return Err(Code::StateConflict.because("Another tenant has a key with this secret."));
        }
        if let Some(role) = key.role_id.as_ref().filter(|role| !self.roles.contains(role)) {
            call.hold_role(transaction, "role", role).await?;
            self.roles.insert(role.clone());
        }
        if key.holds_name() {
            if !self.names.insert(key.name.clone()) {
                return Err(name_taken());
            }
            if has_namesake {
                transaction.claim_name(&key.tenant_id, &key.name).await?;
            }
        }
        // Digests are the one thing that tenants share.
        transaction.commit.expect.push((record::digest(&key.digest), None));
        transaction.add_key(&mut key, row.last_used);
        let row = Row { key, last_used: row.last_used };
        self.keys.insert(row.key.digest, row.clone());
        Ok(("created", row))
    }
}

/// Also for rows that exist, so that a repeat makes up for a failure here.
async fn record_last_use(
    call: &Call,
    tenant: &TenantId,
    rows: &[ApiResult<Row>],
    reply: &Reply,
) -> ApiResult<()> {
    let touch = |(index, row): (usize, &ApiResult<Row>)| {
        let time = row.as_ref().ok()?.last_used?;
        Some(UsageRow::touch(reply.body["data"][index]["key"]["id"].as_str()?.parse().ok()?, time))
    };
    let rows: Vec<_> = rows.iter().enumerate().filter_map(touch).collect();
    for rows in rows.chunks(ROWS_PER_COMMIT).map(<[_]>::to_vec) {
        let batch =
            UsageBatch { tenant: tenant.clone(), holder: Holder::generate(), serial: 1, rows };
        call.admin.store.add_usage(&batch).await?;
    }
    Ok(())
}

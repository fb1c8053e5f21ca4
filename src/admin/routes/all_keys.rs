//! Keys across tenants, for the operator.

use serde::Serialize;
use utoipa::ToSchema;

use super::keys::Candidate;
use super::views::{KeyView, TenantView};
use crate::admin::change::reply::Reply;
use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::admin::refusals::invalid;
use crate::error::{ApiResult, Code};
use crate::keys::search::{hint_ending, hint_number};
use crate::keys::{Digest, Key, KeyId, KeyType, Mode, Status, TenantId, Time};
use crate::store::{Entry, Scan, Store, index, record};

/// A place in the list of all keys is the tenant's sequence number above these bits of the key's.
const KEY_BITS: u32 = 30;
const TENANTS_PER_SCAN: usize = 25;

#[derive(Serialize, ToSchema)]
struct Owner {
    key: KeyView,
    tenant: TenantView,
}

/// Find whose a secret is, whether its key works or not
#[utoipa::path(post, path = "/operator/keys/find", tag = "Keys", request_body = Candidate,
    responses((status = 200, body = Owner, description = "The key and its tenant")))]
pub async fn find_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (Candidate { key: secret }, store) = (call.json()?, &call.admin.store);
    let unknown = || Code::NotFound.because("No key has this secret.");
    let place: Option<(TenantId, KeyId)> =
        store.get(&record::digest(&Digest::of(secret.trim().as_bytes()))).await?;
    let (tenant, id) = place.ok_or_else(unknown)?;
    let key = store.get(&record::key(id.as_str())).await?.ok_or_else(unknown)?;
    let tenant = store.tenant(&tenant).await?.ok_or_else(unknown)?;
    Ok(Reply::ok(Owner { key: view(&call, settled(key)).await, tenant: tenant.into() }))
}

/// List all tenants' keys, or find them by id or hint
///
/// The newest tenant's come first, and within a tenant the newest key.
#[utoipa::path(get, path = "/operator/keys", tag = "Keys",
    params(Paging, ("id" = Option<KeyId>, Query), ("hint" = Option<String>, Query, description = "A hint, or its last four characters"),
        ("status" = Option<Status>, Query), ("mode" = Option<Mode>, Query), ("type" = Option<KeyType>, Query)),
    responses((status = 200, body = List<KeyView>, description = "A page of keys, each with `tenant_id`")))]
pub async fn list_all_keys(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor", "id", "hint", "status", "mode", "type"])?;
    let (kinds, statuses) =
        (call.one_or_all("type", KeyType::ALL)?, call.one_or_all("status", Status::ALL)?);
    let (modes, id, store) =
        (call.modes()?, call.parameter("id", str::parse::<KeyId>)?, &call.admin.store);
    let hint = call.text("hint");
    let ending = hint.map(|hint| {
        hint_ending(hint).ok_or_else(|| invalid("hint", "shows none of a key's characters"))
    });
    let ending = ending.transpose()?;
    // `sk_live_…41f7` does not find `sk_test_…41f7`.
    let prefix = hint
        .and_then(|hint| hint.get(..8))
        .filter(|start| start.ends_with("_live_") || start.ends_with("_test_"));
    let passes = |key: &Key| {
        (statuses.contains(&key.status) && kinds.contains(&key.kind) && modes.contains(&key.mode))
            && ending.is_none_or(|ending| hint_ending(&key.hint) == Some(ending))
            && prefix.is_none_or(|prefix| key.hint.starts_with(prefix) || key.hint.starts_with('…'))
    };

    let filter = format!("{hint:?} {modes:?} {kinds:?} {statuses:?}");
    let hints = ending.map(hint_number).map(|number| index::scores_of(&(number..=number)));
    let scan = Scan {
        scores: hints.clone().unwrap_or(0..=u64::MAX),
        ..Scan::top(index::HINTS.to_owned(), 1)
    };
    let mut page = Page::open(&call, scan.clone(), &filter)?;
    if let Some(id) = id {
        if let Some(key) = store.get(&record::key(id.as_str())).await?.map(settled).filter(passes) {
            page.push(0, &view(&call, key).await);
        }
        return page.close();
    }
    // "None" must not be said of a key that is only not indexed yet.
    if hints.is_some() && store.scan(&scan).await?.is_empty() {
        call.admin.await_all_indexes().await?;
    }
    let indexes = |tenant: &TenantId| index::keys_among(tenant, None, &modes, &kinds, &statuses);
    while let Some(keys) = match hints {
        Some(_) => page.next::<Key>(record::key).await?,
        None => page.next_from(record::key, |scan| scan_tenants(store, scan, &indexes)).await?,
    } {
        let keys = keys.into_iter().map(|(score, key)| (score, settled(key)));
        for (score, key) in keys.filter(|(_, key)| passes(key)).collect::<Vec<_>>() {
            page.push(score, &view(&call, key).await);
        }
    }
    page.finish()
}

/// Goes through the tenants' own indexes as if they were one.
async fn scan_tenants(
    store: &Store,
    scan: Scan,
    indexes: &(impl Fn(&TenantId) -> Vec<String> + Sync),
) -> ApiResult<(Option<u64>, Vec<Entry>)> {
    let highest = *scan.scores.end();
    let tenants = Scan {
        scores: 0..=highest >> KEY_BITS,
        ..Scan::top(index::TENANTS.to_owned(), TENANTS_PER_SCAN)
    };
    let (tenants, mut found) = (store.scan(&tenants).await?, Vec::new());
    for tenant in &tenants {
        let (Ok(id), base) = (tenant.member.parse(), tenant.score << KEY_BITS) else { continue };
        let scores = 0..=(highest - base).min((1 << KEY_BITS) - 1);
        let keys = Scan {
            indexes: indexes(&id),
            scores,
            descending: true,
            limit: scan.limit - found.len(),
        };
        found.extend(
            store
                .scan(&keys)
                .await?
                .into_iter()
                .map(|key| Entry { score: base | key.score, ..key }),
        );
        if found.len() == scan.limit {
            return Ok((found.last().map(|last| last.score), found));
        }
    }
    Ok((tenants.get(TENANTS_PER_SCAN - 1).map(|last| last.score << KEY_BITS), found))
}

fn settled(mut key: Key) -> Key {
    key.settle(Time::now());
    key
}

async fn view(call: &Call, key: Key) -> KeyView {
    let tenant = key.tenant_id.clone();
    let mut view = call.view(key).await;
    view.tenant_id = Some(tenant);
    view
}

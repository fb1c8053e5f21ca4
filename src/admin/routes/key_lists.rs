//! A tenant's keys: listed, searched, idle, or about to expire.

use std::ops::RangeInclusive;

use super::views::KeyView;
use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::admin::refusals::invalid;
use crate::error::ApiResult;
use crate::keys::search::{self, Query};
use crate::keys::time::DAY;
use crate::keys::{Key, KeyId, KeyType, Mode, Status, Time};
use crate::store::{Entry, Scan, index, record};

const LONGEST_QUERY: usize = 200;
/// A word that more keys have counts as common.
const COMMON: usize = 100;

/// List keys, newest first, or search them
#[utoipa::path(get, path = "/v1/keys", tag = "Keys",
    params(Paging, ("status" = Option<Status>, Query), ("mode" = Option<Mode>, Query), ("type" = Option<KeyType>, Query),
        ("q" = Option<String>, Query, description = "A key's id, its hint, or the beginnings of words in its name")),
    responses((status = 200, body = List<KeyView>, description = "A page of keys")))]
pub async fn list_keys(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor", "status", "mode", "type", "q"])?;
    let (tenant, workspace) = (call.caller.tenant()?, call.caller.reach.workspace.as_ref());
    let (kinds, statuses) =
        (call.one_or_all("type", KeyType::ALL)?, call.one_or_all("status", Status::ALL)?);
    let modes = call.modes()?;
    let passes = |key: &Key| {
        statuses.contains(&key.status) && kinds.contains(&key.kind) && modes.contains(&key.mode)
    };
    if let Some(text) = call.text("q").filter(|text| !text.is_empty()) {
        return find(&call, text, &modes, &format!("{text} {kinds:?} {statuses:?}"), passes).await;
    }
    // A cursor is tied to its list's name, and release ff353ef's names have no suspended keys.
    let known: Vec<_> = statuses
        .iter()
        .copied()
        .filter(|status| statuses.len() == 1 || *status != Status::Suspended)
        .collect();
    let mut page =
        Page::newest_first(&call, index::keys_among(tenant, workspace, &modes, &kinds, &known))?;
    page.read_from(index::keys_among(tenant, workspace, &modes, &kinds, &statuses));
    if statuses.len() == 1 {
        call.admin.settle_due_keys(Some(tenant)).await?;
    }
    fill(&call, page, record::key, |_, key, _| passes(key)).await
}

async fn find(
    call: &Call,
    text: &str,
    modes: &[Mode],
    filter: &str,
    passes: impl Fn(&Key) -> bool,
) -> ApiResult<Listing> {
    if text.chars().count() > LONGEST_QUERY {
        return Err(invalid("q", format!("expected at most {LONGEST_QUERY} characters")));
    }
    let (tenant, workspace, store) =
        (call.caller.tenant()?, call.caller.reach.workspace.as_ref(), &call.admin.store);
    let indexes: Vec<_> = modes.iter().map(|mode| index::words(tenant, workspace, *mode)).collect();
    let mut page =
        Page::open(call, Scan::ascending(indexes.clone(), 0..=Entry::TOP_SCORE, 0), filter)?;
    if let Ok(id) = text.parse::<KeyId>()
        && let Ok(mut key) = call.within_reach(store.get(&record::key(id.as_str())).await?)
    {
        key.settle(Time::now());
        if passes(&key) && page.resumes_from().is_none() {
            page.push(0, &call.view(key).await);
        }
        return page.close();
    }
    let Some(query) = Query::new(text) else { return page.close() };
    call.admin.await_index(tenant).await?;

    // Any word's entries hold every match, so the rarest's are read. A cursor lies among those of its own.
    let mut rarest: Option<(usize, RangeInclusive<u32>)> = None;
    for numbers in query.ranges() {
        let scores = index::scores_of(&numbers);
        let keys = match page.resumes_from() {
            Some(score) => usize::from(!scores.contains(&score)),
            None => store.scan(&Scan::ascending(indexes.clone(), scores, COMMON)).await?.len(),
        };
        rarest = rarest.filter(|(fewest, _)| *fewest <= keys).or(Some((keys, numbers)));
    }
    let Some((_, numbers)) = rarest else { return page.close() };
    page.narrow(&index::scores_of(&numbers));
    // A key can have several words in the range, and is listed for the first.
    let first =
        |key: &Key| search::numbers(key).into_iter().find(|number| numbers.contains(number));
    fill(call, page, record::key_of_word, |score, key, _| {
        first(key).is_some_and(|number| index::numbered(number, key.sequence) == score)
            && query.matches(key)
            && passes(key)
    })
    .await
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
    let is_dormant = |_, key: &Key, last_used: Option<Time>| {
        key.status.works() && key.idle_since(last_used) <= cutoff
    };
    fill(&call, Page::open(&call, scan, &days.to_string())?, record::key, is_dormant).await
}

/// List keys that will expire soon, soonest first
#[utoipa::path(get, path = "/v1/keys/expiring", tag = "Keys",
    params(Paging, ("days" = Option<u32>, Query, minimum = 1, maximum = 365, description = "Default 30")),
    responses((status = 200, body = List<KeyView>, description = "A page of keys")))]
pub async fn list_expiring_keys(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor", "days"])?;
    let (tenant, reach, days) =
        (call.caller.tenant()?, &call.caller.reach, call.number("days", 365)?.unwrap_or(30));
    let indexes =
        reach.modes().iter().map(|mode| index::expiries(tenant, reach.workspace.as_ref(), *mode));
    let number = |time: Time| u32::try_from(time.0).unwrap_or(u32::MAX);
    let scores = index::scores_of(&(number(Time::now())..=number(Time::now().plus(days * DAY))));
    let page = Page::open(&call, Scan::ascending(indexes.collect(), scores, 0), &days.to_string())?;
    call.admin.await_index(tenant).await?;
    fill(&call, page, record::key, |score, key, _| {
        !key.status.is_dead()
            && key
                .expires_at
                .is_some_and(|time| index::numbered(number(time), key.sequence) == score)
    })
    .await
}

async fn fill(
    call: &Call,
    mut page: Page<'_>,
    name: fn(&str) -> String,
    belongs: impl Fn(u64, &Key, Option<Time>) -> bool,
) -> ApiResult<Listing> {
    while let Some(keys) = page.next::<Key>(name).await? {
        let ids: Vec<_> = keys.iter().map(|(_, key)| key.id.clone()).collect();
        let (uses, now) =
            (call.admin.store.last_used(call.caller.tenant()?, &ids).await?, Time::now());
        for ((score, mut key), last_used) in keys.into_iter().zip(uses) {
            key.settle(now);
            if belongs(score, &key, last_used) {
                page.push(score, &KeyView::new(key, last_used));
            }
        }
    }
    page.finish()
}

//! Reading the audit log.

use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::error::ApiResult;
use crate::keys::{Event, EventType, EventView, KeyId, Time};
use crate::store::{Entry, Scan, Store, index, record};

/// A log is in the order of its commits, and replicas' clocks may differ by about this many seconds.
const SKEW: u64 = 2;

/// List audit events, newest first
///
/// With `type` or `actor`, a page may be short or empty although more follow.
#[utoipa::path(get, path = "/v1/keys/events", tag = "Keys",
    params(Paging, ("key_id" = Option<KeyId>, Query),
        ("type" = Option<String>, Query, description = "Types, or families such as `role.*`, separated by commas"),
        ("actor" = Option<String>, Query),
        ("from" = Option<String>, Query, description = "RFC 3339, or a date"),
        ("to" = Option<String>, Query, description = "RFC 3339, or a date")),
    responses((status = 200, body = List<EventView>, description = "A page of events")))]
pub async fn list_events(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor", "key_id", "type", "actor", "from", "to"])?;
    let (kinds, actor, (from, to)) =
        (call.parameter("type", kinds)?, call.text("actor"), call.time_range()?);
    let filter = match (&kinds, actor, from, to) {
        (None, None, None, None) => String::new(),
        filters => format!("{filters:?}"),
    };
    let (indexes, store) = (indexes(&call).await?, &call.admin.store);
    let whole =
        Scan { indexes: indexes.clone(), scores: 0..=Entry::TOP_SCORE, descending: true, limit: 0 };
    let mut page = Page::open(&call, whole, &filter)?;
    if let Some(from) = from {
        page.narrow(&(place_of(store, &indexes, from.minus(SKEW)).await?..=Entry::TOP_SCORE));
    }
    if let Some(to) = to {
        page.narrow(&(0..=place_of(store, &indexes, to.plus(SKEW + 1)).await?));
    }
    let passes = |event: &Event| {
        kinds.as_ref().is_none_or(|kinds| kinds.contains(&event.kind.name()))
            && actor.is_none_or(|actor| event.actor == actor)
            && from.is_none_or(|from| from <= event.created_at)
            && to.is_none_or(|to| event.created_at <= to)
    };
    while let Some(events) = page.next::<Event>(record::event).await? {
        for (score, event) in events.into_iter().filter(|(_, event)| passes(event)) {
            page.push(score, &EventView::from(event));
        }
    }
    page.finish()
}

fn kinds(text: &str) -> Result<Vec<&'static str>, String> {
    let lists: Vec<_> =
        text.split(',').map(|pattern| EventType::matching(pattern.trim())).collect();
    match lists.iter().any(Vec::is_empty) {
        true => Err(format!(
            "expected one of {}, or a family such as role.*",
            EventType::NAMES.join(", ")
        )),
        false => Ok(lists.concat()),
    }
}

async fn indexes(call: &Call) -> ApiResult<Vec<String>> {
    let (tenant, reach) = (call.caller.tenant.as_ref(), &call.caller.reach);
    let is_within = |event: &Event| reach.covers(event.mode, event.workspace_id.as_ref());
    Ok(match call.parameter("key_id", str::parse::<KeyId>)? {
        // The operator, naming no tenant, sees the global roles' events.
        None => reach
            .modes()
            .iter()
            .map(|mode| index::events(tenant, reach.workspace.as_ref(), *mode))
            .collect(),
        // The key may be purged, but its events all have its reach, so one tells for all.
        Some(key) => {
            let (store, index) =
                (&call.admin.store, index::key_events(call.caller.tenant()?, &key));
            let latest = store
                .follow(&store.scan(&Scan::top(index.clone(), 1)).await?, record::event)
                .await?;
            latest.iter().any(is_within).then_some(index).into_iter().collect()
        }
    })
}

/// The score that parts the events before `time` from the rest, by bisection.
async fn place_of(store: &Store, indexes: &[String], time: Time) -> ApiResult<u64> {
    let last = Scan {
        indexes: indexes.to_vec(),
        scores: 0..=Entry::TOP_SCORE,
        descending: true,
        limit: 1,
    };
    let (mut low, mut high) =
        (0, store.scan(&last).await?.first().map_or(0, |last| last.score + 1));
    while low < high {
        let middle = low.midpoint(high);
        let next = store.scan(&Scan::ascending(indexes.to_vec(), middle..=high - 1, 1)).await?;
        let event = store.follow::<Event>(&next, record::event).await?.pop();
        match next.first() {
            // One that is gone was past its retention.
            Some(entry) if event.is_none_or(|event| event.created_at < time) => {
                low = entry.score + 1
            }
            _ => high = middle,
        }
    }
    Ok(low)
}

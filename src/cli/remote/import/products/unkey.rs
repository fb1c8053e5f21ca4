//! Unkey: keys as its API v1 and v2 answer them, as its migrations take them, and as its database
//! holds them.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::limits::{self, Limit, MONTH, whole};
use crate::cli::remote::import::columns::plain;
use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::row::{Notes, Record, is_blank, text_of};
use crate::keys::time::DAY;

/// An empty name leaves out what is only Unkey's bookkeeping.
const RENAMES: &[(&str, &str)] = &[
    ("createdatm", "created_at"),
    ("deletedatm", "deleted_at"),
    ("apiid", "metadata.api_id"),
    ("keyauthid", ""),
    ("updatedat", ""),
    ("updatedatm", ""),
    ("prefix", ""),
    ("recoverable", ""),
    ("refillday", ""),
    ("lastrefillat", ""),
    ("ratelimitasync", ""),
    ("ratelimittype", ""),
    ("totaluses", ""),
];
const LONGEST_START: usize = 31;

pub(super) fn wrote(names: &HashSet<String>, cells: &[&(String, Value)]) -> bool {
    let has_any = |some: &[&str]| some.iter().any(|name| names.contains(*name));
    let own = [
        "apiid",
        "start",
        "externalid",
        "ownerid",
        "identity",
        "credits",
        "roles",
        "ratelimits",
        "remaining",
    ];
    has_any(&["keyauthid"])
        || (has_any(&["plaintext"]) && has_any(&["keyid", "workspaceid"]))
        || (has_any(&["plaintext", "hash"]) && has_any(&own))
        || (has_any(&["start"])
            && has_any(&["keyid", "apiid", "workspaceid"])
            && !has_any(&["secret", "key"]))
        || cells.iter().any(|(name, value)| value.is_object() && plain(name) == "hash")
}

pub(super) fn translate(
    record: &mut Record,
    import: &Import,
    notes: &mut Notes,
) -> &'static [(&'static str, &'static str)] {
    // In Unkey's own answers, the workspace is the operator's account and not a pin.
    if record.cells.iter().any(|(name, _)| matches!(&*plain(name), "start" | "apiid" | "keyauthid"))
    {
        record.take("workspaceid");
    }
    credential(record);
    let identity = nested(record, "identity");
    let owners = [
        identity["externalId"].clone(),
        record.take("externalid"),
        record.take("ownerid"),
        record.take("identityid"),
        identity["id"].clone(),
    ];
    record.owner = owners.iter().find(|owner| !is_blank(owner)).map(text_of);
    record.add("metadata.owner", record.owner.clone());
    record.add("metadata.owner_meta", identity["meta"].clone());
    access(record, notes);

    let mut limits = rate_limits(record, &identity, notes);
    limits.extend(credits(record, import, notes).map(Some));
    limits::apply(record, &limits, import);
    RENAMES
}

/// A sheet holds lists and objects as JSON text.
fn nested(record: &mut Record, name: &str) -> Value {
    let value = record.take(name);
    let json = value.as_str().filter(|text| text.starts_with(['{', '[']));
    json.and_then(|text| serde_json::from_str(text).ok()).unwrap_or(value)
}

fn credential(record: &mut Record) {
    let (hash, plaintext) = (nested(record, "hash"), record.take("plaintext"));
    if hash.get("variant").is_some_and(|variant| variant != "sha256_base64") {
        record.refuse("its hash is not of the variant sha256_base64");
    }
    let start = record.take("start");
    // The start of a short key is too much of it to show.
    let is_safe = |start: &&str| plaintext.as_str().is_none_or(|key| key.len() >= 2 * start.len());
    if let Some(start) = start.as_str().filter(is_safe) {
        record.add("hint", start.chars().take(LONGEST_START).chain(['…']).collect::<String>());
    }
    record.add("sha256", hash.get("value").unwrap_or(&hash).clone());
    record.add("secret", plaintext);
}

fn access(record: &mut Record, notes: &mut Notes) {
    let names = |list: Value| match list {
        Value::Array(items) if items.is_empty() => Value::Null,
        Value::Array(items) => items
            .iter()
            .map(|item| item.get("slug").or(item.get("name")).unwrap_or(item).clone())
            .collect(),
        other => other,
    };
    let (permissions, roles) =
        (names(nested(record, "permissions")), names(nested(record, "roles")));
    if !roles.is_null() {
        notes.add("roles are kept as metadata only, since the file does not say what they permit");
    }
    record.add("scopes", permissions);
    record.add("metadata.roles", roles);
}

fn rate_limits(record: &mut Record, identity: &Value, notes: &mut Notes) -> Vec<Option<Limit>> {
    let seconds = |milliseconds: &Value| {
        whole(milliseconds).filter(|length| length % 1000 == 0).map(|length| length / 1000)
    };
    let limit = |given: &Value| match given.get("duration").filter(|length| !length.is_null()) {
        Some(length) => Limit::new(whole(&given["limit"]), seconds(length)),
        // The oldest kind is a bucket, which admits its refill in the long run.
        None => {
            let max = [&given["limit"], &given["refillRate"]].into_iter().filter_map(whole).min();
            Limit::new(max, seconds(&given["refillInterval"]))
        }
    };
    let own = [nested(record, "ratelimit"), nested(record, "ratelimits")];
    let given: Vec<_> = own.iter().chain([&identity["ratelimits"]]).flat_map(items).collect();
    if !items(&identity["ratelimits"]).is_empty() {
        notes.add("an identity's rate limit goes to each of its keys, which no longer share it");
    }
    if given.iter().any(|limit| text_of(&limit["autoApply"]) == "false") {
        notes.add("a rate limit that Unkey applied only on request now applies to every request");
    }
    let mut limits: Vec<_> = given.into_iter().map(limit).collect();
    let columns = json!({
        "limit": record.take("ratelimitlimit"),
        "duration": record.take("ratelimitduration"),
        "refillRate": record.take("ratelimitrefillrate"),
        "refillInterval": record.take("ratelimitrefillinterval"),
    });
    let has_limit = !columns["limit"].is_null() || !columns["refillRate"].is_null();
    limits.extend(has_limit.then(|| limit(&columns)));
    limits
}

fn items(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        one => std::slice::from_ref(one),
    }
}

/// Credits that are refilled are a limit for the day or month. Others have no likeness here.
fn credits(record: &mut Record, import: &Import, notes: &mut Notes) -> Option<Limit> {
    let (credits, refill) = (nested(record, "credits"), nested(record, "refill"));
    let columns = [record.take("remaining"), record.take("remainingrequests")];
    let (amount, day) = (record.take("refillamount"), record.take("refillday"));
    let interval = record.take("refillinterval");
    let own = if credits.is_object() { credits["remaining"].clone() } else { credits.clone() };
    let remaining = columns.into_iter().chain([own]).find(|remaining| !is_blank(remaining))?;

    let refill = credits.get("refill").unwrap_or(&refill);
    let period = match refill["interval"].as_str().or(interval.as_str()) {
        Some("daily") => Some(DAY),
        Some("monthly") => Some(MONTH),
        Some(_) => None,
        None => Some(if day.is_null() && refill["refillDay"].is_null() { DAY } else { MONTH }),
    };
    let limit = Limit::new(whole(&refill["amount"]).or(whole(&amount)), period);
    if limit.is_some() {
        notes.add("credits that are refilled become a limit for each day or calendar month, which starts full");
    } else if whole(&remaining) == Some(0) {
        notes.add("keys that have no credits left come in suspended");
        record.add("suspended", true);
    } else if !import.ignores("credits.remaining") {
        record.refuse(
            "it has only so many credits remaining, which keygate does not count down; \
             --ignore credits.remaining imports it without that end",
        );
    }
    limit
}

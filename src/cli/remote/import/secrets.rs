//! Rows that share a secret, and secrets that stand where they would be stored in clear.

use std::collections::HashMap;

use serde_json::Value;

use super::row::{Notes, Row};
use crate::keys::Digest;

/// Fields in which two rows for one secret may differ without a restriction being at stake.
const DESCRIPTIVE: [&str; 7] =
    ["name", "hint", "metadata", "created_at", "last_used_at", "secret", "sha256"];
/// A shorter secret turns up inside ordinary words.
const TELLING_LENGTH: usize = 8;

pub(super) fn check(rows: &mut [Row], notes: &mut Notes) {
    let mut holders = HashMap::<Digest, Vec<usize>>::new();
    for (at, row) in rows.iter().enumerate() {
        if let Some(digest) = row.digest {
            holders.entry(digest).or_default().push(at);
        }
    }
    for twins in holders.values().filter(|twins| twins.len() > 1) {
        pair(rows, twins);
    }
    for row in rows {
        conceal(row, &|text| holders.contains_key(&Digest::of(text.as_bytes())), notes);
    }
}

/// The gateway would take the first, and with it drop what a later one restricts.
fn pair(rows: &mut [Row], twins: &[usize]) {
    let first = &rows[twins[0]];
    let other = twins.iter().map(|&at| &rows[at]).find(|row| !is_alike(first, row));
    let refusal = other.map(|other| {
        format!(
            "lines {} and {} have the same secret, with different tenants or settings; keep one",
            first.line, other.line
        )
    });
    for &at in twins {
        match &refusal {
            Some(cause) => rows[at].refusal = Some(cause.clone()),
            None => rows[at].twin = Some(twins[0]).filter(|first| *first != at),
        }
    }
}

fn is_alike(one: &Row, other: &Row) -> bool {
    let mut fields = one.fields.keys().chain(other.fields.keys());
    (one.tenant_id(), &one.refusal) == (other.tenant_id(), &other.refusal)
        && fields.all(|field| {
            DESCRIPTIVE.contains(&&**field) || one.fields.get(field) == other.fields.get(field)
        })
}

/// Old AWS keys have their value for an id, and people name keys after themselves.
fn conceal(row: &mut Row, is_secret: &impl Fn(&str) -> bool, notes: &mut Notes) {
    let own = row.text("secret").filter(|secret| secret.len() >= TELLING_LENGTH).map(str::to_owned);
    let tells = |text: &str| own.as_ref().is_some_and(|own| text.contains(own)) || is_secret(text);
    if row.given_name.take_if(|name| tells(name)).is_some() {
        row.fields.remove("name");
        notes.add("a name that holds a secret is replaced");
    }
    if row.tenant.take_if(|tenant| tells(&tenant.name)).is_some() {
        row.refusal = Some("its tenant's name holds a secret".to_owned());
    }
    let is_telling = |value: &Value| value.as_str().is_some_and(tells);
    if row.fields.get("hint").is_some_and(is_telling) {
        row.fields.remove("hint");
        notes.add("a hint that holds a secret is left out");
    }
    if let Some(Value::Object(metadata)) = row.fields.get_mut("metadata") {
        let before = metadata.len();
        metadata.retain(|_, value| !is_telling(value));
        if metadata.len() < before {
            notes.add("metadata that holds a secret is left out");
        }
    }
    // The gateway's refusal would repeat it.
    for field in ["scopes", "ip_allowlist"] {
        let items = row.fields.get(field).and_then(Value::as_array);
        if items.is_some_and(|items| items.iter().any(is_telling)) {
            row.refusal = Some(format!("{field} holds a secret"));
        }
    }
}

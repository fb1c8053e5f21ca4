//! `[assertion]`: signing the stamps.

use std::time::Duration;

use super::reader::Table;
use super::values::{Parsed, Value, boolean, duration_within, text};
use crate::assertion::{PublicKey, Signer, SigningKey};

/// An assertion outlives its key's revocation by at most this, for whoever has a copy.
const LIFETIME: Duration = Duration::from_secs(120);

pub(super) fn read(table: &Table<'_>) -> Option<Signer> {
    if !["key", "issuer", "other_keys", "lifetime", "authorization"]
        .iter()
        .any(|name| table.has(name))
    {
        return None;
    }
    let key = table.require("key", |value| Ok(SigningKey::from_pem(&table.watched_file(value)?)?));
    let others =
        table.list("other_keys", |value| Ok(PublicKey::from_pem(&table.watched_file(value)?)?));
    let issuer = table.require("issuer", |value: &Value| -> Parsed<_> {
        Some(text(value)?)
            .filter(|issuer| !issuer.is_empty())
            .ok_or_else(|| "cannot be empty".to_owned())
    });
    let allowed = Duration::from_secs(2)..=Duration::from_secs(3600);
    let lifetime = table
        .get("lifetime", duration_within(allowed, "from 2 seconds to 1 hour"))
        .unwrap_or(LIFETIME);
    let is_bearer = table.get("authorization", boolean).unwrap_or(false);
    Some(Signer::new(key?, others.unwrap_or_default(), issuer?, lifetime.as_secs(), is_bearer))
}

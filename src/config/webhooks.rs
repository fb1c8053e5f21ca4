//! Receivers of key events.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use secrecy::{ExposeSecret, SecretSlice, SecretString};

use super::reader::Table;
use super::values::{Parsed, parsed, text, web_url};
use crate::keys::EventType;
use crate::text::quote;

/// The one event that is not in the audit log.
pub const USED_EVENT: &str = "api_key.used";

#[derive(Clone, Debug)]
pub struct Webhook {
    pub url: url::Url,
    pub key: SecretSlice<u8>,
    pub events: Vec<&'static str>,
}

impl Webhook {
    pub(super) fn read(table: &Table<'_>) -> Option<Self> {
        let url = table.require("url", parsed(web_url));
        let events = table.list("events", parsed(events)).map(|events| events.concat());

        if ["secret", "secret_file", "secret_env"].iter().filter(|name| table.has(name)).count()
            != 1
        {
            table.complain("expected exactly one of `secret`, `secret_file` and `secret_env`");
        }
        let kept = table.secret("secret_file", "secret_env").and_then(|secret| {
            let name = if table.has("secret_file") { "secret_file" } else { "secret_env" };
            signing_key(&secret).map_err(|fault| table.complain_of(name, &fault)).ok()
        });
        let key = table.get("secret", |value| signing_key(&text(value)?.into())).or(kept);
        Some(Self {
            url: url?,
            key: key?,
            events: events.unwrap_or_else(|| EventType::NAMES.to_vec()),
        })
    }
}

fn events(pattern: &str) -> Parsed<Vec<&'static str>> {
    if pattern == USED_EVENT {
        return Ok(vec![USED_EVENT]);
    }
    let names = EventType::matching(pattern);
    if names.is_empty() {
        return Err(format!(
            "{} is none of {}, {USED_EVENT}",
            quote(pattern),
            EventType::NAMES.join(", ")
        ));
    }
    Ok(names)
}

fn signing_key(secret: &SecretString) -> Parsed<SecretSlice<u8>> {
    let secret = secret.expose_secret().trim();
    let key = STANDARD_NO_PAD
        .decode(secret.strip_prefix("whsec_").unwrap_or(secret).trim_end_matches('='));
    key.ok().filter(|key| key.len() >= 16).map(SecretSlice::from).ok_or_else(|| {
        "expected `whsec_` and 16 or more bytes in base64, as from `openssl rand -base64 32`".into()
    })
}

//! What became of a row.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::row::Row;
use crate::keys::{Rate, Time, parse_range};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Created,
    Exists,
    Refused,
}

#[derive(Clone)]
pub(super) struct Outcome {
    pub verdict: Verdict,
    /// As JSON text, which takes a fifth of the room: a file may have a million rows.
    key: String,
    /// The key's name here.
    pub name: Option<String>,
    pub error: Value,
    /// A restriction in the file that the key, which was here before, does not have.
    pub difference: Option<String>,
}

impl Outcome {
    pub fn refused(code: &str, message: &str) -> Self {
        let error = json!({"code": code, "message": message});
        Self { verdict: Verdict::Refused, key: String::new(), name: None, error, difference: None }
    }

    /// From the gateway's result for the row.
    pub fn new(row: &Row, mut result: Value) -> Self {
        let verdict = match result["status"].as_str() {
            Some("created") => Verdict::Created,
            Some("exists") => Verdict::Exists,
            _ => Verdict::Refused,
        };
        let error = result.get_mut("error").map(Value::take).unwrap_or_default();
        let key = &result["key"];
        let (id, status) = (key["id"].as_str().unwrap_or_default(), key["status"].as_str());
        let lives = verdict == Verdict::Exists && !matches!(status, Some("revoked" | "expired"));
        // Someone may have resumed it on purpose, so the choice is left to the operator.
        let stops = [
            (row.is_revoked(), "revoked", "revoke"),
            (row.is_expired(), "expired", "expire"),
            (row.is_suspended() && status != Some("suspended"), "suspended", "suspend"),
        ];
        if let Some((_, state, action)) = stops.into_iter().find(|(is_so, ..)| lives && *is_so) {
            let message = format!(
                "the file has this key as {state}, but it is already here and is not; an import changes no \
                 key, so run keygate keys {action} {id}"
            );
            return Self::refused("state_conflict", &message);
        }
        let difference = differing(row, key).filter(|_| lives).map(|field| {
            let field = if field == "scopes" { "list of scopes" } else { field };
            format!("{id} is already here with another {field}, and is left so; keygate keys update changes it")
        });
        let name = key["name"].as_str().map(str::to_owned);
        Self { verdict, key: key.to_string(), name, error, difference }
    }

    /// For a later row with the same secret.
    pub fn again(&self) -> Self {
        let verdict = if self.verdict == Verdict::Created { Verdict::Exists } else { self.verdict };
        Self { verdict, ..self.clone() }
    }

    pub fn key(&self) -> Value {
        serde_json::from_str(&self.key).unwrap_or_default()
    }

    pub fn message(&self) -> Option<&str> {
        self.error["message"].as_str()
    }

    pub fn is_name_taken(&self) -> bool {
        self.error["code"] == "state_conflict"
            && self.message().is_some_and(|message| message.contains("`name`"))
    }
}

fn differing(row: &Row, key: &Value) -> Option<&'static str> {
    let time = |time: &Value| time.as_str()?.parse::<Time>().ok();
    let ranges = |list: &Value| -> Option<Vec<_>> {
        list.as_array()?.iter().map(|range| parse_range(range.as_str()?).ok()).collect()
    };
    let rate = |limit: &Value| {
        Rate::new(limit["max"].as_i64()?, limit["window"].as_str(), Rate::MOST).ok()
    };
    let scopes = |list: &Value| -> Option<BTreeSet<_>> {
        Some(list.as_array()?.iter().map(Value::to_string).collect())
    };
    ["expires_at", "ip_allowlist", "rate_limit", "scopes"].into_iter().find(|&field| {
        row.fields.get(field).is_some_and(|given| match field {
            "expires_at" => time(given) != time(&key[field]),
            "ip_allowlist" => ranges(given) != ranges(&key[field]),
            "rate_limit" => rate(given) != rate(&key[field]),
            _ => scopes(given) != scopes(&key[field]),
        })
    })
}

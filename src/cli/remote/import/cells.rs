//! From a cell to the value that the API takes.

use serde_json::{Value, json};

use super::columns::plain;
use super::row::{Notes, is_blank, text_of};
use super::times;
use crate::cli::remote::values::rate_limit;
use crate::keys::Preset;

const SPREADSHEET_ERRORS: [&str; 7] =
    ["#N/A", "#NAME?", "#VALUE!", "#REF!", "#DIV/0!", "#NUM!", "#NULL!"];
/// How exports say that something has not happened, or never will.
const NO_TIME: [&str; 8] = ["never", "none", "n/a", "-", "0", "0.0", "-1", "false"];
/// What people and programs write where they have nothing to put, or under a column's last row.
const NO_VALUE: [&str; 9] =
    ["na", "none", "nil", "nan", "undefined", "unknown", "tbd", "false", "total"];

pub(super) const NOT_A_KEY: &str = "the secret looks like a total or a placeholder, which anyone \
    could guess; remove the row or, if it is a key, give its sha256";

type Read<T> = Result<T, &'static str>;

pub(super) fn convert(field: &str, value: Value) -> Read<Value> {
    let text = match value {
        // YAML's numbers arrive as text.
        Value::Object(mut limit) if field == "rate_limit" => {
            let max = limit.get("max").and_then(|max| max.as_str()?.parse::<u64>().ok());
            limit.extend(max.map(|max| ("max".to_owned(), max.into())));
            return Ok(limit.into());
        }
        Value::Array(_) | Value::Object(_) if matches!(field, "secret" | "sha256" | "name") => {
            return Err("expected text");
        }
        // Lists and objects are already what the API takes.
        Value::Array(_) | Value::Object(_) => return Ok(value),
        scalar => text_of(&scalar),
    };
    if SPREADSHEET_ERRORS.contains(&&*text) {
        return Err("holds a spreadsheet's error in place of a value");
    }
    match field {
        "secret" | "sha256" if is_scientific(&text) => {
            Err("a spreadsheet has rounded it as a number; export the column as text")
        }
        // A custom role's name keeps its case.
        "role" if Preset::named(&text.to_lowercase()).is_none() => Ok(text.into()),
        "role" | "mode" | "type" => Ok(text.to_lowercase().into()),
        "scopes" | "ip_allowlist" => Ok(list(&text)),
        "rate_limit" if text.starts_with('{') => object(&text),
        "rate_limit" => rate_limit(&ungrouped(&text)),
        "resources" | "metadata" => object(&text),
        "retrievable" => switch(&text).map(Value::from),
        _ => Ok(text.into()),
    }
}

pub(super) fn is_no_time(text: &str) -> bool {
    NO_TIME.iter().any(|word| text.eq_ignore_ascii_case(word))
        || text.starts_with("0001-01-01")
        || text.starts_with("0000-00-00")
}

/// Null for a cell that says that there is no such time.
pub(super) fn time(text: &str, format: Option<&str>, notes: &mut Notes) -> Read<Value> {
    if is_no_time(text) {
        notes.add(&format!("a time of {:?} is read as none", text.get(..10).unwrap_or(text)));
        return Ok(Value::Null);
    }
    let time = times::parse(text, format).ok_or(
        "expected a date like 2031-12-25 or 2031-12-25T09:30:00Z, or Unix seconds or \
         milliseconds; name another form with --date-format, as in %d/%m/%Y",
    )?;
    if time.assumed_utc {
        notes.add("times with no offset are read as UTC");
    }
    Ok(time.instant.to_string().into())
}

/// Excel writes these in its user's language.
pub(super) fn switch(text: &str) -> Read<bool> {
    match &*text.to_lowercase() {
        "true" | "t" | "yes" | "y" | "on" | "1" | "1.0" | "wahr" | "vrai" | "verdadero"
        | "verdadeiro" | "vero" | "waar" => Ok(true),
        "false" | "f" | "no" | "n" | "off" | "0" | "0.0" | "falsch" | "faux" | "falso"
        | "onwaar" => Ok(false),
        _ => Err("expected true or false"),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Working,
    Suspended,
    Revoked,
    Expired,
}

const SUSPENDED: [&str; 9] = [
    "disabled",
    "inactive",
    "suspended",
    "paused",
    "blocked",
    "locked",
    "deactivated",
    "banned",
    "pending",
];
const REVOKED: [&str; 5] = ["revoked", "deleted", "cancelled", "canceled", "archived"];

/// Whether a name, such as `paused_keys`, speaks of keys that do not work.
pub(super) fn speaks_of_stopping(name: &str) -> bool {
    let name = plain(name);
    SUSPENDED.iter().chain(&REVOKED).chain(&["expired"]).any(|word| name.contains(word))
}

pub(super) fn state(text: &str) -> Read<State> {
    Ok(match &*plain(text) {
        "active" | "enabled" | "valid" | "live" | "ok" | "approved" => State::Working,
        word if SUSPENDED.contains(&word) => State::Suspended,
        word if REVOKED.contains(&word) => State::Revoked,
        "expired" => State::Expired,
        _ => return Err("expected active, disabled, suspended, revoked or expired"),
    })
}

pub(super) fn mode(environment: &str) -> Option<&'static str> {
    match &*plain(environment) {
        "live" | "prod" | "production" => Some("live"),
        "test" | "testing" | "sandbox" | "dev" | "development" | "staging" | "preview" => {
            Some("test")
        }
        _ => None,
    }
}

/// A value as metadata holds it, which is as text. None if there is nothing in it.
pub(super) fn remark(value: &Value) -> Option<Value> {
    match value {
        Value::Array(items) if items.is_empty() => None,
        Value::Object(fields) if fields.is_empty() => None,
        Value::Array(items) if items.iter().all(Value::is_string) => {
            Some(json!(items.iter().map(text_of).collect::<Vec<_>>().join(",")))
        }
        Value::String(_) => Some(value.clone()),
        _ if is_blank(value) => None,
        _ => Some(value.to_string().into()),
    }
}

/// Why this cannot be the key that a customer holds.
pub(super) fn stand_in(secret: &str) -> Option<&'static str> {
    let is_template = secret.contains("{{")
        || secret.starts_with("{vault://")
        || (secret.starts_with("${") && secret.ends_with('}'));
    if is_template {
        return Some(
            "the secret is a template that was never expanded; for decK, run deck file render \
             --populate-env-vars",
        );
    }
    let is_masked = ["****", "…", "•", "..."].iter().any(|mask| secret.contains(mask))
        || plain(secret) == "redacted";
    if is_masked {
        return Some("the secret is masked; export it whole");
    }
    if secret.starts_with('\'') {
        return Some("the secret starts with a quote mark; remove it, or give the key's sha256");
    }
    let is_remark = secret.contains(char::is_whitespace)
        || !secret.contains(char::is_alphanumeric)
        || NO_VALUE.contains(&&*plain(secret));
    is_remark.then_some(NOT_A_KEY)
}

/// `25,000/day` or `25 000/day` without its separators. `1.000` may as well be one.
fn ungrouped(limit: &str) -> String {
    let is_separator = |c: char| ", '\u{a0}\u{202f}".contains(c);
    let number = limit.split(|c: char| !c.is_ascii_digit() && !is_separator(c)).next();
    let number = number.unwrap_or_default().trim_end();
    match number.split(is_separator).skip(1).all(|group| group.len() == 3) {
        true => limit.replacen(number, &number.replace(is_separator, ""), 1),
        false => limit.to_owned(),
    }
}

fn object(text: &str) -> Read<Value> {
    serde_json::from_str(text).or(Err("expected a JSON object"))
}

/// `a b`, `a,b`, `a;b` or `a|b`, also as JSON's `["a","b"]`, Python's `['a']` or PostgreSQL's `{a,b}`.
fn list(text: &str) -> Value {
    let items = text.split(|c: char| c.is_whitespace() || ",;|[]{}\"'".contains(c));
    items.filter(|item| !item.is_empty()).collect()
}

/// What becomes of a long run of digits: `1.23457E+31`, or `1,23457E+31`.
fn is_scientific(text: &str) -> bool {
    text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}

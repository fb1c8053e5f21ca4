//! The rules for each field that a caller can set.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer};
use utoipa::ToSchema;

use crate::admin::refusals::invalid;
use crate::error::ApiResult;
use crate::keys::{Catalog, Key, KeyType, MOST_METADATA, Rate, Time, fits_metadata, parse_range};
use crate::text::quote;

const MOST_RANGES: usize = 256;
const MOST_RESOURCES: usize = 256;

pub type Resources = BTreeMap<String, Vec<String>>;
pub type Metadata = BTreeMap<String, String>;

/// In a PATCH: absent leaves a field alone, and null clears it.
pub type Patch<T> = Option<Option<T>>;

pub fn patch<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Patch<T>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// For a field that a PATCH can change but not clear.
pub fn not_null<T>(field: &str, value: Patch<T>) -> ApiResult<Option<T>> {
    value.map(|value| value.ok_or_else(|| invalid(field, "cannot be null"))).transpose()
}

#[derive(Clone, Deserialize, ToSchema)]
#[serde(untagged, deny_unknown_fields)]
#[serde(expecting = r#"expected a whole number per minute, or {"max": 100, "window": "1 minute"}"#)]
pub enum RateInput {
    #[schema(value_type = u32)]
    PerMinute(f64),
    PerWindow {
        #[schema(value_type = u32)]
        max: f64,
        window: Option<String>,
    },
}

impl RateInput {
    pub fn parse(&self, field: &str, most: u32) -> ApiResult<Rate> {
        // Spreadsheets and pandas write 100 as 100.0. Zero is out of range.
        let whole = |max: f64| if max.fract() == 0.0 { max as i64 } else { 0 };
        let rate = match self {
            Self::PerMinute(max) => Rate::new(whole(*max), None, most),
            Self::PerWindow { max, window } => Rate::new(whole(*max), window.as_deref(), most),
        };
        rate.map_err(|fault| invalid(field, fault))
    }
}

/// One line of text, without the spaces around it.
pub fn line(field: &str, text: &str, length: RangeInclusive<usize>) -> ApiResult<String> {
    let text = text.trim();
    if !length.contains(&text.chars().count()) {
        return Err(invalid(
            field,
            format!("expected {} to {} characters", length.start(), length.end()),
        ));
    }
    if text.contains(char::is_control) {
        return Err(invalid(field, "cannot hold control characters"));
    }
    Ok(text.to_owned())
}

pub fn key_name(name: &str) -> ApiResult<String> {
    line("name", name, 3..=60)
}

pub fn scopes(given: &[String], kind: KeyType, catalog: &Catalog) -> ApiResult<Vec<String>> {
    let mut scopes: Vec<String> = Vec::new();
    for scope in given {
        let fault = if Catalog::is_admin_scope(scope) {
            "comes only with the admin role"
        } else if !catalog.contains(scope) {
            "is not a known scope"
        } else if kind == KeyType::Publishable && !catalog.publishable.contains(scope) {
            "is not among the publishable scopes"
        } else {
            if !scopes.contains(scope) {
                scopes.push(scope.clone());
            }
            continue;
        };
        return Err(invalid("scopes", format!("{} {fault}", quote(scope))));
    }
    if scopes.is_empty() { Err(invalid("scopes", "cannot be empty")) } else { Ok(scopes) }
}

pub fn time(field: &str, text: &str) -> ApiResult<Time> {
    text.parse().map_err(|fault| invalid(field, fault))
}

pub fn expiry(text: &str, now: Time) -> ApiResult<Time> {
    let time = Some(time("expires_at", text)?).filter(|time| *time > now);
    time.ok_or_else(|| invalid("expires_at", "is in the past; a date alone means 00:00 UTC"))
}

/// An empty list is refused, since it could mean everyone or no one.
pub fn allowlist(given: &[String]) -> ApiResult<Vec<IpNet>> {
    if !(1..=MOST_RANGES).contains(&given.len()) {
        return Err(invalid(
            "ip_allowlist",
            format!("expected 1 to {MOST_RANGES} entries, or null for any address"),
        ));
    }
    let range = |text: &String| {
        parse_range(text)
            .map_err(|fault| invalid("ip_allowlist", format!("{}: {fault}", quote(text))))
    };
    given.iter().map(range).collect()
}

pub fn metadata(given: &Metadata) -> ApiResult<Metadata> {
    if given.len() > MOST_METADATA || !given.iter().all(|(name, value)| fits_metadata(name, value))
    {
        let fault = format!(
            "expected at most {MOST_METADATA} pairs, with names of 1 to 100 characters and values of up to 1,000"
        );
        return Err(invalid("metadata", fault));
    }
    Ok(given.clone())
}

pub fn resources(given: &Resources, key: &Key, catalog: &Catalog) -> ApiResult<Resources> {
    if given.values().map(Vec::len).sum::<usize>() > MOST_RESOURCES {
        return Err(invalid("resources", format!("expected at most {MOST_RESOURCES} ids in all")));
    }
    for (scope, ids) in given {
        // A custom role's scopes can change, so any of the catalogue may come to apply.
        let is_held =
            key.scopes.contains(scope) || (key.role_id.is_some() && catalog.contains(scope));
        if !is_held || Catalog::is_admin_scope(scope) {
            return Err(invalid(
                "resources",
                format!("{} is not one of this key's scopes that can be confined", quote(scope)),
            ));
        }
        // An id goes into the ownership URL, where these could lead to another resource.
        let is_plain = |id: &String| {
            (1..=256).contains(&id.len())
                && !id.contains(|c: char| c.is_control() || "\\%;?#".contains(c))
                && id.split('/').all(|part| !matches!(part.trim(), "" | "." | ".."))
        };
        if ids.is_empty() || !ids.iter().all(is_plain) {
            let fault = format!(
                "{} needs one or more ids of up to 256 bytes, without dot segments or any of `\\%;?#`",
                quote(scope)
            );
            return Err(invalid("resources", fault));
        }
    }
    Ok(given.clone())
}

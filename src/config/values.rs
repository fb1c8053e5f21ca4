//! The kinds of value that a setting can have.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::keys::time::{DAY, parse_duration};

/// Line 0 is no line: a flag, a variable or a default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    /// 0 is the main file; those that it includes follow.
    pub file: usize,
    pub line: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Item {
    pub place: Place,
    pub value: Value,
}

pub(super) type Items = BTreeMap<String, Item>;

#[derive(Clone, Debug)]
pub(super) enum Value {
    Text(String),
    /// From a flag or variable, where everything is text.
    Given(String),
    Whole(i64),
    Boolean(bool),
    List(Vec<Item>),
    Table(Items),
    Other,
}

pub(super) type Parsed<T> = Result<T, String>;

pub(super) fn text(value: &Value) -> Parsed<String> {
    match value {
        Value::Text(text) | Value::Given(text) => Ok(text.trim().to_owned()),
        _ => Err("expected text in quotes".into()),
    }
}

pub(super) fn parsed<T, E: Display>(
    parse: impl Fn(&str) -> Result<T, E>,
) -> impl Fn(&Value) -> Parsed<T> {
    move |value| parse(&text(value)?).map_err(|error| error.to_string())
}

pub(super) fn boolean(value: &Value) -> Parsed<bool> {
    let given = |words: [&str; 4]| matches!(value, Value::Given(text) if words.contains(&&*text.trim().to_lowercase()));
    match value {
        Value::Boolean(flag) => Ok(*flag),
        _ if given(["true", "1", "yes", "on"]) => Ok(true),
        _ if given(["false", "0", "no", "off"]) => Ok(false),
        _ => Err("expected true or false, without quotes".into()),
    }
}

pub(super) fn whole<T>(range: RangeInclusive<T>) -> impl Fn(&Value) -> Parsed<T>
where
    T: TryFrom<i64> + PartialOrd + Display,
{
    move |value| {
        let number = match value {
            Value::Whole(number) => Some(*number),
            Value::Given(text) => text.trim().parse().ok(),
            _ => None,
        };
        let number = number
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!("expected a whole number from {} to {}", range.start(), range.end())
        })
    }
}

pub(super) fn size(range: RangeInclusive<usize>) -> impl Fn(&Value) -> Parsed<usize> {
    move |value| {
        let bytes = match value {
            Value::Whole(bytes) => u64::try_from(*bytes).ok(),
            _ => text(value)
                .ok()
                .and_then(|text| text.parse::<bytesize::ByteSize>().ok())
                .map(|size| size.0),
        };
        let bytes = bytes.and_then(|bytes| usize::try_from(bytes).ok());
        match bytes.ok_or("expected a size such as \"4MiB\", or a number of bytes")? {
            bytes if bytes < *range.start() => {
                Err(format!("expected at least {} bytes", range.start()))
            }
            bytes if bytes > *range.end() => Err(format!("expected at most {} bytes", range.end())),
            bytes => Ok(bytes),
        }
    }
}

pub(super) fn duration(value: &Value) -> Parsed<Duration> {
    let duration = match value {
        Value::Whole(0) => Duration::ZERO,
        _ => parse_duration(&text(value).unwrap_or_default())?,
    };
    if duration.as_secs() > 3660 * DAY {
        Err("expected ten years at most".into())
    } else {
        Ok(duration)
    }
}

pub(super) fn positive_duration(value: &Value) -> Parsed<Duration> {
    duration_within(Duration::from_millis(1)..=Duration::MAX, "above zero")(value)
}

pub(super) fn duration_within(
    range: RangeInclusive<Duration>,
    words: &str,
) -> impl Fn(&Value) -> Parsed<Duration> {
    move |value| {
        let duration = Some(duration(value)?).filter(|duration| range.contains(duration));
        duration.ok_or_else(|| format!("expected a duration {words}"))
    }
}

pub(super) fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&Value) -> Parsed<T> {
    move |value| {
        let word = text(value).unwrap_or_default();
        let choice = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word));
        choice.map(|(_, choice)| *choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            format!("expected one of {}", names.join(", "))
        })
    }
}

/// A host to match, in lower case.
pub(super) fn host(value: &Value) -> Parsed<String> {
    let host = text(value)?.to_ascii_lowercase();
    match host.parse::<http::uri::Authority>() {
        Ok(authority) if authority.host() == host && !host.contains('*') => {
            Ok(host.trim_end_matches('.').to_owned())
        }
        _ => Err("expected a host name, with no scheme, port or wildcard".into()),
    }
}

pub(super) fn web_url(text: &str) -> Result<url::Url, &'static str> {
    let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected a URL that starts http:// or https://")
}

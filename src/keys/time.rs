//! Moments in whole seconds, and durations as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::civil::Date;
use jiff::tz::Offset;
use jiff::{Span, SpanRelativeTo};
use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

pub const HOUR: u64 = 3600;
pub const DAY: u64 = 24 * HOUR;

/// Unix seconds: stored as a number, shown as RFC 3339.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Time(pub u64);

/// RFC 3339, UTC, in whole seconds.
#[derive(ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(pub Time);

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl Time {
    pub fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs()))
    }

    pub fn plus(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds))
    }

    pub fn minus(self, seconds: u64) -> Self {
        Self(self.0.saturating_sub(seconds))
    }

    /// The start of the epoch-aligned window of this length that holds the moment.
    pub fn floor(self, seconds: u64) -> Self {
        Self(self.0 - self.0 % seconds)
    }

    pub fn month_start(self) -> Self {
        let day_of_month = Offset::UTC.to_datetime(self.timestamp()).day().unsigned_abs();
        self.floor(DAY).minus(u64::from(day_of_month - 1) * DAY)
    }

    fn timestamp(self) -> jiff::Timestamp {
        let seconds = i64::try_from(self.0).unwrap_or(i64::MAX);
        jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.0}", self.timestamp())
    }
}

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a date (2030-01-31), or an RFC 3339 time with its offset \
                                (2030-01-31T09:00:00Z, 2030-01-31T09:00:00+02:00)";
        // "Never" is often written 9999-12-31, which lies past the last timestamp.
        let mut text = text.trim().replacen("9999-12-31", "9999-12-29", 1);
        if text.len() == 10 && text.parse::<Date>().is_ok() {
            text.push_str("T00:00:00Z");
        }
        let timestamp: jiff::Timestamp = text.parse().map_err(|_| EXPECTED)?;
        Ok(Self(u64::try_from(timestamp.as_second()).unwrap_or(0)))
    }
}

/// Reads `24h`, `1 hour`, `90 seconds`, `1h30m` or `PT1H`. Months and years have no fixed length.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    const EXPECTED: &str =
        "expected a duration with its unit, weeks at most, such as \"30s\", \"24h\" or \"7 days\"";
    let text = text.trim();
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    // Some write `1M` for a minute and some for a month.
    if text.ends_with('M') && !text.starts_with('P') {
        return Err(EXPECTED);
    }
    let span: Span = text.to_lowercase().parse().map_err(|_| EXPECTED)?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).map_err(|_| EXPECTED)?;
    Duration::try_from(signed).map_err(|_| "expected a duration that is not negative")
}

/// `1 minute`, `90 seconds`: the largest unit that divides evenly.
pub fn show_seconds(seconds: u64) -> String {
    let (size, unit) = [(DAY, "day"), (HOUR, "hour"), (60, "minute")]
        .into_iter()
        .find(|(size, _)| seconds > 0 && seconds.is_multiple_of(*size))
        .unwrap_or((1, "second"));
    format!("{} {unit}{}", seconds / size, if seconds == size { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Time {
        text.parse().unwrap()
    }

    #[test]
    fn times_are_read_with_any_offset_or_as_dates() {
        for text in ["2030-01-31", "2030-01-31T02:00:00+02:00", " 2030-01-30 19:00:00.9-05:00 "] {
            assert_eq!(time(text).to_string(), "2030-01-31T00:00:00Z");
        }
        assert!(time("9999-12-31T23:59:59Z") > time("9000-01-01"));
        for text in ["2030-01-31T00:00:00", "01/02/2030", "2030-02-30", ""] {
            assert!(text.parse::<Time>().is_err(), "{text}");
        }
    }

    #[test]
    fn months_start_on_their_first_day() {
        assert_eq!(time("2028-02-29T23:59:59Z").month_start(), time("2028-02-01"));
        assert_eq!(time("2028-03-01").month_start(), time("2028-03-01"));
    }

    #[test]
    fn durations_are_read_as_people_write_them() {
        let cases =
            [("24h", DAY), ("1 Hour", HOUR), ("90 seconds", 90), ("1.5h", 5400), ("PT1M", 60)];
        for (text, seconds) in cases {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)));
            assert_eq!(parse_duration(&show_seconds(seconds)), Ok(Duration::from_secs(seconds)));
        }
        for text in ["10", "1 month", "1M", "-5s", "soon"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}

//! So many requests per window.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::time::{DAY, Time, parse_duration, show_seconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rate {
    pub max: u32,
    pub window: Window,
}

/// Stored as its seconds, or as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Window {
    /// In UTC.
    #[serde(rename = "calendar month")]
    CalendarMonth,
    /// Aligned to the Unix epoch.
    #[serde(untagged)]
    Seconds(u64),
}

impl Rate {
    pub const MOST: u32 = 1_000_000_000;
    /// For a key, in a window of less than a day.
    pub const MOST_PER_KEY: u32 = 100_000;

    /// With no window, the limit is per minute. `most` bounds `max` in windows of less than a day.
    pub fn new(max: i64, window: Option<&str>, most: u32) -> Result<Self, String> {
        let window = Window::parse(window.unwrap_or("1 minute"))?;
        let is_short = matches!(window, Window::Seconds(seconds) if seconds < DAY);
        let most = if is_short { most } else { Self::MOST };
        match u32::try_from(max).ok().filter(|max| (1..=most).contains(max)) {
            Some(max) => Ok(Self { max, window }),
            None if most == Self::MOST => Err(format!("expected a whole `max` from 1 to {most}")),
            None => Err(format!(
                "expected a whole `max` from 1 to {most}, or to {} in a window of a day or more",
                Self::MOST
            )),
        }
    }

    pub fn is_monthly(&self) -> bool {
        self.window == Window::CalendarMonth
    }
}

impl Window {
    fn parse(text: &str) -> Result<Self, String> {
        let lowered = text.to_lowercase();
        let words: Vec<_> =
            lowered.split([' ', '_', '-']).filter(|word| !word.is_empty()).collect();
        if let ["calendar", "month"] | ["1", "calendar", "month"] = words[..] {
            return Ok(Self::CalendarMonth);
        }
        // "minute" alone means one.
        let window = parse_duration(text)
            .or_else(|error| parse_duration(&format!("1 {text}")).map_err(|_| error));
        let window = window.map_err(|error| format!("`window`: {error}; or \"calendar month\""))?;
        if window.subsec_nanos() != 0 || !(1..=31 * DAY).contains(&window.as_secs()) {
            return Err("expected a `window` of whole seconds, from 1 second to 31 days".into());
        }
        Ok(Self::Seconds(window.as_secs()))
    }

    /// The start of the one that holds the moment.
    pub fn start(self, moment: Time) -> Time {
        match self {
            Self::CalendarMonth => moment.month_start(),
            Self::Seconds(seconds) => moment.floor(seconds),
        }
    }

    /// The start of the one after the one that begins at `start`.
    pub fn end(self, start: Time) -> Time {
        match self {
            Self::CalendarMonth => start.plus(31 * DAY).month_start(),
            Self::Seconds(seconds) => start.plus(seconds),
        }
    }
}

impl fmt::Display for Window {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CalendarMonth => formatter.write_str("calendar month"),
            Self::Seconds(seconds) => formatter.write_str(&show_seconds(*seconds)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_calendar_month_ends_where_the_next_begins() {
        let time = |text: &str| text.parse::<Time>().unwrap();
        for (moment, end) in [
            ("2028-02-29T23:59:59Z", "2028-03-01"),
            ("2027-02-01", "2027-03-01"),
            ("2026-12-31", "2027-01-01"),
        ] {
            assert_eq!(
                Window::CalendarMonth.end(Window::CalendarMonth.start(time(moment))),
                time(end)
            );
        }
    }
}

//! Times as exports write them. Nothing is guessed: 03/04/2031 alone needs `--date-format`.

use jiff::Timestamp;
use jiff::civil::{self, DateTime};
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;

pub(super) struct Time {
    pub instant: Timestamp,
    /// It has a time of day but no offset.
    pub assumed_utc: bool,
}

const NAMED_MONTHS: [&str; 6] =
    ["%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"];
const CLOCKS: [&str; 5] = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"];
/// 9999-12-31, which often stands for never.
const LAST_DAY: std::ops::RangeInclusive<i64> = 253_402_214_400..=253_402_300_800;

pub(super) fn parse(text: &str, format: Option<&str>) -> Option<Time> {
    let time = format
        .and_then(|format| with_any_clock(text, format))
        .or_else(|| unix(text))
        .or_else(|| year_first(text))
        .or_else(|| NAMED_MONTHS.iter().find_map(|format| with_any_clock(text, format)))
        .or_else(|| rfc2822::parse(text).ok().map(|time| exact(time.timestamp())))?;
    // `%Y` reads the 31 of 3/4/31 as a year in antiquity.
    (time.instant >= Timestamp::UNIX_EPOCH).then_some(time)
}

/// The order of day and month, if only one fits all of a file's dates, as with 25/12/2031 among them.
pub(super) fn only_format(dates: &[&str]) -> Option<&'static str> {
    let open: Vec<_> = dates.iter().filter(|text| parse(text, None).is_none()).collect();
    // Nobody writes the month first between dots.
    let formats = ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y"];
    let fits = |format: &&str| open.iter().all(|text| parse(text, Some(format)).is_some());
    let fitting: Vec<_> = formats.into_iter().filter(fits).collect();
    if let [format] = fitting[..] { Some(format) } else { None }
}

fn exact(instant: Timestamp) -> Time {
    Time { instant, assumed_utc: false }
}

/// Seconds or milliseconds, told apart by their length. Other lengths may as well be a
/// spreadsheet's day count, or a date without its dashes.
fn unix(text: &str) -> Option<Time> {
    // As Windows PowerShell writes them in JSON.
    let wrapped = text.strip_prefix("/Date(").and_then(|text| text.strip_suffix(")/"));
    let text = wrapped.unwrap_or(text);
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let number: i64 = whole.parse().ok().filter(|_| is_digits(whole) && is_digits(fraction))?;
    match whole.len() {
        _ if LAST_DAY.contains(&number) || LAST_DAY.contains(&(number / 1000)) => {
            Some(Timestamp::MAX)
        }
        9..=11 => Timestamp::from_second(number).ok(),
        13 => Timestamp::from_second(number / 1000).ok(),
        _ => None,
    }
    .map(exact)
}

fn with_any_clock(text: &str, format: &str) -> Option<Time> {
    CLOCKS.iter().find_map(|clock| formatted(text, &format!("{format}{clock}")))
}

fn formatted(text: &str, format: &str) -> Option<Time> {
    let parts = strtime::parse(format, text).ok()?;
    match parts.to_timestamp() {
        Ok(instant) => Some(exact(instant)),
        Err(_) => in_utc(parts.to_datetime().ok()?),
    }
}

fn year_first(text: &str) -> Option<Time> {
    let text = match text.split(' ').collect::<Vec<_>>()[..] {
        // As git, Ruby and Go write them: an offset, and maybe the zone's name after it.
        [date, clock, offset] | [date, clock, offset, _] if offset.starts_with(['+', '-']) => {
            format!("{date} {clock}{offset}")
        }
        _ => text.replace(" UTC", "Z"),
    };
    let text = text.replacen('/', "-", 2);
    text.get(4..).filter(|rest| rest.starts_with('-'))?;
    match text.parse() {
        Ok(instant) => Some(exact(instant)),
        // A bracket names a time zone, which would be dropped.
        Err(_) if text.contains('[') => None,
        Err(_) => match text.replace('Z', "").parse() {
            Ok(time) => in_utc(time),
            // With no leading zeros.
            Err(_) => with_any_clock(&text, "%Y-%m-%d"),
        },
    }
}

fn in_utc(time: DateTime) -> Option<Time> {
    // "Never" is often written 9999-12-31, which lies just past the last timestamp.
    let never = (time.year() == 9999).then_some(Timestamp::MAX);
    let instant = TimeZone::UTC.to_timestamp(time).ok().or(never)?;
    Some(Time { instant, assumed_utc: time.time() != civil::Time::midnight() })
}

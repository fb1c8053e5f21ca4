//! What a line of the access log says, and how it is written.

use std::io::Write;
use std::time::{Duration, SystemTime};

use http::HeaderMap;

use super::logs::LogFormat;
use super::redact::{hide_secrets, start_of};
use crate::text::write_json;

/// The query is left out, since clients put secrets there.
#[derive(Default)]
pub struct Access<'a> {
    /// Since 1970, when the request began.
    pub time: Duration,
    pub request_id: &'a [u8],
    pub client: &'a [u8],
    pub method: &'a str,
    pub path: &'a str,
    pub route: Option<&'a str>,
    pub status: u16,
    pub outcome: &'static str,
    pub duration: Duration,
    pub tenant_id: Option<&'a [u8]>,
    pub key_id: Option<&'a [u8]>,
    pub trace_id: Option<&'a [u8]>,
    pub proxy_request_id: Option<&'a str>,
}

pub fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Access<'_> {
    /// As a JSON object, or as `name=value` with the same values and no nulls.
    pub(super) fn write(&self, out: &mut Vec<u8>, format: LogFormat, clock: &mut Clock) {
        let mut line = Line { out, is_json: format == LogFormat::Json };
        line.out.extend_from_slice(if line.is_json { br#"{"time":""# } else { br#"time=""# });
        clock.write(self.time, line.out);
        line.out.push(b'"');
        line.text("request_id", Some(self.request_id));
        line.text("client", Some(self.client));
        line.foreign("method", self.method);
        line.foreign("path", self.path);
        line.text("route", self.route.map(str::as_bytes));
        line.number("status", self.status.into());
        line.text("outcome", Some(self.outcome.as_bytes()));
        line.number("duration_us", self.duration.as_micros() as u64);
        line.text("tenant_id", self.tenant_id);
        line.text("key_id", self.key_id);
        line.text("trace_id", self.trace_id);
        if let Some(id) = self.proxy_request_id {
            line.foreign("proxy_request_id", id);
        }
        line.out.extend_from_slice(if line.is_json { b"}\n" } else { b"\n" });
    }
}

struct Line<'a> {
    out: &'a mut Vec<u8>,
    is_json: bool,
}

impl Line<'_> {
    fn name(&mut self, name: &str) {
        let [before, after]: [&[u8]; 2] =
            if self.is_json { [b",\"", b"\":"] } else { [b" ", b"="] };
        self.out.extend_from_slice(before);
        self.out.extend_from_slice(name.as_bytes());
        self.out.extend_from_slice(after);
    }

    fn number(&mut self, name: &str, value: u64) {
        self.name(name);
        self.out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }

    /// What a client wrote.
    fn foreign(&mut self, name: &str, value: &str) {
        self.text(name, Some(hide_secrets(start_of(value)).as_bytes()));
    }

    fn text(&mut self, name: &str, value: Option<&[u8]>) {
        if value.is_some() || self.is_json {
            self.name(name);
        }
        match value {
            Some(text) => write_json(self.out, text),
            None if self.is_json => self.out.extend_from_slice(b"null"),
            None => {}
        }
    }
}

/// Writes RFC 3339, and works out the date once a second.
#[derive(Default)]
pub(super) struct Clock {
    second: Option<u64>,
    text: Vec<u8>,
}

impl Clock {
    fn write(&mut self, time: Duration, out: &mut Vec<u8>) {
        if self.second.replace(time.as_secs()) != self.second {
            let second = jiff::Timestamp::from_second(time.as_secs().cast_signed());
            self.text.clear();
            let _ = write!(self.text, "{}", second.unwrap_or_default().strftime("%FT%T."));
        }
        let mut digits = itoa::Buffer::new();
        out.extend_from_slice(&self.text);
        out.extend_from_slice(&digits.format(1_000_000_000 + time.subsec_nanos()).as_bytes()[1..]);
        out.push(b'Z');
    }
}

/// The trace id of a W3C `traceparent` header.
pub fn trace_id(headers: &HeaderMap) -> Option<[u8; 32]> {
    let id = headers.get("traceparent")?.as_bytes().split(|byte| *byte == b'-').nth(1)?;
    id.try_into().ok().filter(|_| id.iter().all(u8::is_ascii_hexdigit))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::Value;

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(16), ..Config::default() })]

        #[test]
        fn any_text_and_time_are_read_back_from_one_line(path in "(?s).{0,40}", nanos in 0..1_u64 << 62) {
            let (mut out, mut clock) = (Vec::new(), Clock::default());
            Access::default().write(&mut Vec::new(), LogFormat::Json, &mut clock);
            let access = Access { path: &path, time: Duration::from_nanos(nanos), ..Access::default() };
            access.write(&mut out, LogFormat::Json, &mut clock);

            let line: Value = serde_json::from_slice(&out).unwrap();
            let time: jiff::Timestamp = line["time"].as_str().unwrap().parse().unwrap();
            prop_assert_eq!((&line["path"], time.as_nanosecond()), (&path.as_str().into(), nanos.into()));
            prop_assert_eq!(memchr::memchr(b'\n', &out), Some(out.len() - 1));
        }
    }
}

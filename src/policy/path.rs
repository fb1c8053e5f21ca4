//! A request's path, and the spellings that are refused whatever the routes.
//!
//! Dot segments and control characters survive decoding, so one pass over the most
//! decoded text finds them for every reading.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter, memchr3};

use super::escapes::decode;
use crate::error::{ApiError, ApiResult, Code};

pub(super) struct Path<'a> {
    /// What follows the first slash.
    raw: &'a [u8],
    /// `raw` decoded once and twice, as far as that changes it.
    decoded: Vec<Vec<u8>>,
    /// Whether every server finds the same segments in it.
    pub is_plain: bool,
    /// Whether it has an empty segment as sent.
    pub has_gap: bool,
}

impl<'a> Path<'a> {
    pub fn parse(path: &'a str) -> ApiResult<Self> {
        let path = path.as_bytes();
        let Some(raw) = path.strip_prefix(b"/") else {
            return Err(invalid("does not start with a slash"));
        };
        // URL parsers take what follows two slashes for a host.
        if raw.starts_with(b"/") {
            return Err(empty_segment());
        }
        let has_gap = has_doubled_slash(raw);
        let is_literal = memchr3(b'%', b';', b'?', raw).is_none() && memchr(b'#', raw).is_none();
        let decoded = if is_literal { Vec::new() } else { decode_twice(raw)? };
        let text = decoded.last().map_or(raw, Vec::as_slice);
        if memchr3(b'.', b'\\', 0x7f, text).is_some() || any(text, |byte| *byte < b' ') {
            screen(text)?;
            if memchr(b'\\', text).is_some() {
                screen_backslashes(raw, text)?;
            }
        }
        // One server might merge the slashes that were sent, and the next keep those it decodes.
        if has_gap && !decoded.is_empty() && gaps(text) != gaps(raw) {
            return Err(invalid("has empty segments both as sent and behind escapes"));
        }
        Ok(Self { raw, decoded, is_plain: is_literal && !has_gap, has_gap })
    }

    /// The text as sent, then after each decoding.
    pub fn layers(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(self.raw).chain(self.decoded.iter().map(Vec::as_slice))
    }
}

/// With no early exit and no branch in `test`, this compiles to vector instructions.
fn any<T>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> bool) -> bool {
    items.into_iter().fold(0, |found, item| found | u8::from(test(item))) != 0
}

pub(super) fn has_doubled_slash(text: &[u8]) -> bool {
    let pairs = text.iter().zip(text.get(1..).unwrap_or_default());
    any(pairs, |(one, next)| (*one == b'/') & (*next == b'/'))
}

fn gaps(text: &[u8]) -> usize {
    let slashes = std::iter::once(&b'/').chain(text).zip(text);
    slashes.map(|(one, next)| usize::from((*one == b'/') & (*next == b'/'))).sum()
}

/// Some servers take a backslash for a slash, and the path is read both ways. Where it has other
/// doubtful separators too, there would be a reading for each order of steps.
fn screen_backslashes(raw: &[u8], decoded: &[u8]) -> ApiResult<()> {
    let slashes = |text| memchr_iter(b'/', text).count();
    if memchr(b'\\', raw).is_some() {
        return Err(invalid("has a backslash; send it as `%5C`"));
    }
    if decoded.starts_with(b"\\") {
        return Err(invalid("starts with a backslash"));
    }
    if slashes(raw) != slashes(decoded) || memchr(b';', decoded).is_some() || gaps(raw) > 0 {
        return Err(invalid("has a backslash as well as `%2F`, `;` or an empty segment"));
    }
    Ok(())
}

fn decode_twice(raw: &[u8]) -> ApiResult<Vec<Vec<u8>>> {
    let Cow::Owned(once) = decode(raw) else { return Ok(Vec::new()) };
    if once.len() + 2 * memchr_iter(b'%', raw).count() != raw.len() {
        return Err(invalid("has a `%` that is not followed by two hex digits"));
    }
    Ok(match decode(&once) {
        Cow::Owned(twice) if twice.len() < once.len() => vec![once, twice],
        _ => vec![once],
    })
}

// The states of `screen`, each the offset of its six bits in a row of `STEPS`.
const BLANK: u64 = 0;
const ONE_DOT: u64 = 6;
const DOTS: u64 = 12;
const NAME: u64 = 18;
const DOT_SEGMENT: u64 = 24;
const FORBIDDEN_BYTE: u64 = 30;

/// Some servers trim a segment's spaces, and end it at `;`, `?` or `#`.
const fn step(state: u64, byte: u8) -> u64 {
    match (state, byte) {
        (DOT_SEGMENT | FORBIDDEN_BYTE, _) => state,
        (_, ..b' ' | 0x7f) => FORBIDDEN_BYTE,
        (ONE_DOT | DOTS, b'/' | b'\\' | b';' | b'?' | b'#') => DOT_SEGMENT,
        (_, b'/' | b'\\') | (BLANK, b' ') => BLANK,
        (BLANK, b'.') => ONE_DOT,
        (ONE_DOT, b'.') | (ONE_DOT | DOTS, b' ') => DOTS,
        _ => NAME,
    }
}

/// For each byte, the state that follows each state. A step is then one shift, with no branch.
const STEPS: [u64; 256] = {
    let mut steps = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut state = BLANK;
        while state <= FORBIDDEN_BYTE {
            steps[byte] |= step(state, byte as u8) << state;
            state += 6;
        }
        byte += 1;
    }
    steps
};

fn screen(text: &[u8]) -> ApiResult<()> {
    let state = text.iter().fold(BLANK, |state, byte| STEPS[usize::from(*byte)] >> (state & 63));
    match step(state & 63, b'/') {
        DOT_SEGMENT => Err(invalid("has a dot segment")),
        FORBIDDEN_BYTE => Err(invalid("has a control character")),
        _ => Ok(()),
    }
}

pub(super) fn invalid(fault: &str) -> ApiError {
    Code::InvalidPath.because(format!("The path {fault}."))
}

pub(super) fn empty_segment() -> ApiError {
    invalid("has an empty segment")
}

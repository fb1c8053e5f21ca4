//! A path's segments, as keygate reads them and as upstreams might.
//!
//! The path is forwarded byte for byte, so it is safe only if no common way of reading it leads to
//! a route with other rules than the one it was authorised for. There are dozens of ways, so
//! each reads no more of the path than can matter.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter, memchr2};
use smallvec::SmallVec;

use super::escapes::decode;
use super::path::{Path, has_doubled_slash, invalid};
use crate::error::ApiResult;

pub(super) type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 6]>;

/// Segments that are only `;parameters` vanish in some readings, and each lengthens the search
/// for the ones that count.
const MOST_VANISHING: usize = 8;

/// How much of a path to read: so many segments, and so many decoded bytes of each.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Extent {
    pub segments: usize,
    pub bytes: usize,
}

impl Extent {
    /// More bytes than a request's head can have.
    pub const WHOLE_SEGMENT: usize = 1 << 20;
}

/// What becomes of empty segments. An encoded URL has one.
#[derive(Clone, Copy, PartialEq)]
enum Gaps {
    Kept,
    Merged,
}

/// keygate's own reading: split at slashes, then decoded once.
pub(super) fn plain(path: &str, extent: Extent) -> Segments<'_> {
    let has_escapes = memchr(b'%', path.as_bytes()).is_some();
    let mut segments = Segments::new();
    let path = path.strip_prefix('/').unwrap_or(path);
    for segment in split(path.as_bytes(), Gaps::Kept).take(extent.segments) {
        segments.push(match has_escapes {
            true => shorten(decode(start(segment, 3 * extent.bytes)), extent.bytes),
            false => start(segment, extent.bytes).into(),
        });
    }
    segments
}

/// Visits every combination of: decoding zero, one or two times; splitting before or after that;
/// splitting at backslashes too; merging slashes; cutting `;parameters`; and ending the path at a
/// decoded `?` or `#`. Combinations that cannot differ from an earlier one are left out, and a
/// plain path has none.
pub(super) fn others(
    path: &Path<'_>,
    extent: Extent,
    mut visit: impl FnMut(&Segments<'_>) -> ApiResult<()>,
) -> ApiResult<()> {
    if path.is_plain {
        return Ok(());
    }
    let (layers, mut slashes_before) = (path.layers().count(), None);
    for (layer, text) in path.layers().enumerate() {
        let decodings = layers - 1 - layer;
        let slashes = Some(memchr_iter(b'/', text).count());
        let is_new = std::mem::replace(&mut slashes_before, slashes) != slashes;
        let query = memchr2(b'?', b'#', text);
        let mut read_all = |text: &[u8], is_new: bool| {
            for text in is_new.then_some(text).into_iter().chain(query.map(|end| &text[..end])) {
                read(text, Gaps::Merged, decodings, extent, &mut visit)?;
                if text.starts_with(b"/") || has_doubled_slash(text) {
                    read(text, Gaps::Kept, decodings, extent, &mut visit)?;
                }
            }
            ApiResult::Ok(())
        };
        read_all(text, is_new)?;
        if memchr(b'\\', text).is_some() {
            let turned = text.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte });
            read_all(&turned.collect::<Vec<_>>(), true)?;
        }
    }
    Ok(())
}

/// Splits `text`, and visits the segments before and after each decoding, whole and cut.
fn read(
    text: &[u8],
    gaps: Gaps,
    decodings: usize,
    extent: Extent,
    visit: &mut impl FnMut(&Segments<'_>) -> ApiResult<()>,
) -> ApiResult<()> {
    // A decoding makes one byte of three at most.
    let needed = |decodings_left: usize| extent.bytes * 3_usize.pow(decodings_left as u32);
    let mut segments = Segments::new();
    let mut vanishing = 0;
    for segment in split(text, gaps) {
        vanishing += usize::from(may_vanish(segment));
        if vanishing > MOST_VANISHING {
            return Err(invalid("has too many segments that start with `;`"));
        }
        segments.push(start(segment, needed(decodings)).into());
        if segments.len() >= extent.segments + vanishing {
            break;
        }
    }
    for decodings_left in (0..=decodings).rev() {
        let whole = segments.iter().map(|segment| start(segment, extent.bytes));
        visit(&whole.clone().take(extent.segments).map(Cow::from).collect())?;
        if whole.clone().any(|segment| segment.contains(&b';')) {
            let cut =
                whole.map(|segment| start(segment, memchr(b';', segment).unwrap_or(usize::MAX)));
            let cut = cut.filter(|segment| gaps == Gaps::Kept || !segment.is_empty());
            visit(&cut.take(extent.segments).map(Cow::from).collect())?;
        }
        for segment in segments.iter_mut().filter(|_| decodings_left > 0) {
            if let Cow::Owned(decoded) = decode(start(segment, needed(decodings_left))) {
                *segment = decoded.into();
            }
        }
    }
    Ok(())
}

fn may_vanish(segment: &[u8]) -> bool {
    match segment.first() {
        Some(b'%') => decode(&decode(start(segment, 9))).starts_with(b";"),
        first => first == Some(&b';'),
    }
}

/// One trailing slash makes no segment.
fn split(mut text: &[u8], gaps: Gaps) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        if gaps == Gaps::Merged {
            while let Some(rest) = text.strip_prefix(&[b'/'; 16]) {
                text = rest;
            }
            text = &text[text.iter().position(|byte| *byte != b'/')?..];
        }
        let rest = Some(text).filter(|text| !text.is_empty())?;
        let end = memchr(b'/', rest).unwrap_or(rest.len());
        text = rest.get(end + 1..).unwrap_or_default();
        Some(&rest[..end])
    })
}

fn start(text: &[u8], most: usize) -> &[u8] {
    text.get(..most).unwrap_or(text)
}

fn shorten(text: Cow<'_, [u8]>, most: usize) -> Cow<'_, [u8]> {
    match text {
        Cow::Borrowed(text) => start(text, most).into(),
        Cow::Owned(mut text) => {
            text.truncate(most);
            text.into()
        }
    }
}

//! The ids that a query or a form names, to any common parser.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::field::{Name, Names};

/// What starts a condition on a name, as in `name[$ne]`, `name.ne`, `name:ne` and `name!=`.
const OPERATORS: [char; 7] = ['[', ']', '.', ':', '!', '<', '>'];

/// Each parameter that is named after a field, with its value. A condition has none: whatever it
/// holds, it may select other ids.
pub(super) fn claims<'a>(
    query: &'a [u8],
    names: &'a Names,
) -> impl Iterator<Item = (&'a Name, Option<Cow<'a, str>>)> {
    // Some parsers also split at semicolons.
    let split_further = query.contains(&b';').then(|| query.split(|byte| b"&;".contains(byte)));
    let pairs = query.split(|byte| *byte == b'&').chain(split_further.into_iter().flatten());
    let pairs = pairs.filter(|pair| pair.len() >= names.shortest);
    pairs.flat_map(form_urlencoded::parse).filter_map(|(name, value)| {
        let (field, suffix) = field_in(&name, names)?;
        Some((field, is_indexes(suffix).then_some(value)))
    })
}

/// The field that a name starts with, and what follows it. PHP, Rails and Express read `[name]`
/// as `name`; PHP reads `.`, ` ` and a lone `[` as `_`.
fn field_in<'a, 'n>(name: &'a str, names: &'n Names) -> Option<(&'n Name, &'a str)> {
    // C ends a string at NUL.
    let name = name.split('\0').next().unwrap_or(name);
    let bare = name.trim_start_matches([' ', '[', ']', '.']);
    let is_bracketed = name[..name.len() - bare.len()].contains('[');
    // A field's own underscores may be spelled as operators, so later ones are tried too.
    let ends = bare.match_indices(OPERATORS).map(|(at, _)| at);
    let ends = ends.take(names.most_underscores + 1).chain([bare.len()]);
    ends.map(|end| bare.split_at(end)).find_map(|(base, suffix)| {
        if base.len() < names.shortest || (base.contains('[') && suffix.contains(']')) {
            return None;
        }
        let underscore = |byte| if b". [".contains(&byte) { b'_' } else { byte };
        let field = names.find(&base.bytes().map(underscore).collect::<SmallVec<[u8; 32]>>())?;
        Some((field, suffix.strip_prefix(']').filter(|_| is_bracketed).unwrap_or(suffix)))
    })
}

/// Whether there is nothing but `[]` and `[digits]`, which make a list of the values.
fn is_indexes(suffix: &str) -> bool {
    suffix.split_inclusive(']').all(|index| {
        let digits = index.strip_prefix('[').and_then(|index| index.strip_suffix(']'));
        digits.is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))
    })
}

//! A segment that has literal text beside its parameters, such as `{id}.json` or `{name}:cancel`.

use std::cmp::Reverse;
use std::ops::Range;

/// The text around and between a segment's parameters, each of which takes a byte or more.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Template {
    pub prefix: String,
    /// None is empty.
    pub between: Vec<String>,
    pub suffix: String,
}

impl Template {
    /// Less for the more specific: the longer prefix, then the more text.
    pub fn rank(&self) -> impl Ord + use<> {
        let text = self.between.iter().map(String::len).sum::<usize>() + self.suffix.len();
        Reverse((self.prefix.len(), text))
    }

    /// Whether some segment matches both, and neither is the more specific.
    pub fn ties_with(&self, other: &Self) -> bool {
        self.rank() == other.rank()
            && self.prefix == other.prefix
            && (self.suffix.ends_with(&other.suffix) || other.suffix.ends_with(&self.suffix))
    }

    pub fn matches(&self, segment: &[u8], folds_case: bool) -> bool {
        self.shortest_split(segment, folds_case, |_| {}).is_some()
    }

    /// What a parameter holds. `None` if servers could differ: `{name}.{format}` splits `a.b.c`
    /// in two ways.
    pub fn value<'s>(&self, segment: &'s [u8], parameter: usize) -> Option<&'s [u8]> {
        let mut values = Vec::new();
        self.shortest_split(segment, true, |value| values.push(value))?;
        // The split is the only one unless some text could also stand further on.
        let can_move = |(text, pair): (&String, &[Range<usize>])| {
            find(&segment[pair[0].end + 1..pair[1].end - 1], text, true).is_some()
        };
        let is_certain = !self.between.iter().zip(values.windows(2)).any(can_move);
        segment.get(values.get(parameter).filter(|_| is_certain)?.clone())
    }

    /// Gives each parameter but the last as little as it can have.
    fn shortest_split(
        &self,
        segment: &[u8],
        folds_case: bool,
        mut visit: impl FnMut(Range<usize>),
    ) -> Option<()> {
        let (mut start, end) = (self.prefix.len(), segment.len().checked_sub(self.suffix.len())?);
        if !is_same(segment.get(..start)?, &self.prefix, folds_case)
            || !is_same(&segment[end..], &self.suffix, folds_case)
        {
            return None;
        }
        for text in &self.between {
            let at = start + 1 + find(segment.get(start + 1..end)?, text, folds_case)?;
            visit(start..at);
            start = at + text.len();
        }
        (start < end).then(|| visit(start..end))
    }
}

pub(super) fn is_same(bytes: &[u8], text: &str, folds_case: bool) -> bool {
    if folds_case { bytes.eq_ignore_ascii_case(text.as_bytes()) } else { bytes == text.as_bytes() }
}

fn find(bytes: &[u8], text: &str, folds_case: bool) -> Option<usize> {
    match folds_case && text.bytes().any(|byte| byte.is_ascii_alphabetic()) {
        true => {
            memchr::memmem::find(&bytes.to_ascii_lowercase(), text.to_ascii_lowercase().as_bytes())
        }
        false => memchr::memmem::find(bytes, text.as_bytes()),
    }
}

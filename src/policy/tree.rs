//! The routes' paths, arranged for search.

use std::borrow::Cow;

use super::pattern::Part;
use super::template::{Template, is_same};

/// Up to this many literals, trying each is quicker than a binary search.
const FEW: usize = 4;

/// What some servers let pass in matching a route, and keygate does not.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Leniency {
    pub folds_case: bool,
    pub allows_empty: bool,
}

/// A tree of segments. matchit would do for one reading of a path, but it matches whole strings
/// exactly, and cannot fall back to a less specific path when the method does not fit.
#[derive(Debug, Default)]
pub(super) struct Node {
    /// In order.
    literals: Vec<((SortKey, String), Node)>,
    /// The most specific first.
    templates: Vec<(Template, Node)>,
    parameter: Option<Box<Node>>,
    /// Routes that end here, and those whose `{*rest}` starts here.
    exact: Vec<usize>,
    rest: Vec<usize>,
}

impl Node {
    pub fn insert(&mut self, parts: &[Part], index: usize) {
        let [part, below @ ..] = parts else { return self.exact.push(index) };
        let node = match part {
            Part::Rest => return self.rest.push(index),
            Part::Parameter => self.parameter.get_or_insert_default(),
            Part::Literal(text) => {
                child(&mut self.literals, &(sort_key(text.as_bytes()), text.clone()), Clone::clone)
            }
            Part::Template(template) => child(&mut self.templates, template, |template| {
                (template.rank(), template.suffix.clone(), template.between.clone())
            }),
        };
        node.insert(below, index);
    }

    pub fn search(
        &self,
        segments: &[Cow<'_, [u8]>],
        leniency: Leniency,
        choose: &mut impl FnMut(&[usize]) -> Option<usize>,
    ) -> Option<usize> {
        let [segment, below @ ..] = segments else { return choose(&self.exact) };
        for ((_, text), node) in self.literals_near(segment) {
            if is_same(segment, text, leniency.folds_case)
                && let Some(index) = node.search(below, leniency, choose)
            {
                return Some(index);
            }
        }
        for (template, node) in &self.templates {
            if template.matches(segment, leniency.folds_case)
                && let Some(index) = node.search(below, leniency, choose)
            {
                return Some(index);
            }
        }
        let parameter =
            self.parameter.as_ref().filter(|_| !segment.is_empty() || leniency.allows_empty);
        parameter
            .and_then(|node| node.search(below, leniency, choose))
            .or_else(|| choose(&self.rest))
    }

    /// At least those that equal the segment in some case.
    fn literals_near(&self, segment: &[u8]) -> &[((SortKey, String), Self)] {
        if self.literals.len() <= FEW {
            return &self.literals;
        }
        let wanted = sort_key(segment);
        let rest = &self.literals[self.literals.partition_point(|((key, _), _)| *key < wanted)..];
        &rest[..rest.iter().take_while(|((key, _), _)| *key == wanted).count()]
    }
}

type SortKey = u64;

/// The same in any case, and the same cost at any length.
fn sort_key(text: &[u8]) -> SortKey {
    let (start, end) = text.split_at(text.len().saturating_sub(8));
    let sample = end.iter().chain(start.iter().take(8));
    sample.fold(text.len() as u64, |key, byte| key.rotate_left(7) ^ u64::from(byte | 0x20))
}

fn child<'a, T: Clone + PartialEq, K: Ord>(
    children: &'a mut Vec<(T, Node)>,
    label: &T,
    key: impl Fn(&T) -> K,
) -> &'a mut Node {
    let at = children.iter().position(|(known, _)| known == label).unwrap_or_else(|| {
        let at = children.partition_point(|(known, _)| key(known) < key(label));
        children.insert(at, (label.clone(), Node::default()));
        at
    });
    &mut children[at].1
}

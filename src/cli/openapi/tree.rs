//! JSON or YAML, read for its structure alone.
//!
//! Every scalar stays text, an alias points at its anchor, and nothing recurses. So no number, tag,
//! repeated key or depth of nesting in a part that nobody asks for can fail the reading.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use anyhow::{anyhow, ensure};
use percent_encoding::percent_decode_str;
use serde_saphyr::granit_parser::{self, Event, Parser, ScalarStyle};

/// Values, and entries copied by `<<`. The largest public descriptions have a few million.
const MOST_VALUES: usize = 20_000_000;
const MOST_DEPTH: usize = 10_000;
/// Ends a cycle of references.
const MOST_REFERENCES: usize = 16;
/// The place of the item that stands for null, and for whatever is absent.
const NOTHING: usize = 0;

pub(super) struct Tree<'t> {
    items: Vec<Item<'t>>,
    root: usize,
    copies: usize,
}

enum Item<'t> {
    Nothing,
    Text(Cow<'t, str>),
    List(Vec<usize>),
    Map(Vec<(usize, usize)>),
}

#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    tree: &'a Tree<'a>,
    at: usize,
}

/// The text, with U+FFFD for each stray byte, control character and half of a surrogate pair.
pub(super) fn legible(bytes: &[u8]) -> String {
    let is_illegal = |c: char| {
        (c.is_control() && !matches!(c, '\t' | '\n' | '\r')) || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    let mut text = encoding_rs::UTF_8.decode(bytes).0.replace(is_illegal, "\u{fffd}");
    let unit = |text: &str, at: usize| {
        u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok()
    };
    let mut at = 0;
    while let Some(offset) = text.get(at..).and_then(|rest| rest.find('\\')) {
        at += offset;
        at += match (unit(&text, at), unit(&text, at + 6)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => 12,
            (Some(0xd800..0xe000), _) => {
                text.replace_range(at..at + 6, "\\ufffd");
                6
            }
            _ if text[at..].starts_with("\\\\") => 2,
            _ => 1,
        };
    }
    text
}

impl<'t> Tree<'t> {
    /// Reads the first document. JSON is YAML too.
    pub fn parse(text: &'t str) -> anyhow::Result<Self> {
        let language = if text.trim_start().starts_with('{') { "JSON" } else { "YAML" };
        let options = granit_parser::options! {
            flow_nesting_limit: MOST_DEPTH,
            block_nesting_limit: MOST_DEPTH,
            simple_key_max_lookahead: 64 << 10,
            bom_inside_document_as_content: true,
            emit_comments: false,
        };
        let mut tree = Self { items: vec![Item::Nothing], root: NOTHING, copies: 0 };
        let mut anchors = HashMap::new();
        // Each unfinished collection's anchor and children.
        let mut open: Vec<(usize, Vec<usize>)> = Vec::new();
        for event in Parser::new_from_str_with_options(text, options) {
            let (event, _) = event.map_err(|error| {
                anyhow!("not {language}: line {}: {}", error.marker().line(), error.info())
            })?;
            let (anchor, at) = match event {
                Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                    open.push((anchor_id, Vec::new()));
                    continue;
                }
                Event::SequenceEnd { .. } => {
                    let (anchor, children) = open.pop().unwrap_or_default();
                    (anchor, tree.add(Item::List(children))?)
                }
                Event::MappingEnd { .. } => {
                    let (anchor, children) = open.pop().unwrap_or_default();
                    (anchor, tree.add_map(&children)?)
                }
                Event::Scalar { value, style, anchor_id, .. } => {
                    let is_null = matches!(style, ScalarStyle::Plain { .. })
                        && matches!(&*value, "" | "~" | "null");
                    (anchor_id, if is_null { NOTHING } else { tree.add(Item::Text(value))? })
                }
                Event::Alias { anchor_id, .. } => {
                    (0, anchors.get(&anchor_id).copied().unwrap_or(NOTHING))
                }
                _ => continue,
            };
            if anchor != 0 {
                anchors.insert(anchor, at);
            }
            let Some((_, siblings)) = open.last_mut() else {
                tree.root = at;
                break;
            };
            siblings.push(at);
        }
        Ok(tree)
    }

    pub fn root(&self) -> Node<'_> {
        Node { tree: self, at: self.root }
    }

    fn add(&mut self, item: Item<'t>) -> anyhow::Result<usize> {
        ensure!(self.items.len() + self.copies < MOST_VALUES, "it has over {MOST_VALUES} values");
        self.items.push(item);
        Ok(self.items.len() - 1)
    }

    /// `<<` brings in the entries of other maps, under the keys that this one lacks.
    fn add_map(&mut self, children: &[usize]) -> anyhow::Result<usize> {
        let node = |at| Node { tree: self, at };
        let pairs = children.as_chunks().0.iter().map(|[key, value]| (*key, *value));
        let (merges, mut entries): (Vec<_>, Vec<_>) =
            pairs.partition(|(key, _)| node(*key).text() == Some("<<"));
        let mut copies = self.copies;
        if !merges.is_empty() {
            let mut keys: HashSet<_> = entries.iter().map(|(key, _)| node(*key).text()).collect();
            for other in merges.iter().flat_map(|(_, value)| node(*value).one_or_many()) {
                copies += 1 + other.pairs().len();
                if copies > MOST_VALUES {
                    break;
                }
                let lacking = |(key, _): &&(usize, usize)| keys.insert(node(*key).text());
                entries.extend(other.pairs().iter().filter(lacking));
            }
        }
        self.copies = copies;
        self.add(Item::Map(entries))
    }
}

impl<'a> Node<'a> {
    pub fn exists(self) -> bool {
        self.at != NOTHING
    }

    pub fn is_map(self) -> bool {
        matches!(self.item(), Item::Map(_))
    }

    pub fn is_empty_list(self) -> bool {
        matches!(self.item(), Item::List(items) if items.is_empty())
    }

    pub fn is_true(self) -> bool {
        self.text().is_some_and(|text| text.eq_ignore_ascii_case("true"))
    }

    pub fn text(self) -> Option<&'a str> {
        match self.item() {
            Item::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Of a repeated key the last counts, as in most readers.
    pub fn get(self, key: &str) -> Self {
        let found = self.pairs().iter().rfind(|(known, _)| self.to(*known).text() == Some(key));
        self.to(found.map_or(NOTHING, |(_, value)| *value))
    }

    pub fn or(self, other: Self) -> Self {
        if self.exists() { self } else { other }
    }

    /// A map's entries in order, repeated keys included.
    pub fn entries(self) -> impl Iterator<Item = (&'a str, Self)> {
        let pairs = self.pairs().iter();
        pairs.filter_map(move |(key, value)| Some((self.to(*key).text()?, self.to(*value))))
    }

    /// A list's items. A lone value, where a list belongs, is its only item.
    pub fn one_or_many(self) -> impl Iterator<Item = Self> {
        let (items, lone) = match self.item() {
            Item::List(items) => (&items[..], None),
            _ => (&[][..], self.exists().then_some(self)),
        };
        items.iter().map(move |at| self.to(*at)).chain(lone)
    }

    /// Follows `$ref` within the document. Other files and URLs are never opened.
    pub fn resolved(mut self) -> Option<Self> {
        for _ in 0..MOST_REFERENCES {
            let Some(reference) = self.get("$ref").text() else { return Some(self) };
            let pointer = percent_decode_str(reference.strip_prefix("#/")?).decode_utf8_lossy();
            self = pointer.split('/').try_fold(self.tree.root(), |node, step| {
                let child = match node.item() {
                    Item::List(items) => node.to(*items.get(step.parse::<usize>().ok()?)?),
                    _ => node.get(&step.replace("~1", "/").replace("~0", "~")),
                };
                child.exists().then_some(child)
            })?;
        }
        None
    }

    fn pairs(self) -> &'a [(usize, usize)] {
        match self.item() {
            Item::Map(pairs) => pairs,
            _ => &[],
        }
    }

    fn item(self) -> &'a Item<'a> {
        &self.tree.items[self.at]
    }

    fn to(self, at: usize) -> Self {
        Self { at, ..self }
    }
}

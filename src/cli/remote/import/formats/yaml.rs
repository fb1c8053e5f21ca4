//! YAML, with every scalar left as the text that it is: `key: 0123` is not a number.

use std::collections::{HashMap, HashSet};

use serde_json::Value;
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

use super::tree::{Body, Node, REPEATED, repeats_a_name};
use crate::cli::remote::import::row::Mistake;

const DEEPEST: usize = 128;
/// What anchors and aliases may copy in all, in bytes.
const MOST_COPIED: usize = 512 << 20;

/// A list or object whose end is still to come.
struct Open {
    line: usize,
    anchor: usize,
    is_object: bool,
    /// For an object, names and values in turn.
    children: Vec<Node>,
}

pub(super) fn read(text: &str) -> Result<Vec<Node>, Mistake> {
    let (mut documents, mut stack) = (Vec::new(), Vec::<Open>::new());
    let (mut anchors, mut copied) = (HashMap::<usize, Node>::new(), 0);
    for event in Parser::new_from_str(text) {
        // The parser's own message may quote a secret.
        let (event, span) = event.map_err(|error| {
            let place = error.marker();
            Mistake::new(place.line(), format!("not YAML (see column {})", place.col() + 1))
        })?;
        let line = span.start.line();
        let mut copy = |node: &Node, depth| {
            copied += weight(node, depth).unwrap_or(MOST_COPIED);
            let vast = || Mistake::new(line, "its aliases expand to too much");
            (copied < MOST_COPIED).then(|| node.clone()).ok_or_else(vast)
        };
        let is_object = matches!(event, Event::MappingStart { .. });
        let (node, anchor) = match event {
            Event::MappingStart { anchor_id, .. } | Event::SequenceStart { anchor_id, .. } => {
                if stack.len() == DEEPEST {
                    return Err(Mistake::new(line, "it is nested too deeply"));
                }
                stack.push(Open { line, anchor: anchor_id, is_object, children: Vec::new() });
                continue;
            }
            Event::MappingEnd { .. } | Event::SequenceEnd { .. } => {
                let Some(open) = stack.pop() else { continue };
                let anchor = open.anchor;
                (open.close()?, anchor)
            }
            // Such as `!Ref` or `!vault`: what follows is a name for the value, and not the value.
            Event::Scalar { tag: Some(tag), .. }
                if tag.is_custom() || tag.is_yaml_core_schema_tag("binary") =>
            {
                return Err(Mistake::new(line, "a value has a tag (!) that keygate cannot expand"));
            }
            Event::Scalar { value, style, anchor_id, .. } => {
                let is_null = matches!(style, ScalarStyle::Plain { .. })
                    && matches!(&*value, "" | "~" | "Null");
                let value = if is_null { Value::Null } else { value.into() };
                (Node { line, body: Body::Scalar(value) }, anchor_id)
            }
            Event::Alias { anchor_id, .. } => {
                let circular = || Mistake::new(line, "an alias stands inside its own anchor");
                (copy(anchors.get(&anchor_id).ok_or_else(circular)?, stack.len())?, 0)
            }
            _ => continue,
        };
        if anchor != 0 {
            anchors.insert(anchor, copy(&node, 0)?);
        }
        stack.last_mut().map_or(&mut documents, |open| &mut open.children).push(node);
    }
    Ok(documents)
}

impl Open {
    fn close(self) -> Result<Node, Mistake> {
        let Self { line, is_object, children, .. } = self;
        if !is_object {
            return Ok(Node { line, body: Body::List(children) });
        }
        let (mut fields, mut merged, mut children) = (Vec::new(), Vec::new(), children.into_iter());
        while let (Some(name), Some(value)) = (children.next(), children.next()) {
            // `{{ name }}` reads as an object whose one name is an object.
            if !name.is_scalar() {
                return Ok(Node { line, body: Body::Scalar("{{ template }}".into()) });
            }
            match name.text().unwrap_or_default() {
                name if name == "<<" => merged.push(value),
                name => fields.push((name, value)),
            }
        }
        if repeats_a_name(&fields) {
            return Err(Mistake::new(line, REPEATED));
        }
        if !merged.is_empty() {
            let mut names: HashSet<_> = fields.iter().map(|(name, _)| name.clone()).collect();
            let more = merged.iter().flat_map(Node::items).flat_map(Node::fields);
            fields.extend(more.filter(|(name, _)| names.insert(name.clone())).cloned());
        }
        Ok(Node { line, body: Body::Object(fields) })
    }
}

/// The bytes that a copy takes. None if, placed at this depth, it would reach too deep.
fn weight(node: &Node, depth: usize) -> Option<usize> {
    let below = |child| weight(child, depth + 1).filter(|_| depth < DEEPEST);
    let inside: Option<usize> = match &node.body {
        Body::Scalar(value) => Some(value.as_str().map_or(0, str::len)),
        Body::List(items) => items.iter().map(below).sum(),
        Body::Object(fields) => {
            fields.iter().map(|(name, child)| Some(name.len() + below(child)?)).sum()
        }
    };
    Some(size_of::<Node>() + inside?)
}

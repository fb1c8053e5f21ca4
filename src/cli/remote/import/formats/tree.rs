//! A JSON or YAML document that remembers its lines.

use std::collections::HashSet;

use serde_json::Value;

use crate::cli::remote::import::row::{is_blank, text_of};

#[derive(Clone)]
pub struct Node {
    pub line: usize,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Scalar(Value),
    List(Vec<Node>),
    Object(Vec<(String, Node)>),
}

static ABSENT: Node = Node { line: 0, body: Body::Scalar(Value::Null) };

pub(super) const REPEATED: &str = "an object has the same field twice";

/// Readers differ in which of the two they believe.
pub(super) fn repeats_a_name(fields: &[(String, Node)]) -> bool {
    let mut seen = HashSet::new();
    !fields.iter().all(|(name, _)| seen.insert(name))
}

impl Node {
    pub fn fields(&self) -> &[(String, Node)] {
        if let Body::Object(fields) = &self.body { fields } else { &[] }
    }

    /// A list's items. Anything else counts as a list of itself, and null as an empty one.
    pub fn items(&self) -> &[Node] {
        match &self.body {
            Body::List(items) => items,
            _ if self.is_empty() => &[],
            _ => std::slice::from_ref(self),
        }
    }

    /// Null if it is absent.
    pub fn get(&self, name: &str) -> &Node {
        self.fields().iter().find(|(field, _)| field == name).map_or(&ABSENT, |(_, node)| node)
    }

    pub fn has(&self, name: &str) -> bool {
        self.fields().iter().any(|(field, _)| field == name)
    }

    pub fn text(&self) -> Option<String> {
        match &self.body {
            Body::Scalar(value) if !is_blank(value) => Some(text_of(value)),
            _ => None,
        }
    }

    pub fn is_scalar(&self) -> bool {
        matches!(self.body, Body::Scalar(_))
    }

    pub fn is_empty(&self) -> bool {
        match &self.body {
            Body::Scalar(value) => is_blank(value),
            Body::List(items) => items.is_empty(),
            Body::Object(fields) => fields.is_empty(),
        }
    }

    pub fn to_value(&self) -> Value {
        match &self.body {
            Body::Scalar(value) => value.clone(),
            Body::List(items) => items.iter().map(Self::to_value).collect(),
            Body::Object(_) => Value::Object(self.cells().into_iter().collect()),
        }
    }

    pub fn cells(&self) -> Vec<(String, Value)> {
        self.fields().iter().map(|(name, node)| (name.clone(), node.to_value())).collect()
    }
}

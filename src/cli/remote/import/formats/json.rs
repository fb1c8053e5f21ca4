//! JSON: one document, or several in a row, as JSON Lines and appended pages are.

use std::cell::Cell;
use std::fmt;
use std::io::{self, Read};

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::tree::{Body, Node, REPEATED, repeats_a_name};
use crate::cli::remote::import::row::Mistake;

/// Beyond this a float has lost digits.
const EXACT: f64 = (1u64 << 53) as f64;

pub(super) fn read(text: &str) -> Result<Vec<Node>, Vec<Mistake>> {
    let text = &strict(text);
    documents(text, 1).map_err(|mistake| {
        // In JSON Lines a line that is cut short would be blamed on the next one.
        let mut lines = (1..).zip(text.lines()).filter(|(_, text)| !text.trim().is_empty());
        let is_lines = lines.next().is_some_and(|(line, text)| documents(text, line).is_ok());
        let each =
            lines.filter(|_| is_lines).filter_map(|(line, text)| documents(text, line).err());
        Some(Vec::from_iter(each)).filter(|all| !all.is_empty()).unwrap_or_else(|| vec![mistake])
    })
}

/// Blanks out what people add when they edit JSON: `//` comments, and a comma after the last item.
fn strict(text: &str) -> String {
    let (mut kept, mut comma) = (String::with_capacity(text.len()), None);
    let (mut chars, mut is_quoted) = (text.chars().peekable(), false);
    while let Some(c) = chars.next() {
        match c {
            '\\' if is_quoted => {
                kept.extend([c].into_iter().chain(chars.next()));
                continue;
            }
            '"' => (is_quoted, comma) = (!is_quoted, None),
            _ if is_quoted || c.is_whitespace() => {}
            '/' if chars.peek() == Some(&'/') => {
                while chars.next_if(|c| *c != '\n').is_some() {}
                continue;
            }
            ',' => comma = Some(kept.len()),
            _ => {
                if let (Some(at), ']' | '}') = (comma.take(), c) {
                    kept.replace_range(at..=at, " ");
                }
            }
        }
        kept.push(c);
    }
    kept
}

fn documents(text: &str, first_line: usize) -> Result<Vec<Node>, Mistake> {
    let line = Cell::new(first_line);
    let mut parser = serde_json::Deserializer::from_reader(Counter(text.as_bytes(), &line));
    let mut documents = Vec::new();
    while parser.end().is_err() {
        // The parser's own message may quote the line, and with it a secret.
        documents.push(AtLine(&line).deserialize(&mut parser).map_err(|error| {
            let message = match error.classify() {
                serde_json::error::Category::Data => REPEATED.to_owned(),
                serde_json::error::Category::Eof => {
                    "not one whole JSON object: it is cut short".into()
                }
                _ => format!("not one whole JSON object (see column {})", error.column()),
            };
            Mistake::new(first_line + error.line().saturating_sub(1), message)
        })?);
    }
    Ok(documents)
}

/// Counts lines as the parser takes them, which it does a byte at a time.
struct Counter<'a>(&'a [u8], &'a Cell<usize>);

impl Read for Counter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let ([byte, rest @ ..], [place, ..]) = (self.0, buffer) else { return Ok(0) };
        (*place, self.0) = (*byte, rest);
        if *byte == b'\n' {
            self.1.set(self.1.get() + 1);
        }
        Ok(1)
    }
}

#[derive(Clone, Copy)]
struct AtLine<'a>(&'a Cell<usize>);

impl AtLine<'_> {
    fn scalar<E>(self, value: impl Into<Value>) -> Result<Node, E> {
        Ok(Node { line: self.0.get(), body: Body::Scalar(value.into()) })
    }
}

impl<'de> DeserializeSeed<'de> for AtLine<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Node, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for AtLine<'_> {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        self.scalar(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        self.scalar(value)
    }

    /// A rounded number is written as a spreadsheet would, so that it is never taken for a secret.
    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        match value.abs() < EXACT {
            true => self.scalar(value),
            false => self.scalar(format!("{value:E}").replace('E', "E+")),
        }
    }

    fn visit_str<E>(self, value: &str) -> Result<Node, E> {
        self.scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let (line, mut items) = (self.0.get(), Vec::new());
        while let Some(item) = list.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Node { line, body: Body::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Node, A::Error> {
        let (line, mut fields) = (self.0.get(), Vec::new());
        while let Some(name) = object.next_key()? {
            fields.push((name, object.next_value_seed(self)?));
        }
        if repeats_a_name(&fields) {
            return Err(de::Error::custom(REPEATED));
        }
        Ok(Node { line, body: Body::Object(fields) })
    }
}

//! A route's path, such as `/v1/orders/{id}.json` or `/files/{*rest}`.

use std::borrow::Cow;
use std::str::FromStr;

use super::template::Template;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Part {
    Literal(String),
    Template(Template),
    Parameter,
    Rest,
}

/// Where a parameter is in a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    pub segment: usize,
    /// Among that segment's parameters.
    pub(super) place: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub text: String,
    pub(super) parts: Vec<Part>,
    pub(super) parameters: Vec<(String, Slot)>,
}

impl Pattern {
    pub fn position(&self, name: &str) -> Option<Slot> {
        self.parameters.iter().find(|(known, _)| known == name).map(|(_, slot)| *slot)
    }

    /// Whether some path matches both, and neither is the more specific.
    pub fn is_same_shape(&self, other: &Self) -> bool {
        let same = |pair: (&Part, &Part)| match pair {
            (Part::Template(one), Part::Template(other)) => one.ties_with(other),
            (one, other) => one == other,
        };
        self.parts.len() == other.parts.len() && self.parts.iter().zip(&other.parts).all(same)
    }

    /// What a parameter holds in segments that match. `None` if servers could differ on it.
    pub(super) fn value<'s>(
        &self,
        slot: Slot,
        segments: &'s [Cow<'_, [u8]>],
    ) -> Option<Cow<'s, [u8]>> {
        let rest = segments.get(slot.segment..)?;
        Some(match self.parts.get(slot.segment)? {
            Part::Rest => rest.join(&b'/').into(),
            Part::Template(template) => template.value(rest.first()?, slot.place)?.into(),
            _ => Cow::Borrowed(rest.first()?),
        })
    }
}

const PARAMETERS: &str = "a parameter is written `{name}`, or as the whole last segment `{*rest}`";

impl Part {
    /// With the names of its parameters.
    fn parse(segment: &str) -> Result<(Self, Vec<&str>), &'static str> {
        if let Some(name) = segment.strip_prefix("{*").and_then(|rest| rest.strip_suffix('}')) {
            return Ok((Self::Rest, vec![parameter_name(name)?]));
        }
        if segment.starts_with(':') || segment.contains('*') {
            return Err(PARAMETERS);
        }
        let mut pieces = segment.split('{');
        let prefix = literal(pieces.next().unwrap_or_default())?;
        let (mut names, mut between) = (Vec::new(), Vec::new());
        for piece in pieces {
            let (name, text) = piece.split_once('}').ok_or(PARAMETERS)?;
            names.push(parameter_name(name)?);
            between.push(literal(text)?);
        }
        let part = match between.pop() {
            None if matches!(&*prefix, "" | "." | "..") => {
                return Err("a segment cannot be empty, `.` or `..`");
            }
            None => Self::Literal(prefix),
            Some(_) if between.iter().any(String::is_empty) => {
                return Err("two parameters need some text between them");
            }
            Some(suffix) if prefix.is_empty() && between.is_empty() && suffix.is_empty() => {
                Self::Parameter
            }
            Some(suffix) => Self::Template(Template { prefix, between, suffix }),
        };
        Ok((part, names))
    }
}

fn literal(text: &str) -> Result<String, &'static str> {
    let literal = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
    match literal.contains(['?', '#', '\\', '/', ';']) {
        _ if text.contains('}') => Err(PARAMETERS),
        true => Err("a segment cannot hold any of `?#\\;`"),
        false => Ok(literal.into_owned()),
    }
}

fn parameter_name(name: &str) -> Result<&str, &'static str> {
    match !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c)) {
        true => Ok(name),
        false => Err("a parameter's name is made of letters, digits and `_-.`"),
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = text.strip_prefix('/').ok_or("a path starts with `/`")?;
        let mut pattern = Self { text: text.to_owned(), parts: Vec::new(), parameters: Vec::new() };
        for (segment, text) in rest.split_terminator('/').enumerate() {
            if pattern.parts.last() == Some(&Part::Rest) {
                return Err("`{*rest}` can only be the last segment");
            }
            let (part, names) = Part::parse(text)?;
            pattern.parts.push(part);
            for (place, name) in names.into_iter().enumerate() {
                if pattern.position(name).is_some() {
                    return Err("two parameters have the same name");
                }
                pattern.parameters.push((name.to_owned(), Slot { segment, place }));
            }
        }
        Ok(pattern)
    }
}

//! A TOML file's settings, each with its line, and adding an included file's to them.

use std::collections::btree_map::Entry;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::sources::Mistakes;
use super::values::{Item, Items, Place, Value};
use crate::keys::Digest;
use crate::text::read_file;
use crate::text::{decode, line_of, quote};

/// What describes an API. None of these holds a path or a secret, and a reload can change all.
const INCLUDABLE: [&str; 5] = ["auth", "rate_limits", "routes", "scopes", "tenancy"];

pub(super) struct File {
    pub items: Items,
    pub digest: Digest,
    /// It has not even a comment.
    pub is_blank: bool,
}

pub(super) fn read(path: &Path, file: usize) -> Result<File, Mistakes> {
    let name = path.display().to_string();
    let bytes = read_file(path).map_err(|error| Mistakes(vec![error]))?;
    let text = decode(&bytes)
        .map_err(|error| Mistakes(vec![format!("{name}:{}: {error}", error.line)]))?;
    Ok(File {
        items: parse(&name, file, &text)?,
        digest: Digest::of(&bytes),
        is_blank: text.trim().is_empty(),
    })
}

pub(super) fn parse(name: &str, file: usize, text: &str) -> Result<Items, Mistakes> {
    let (table, errors) = DeTable::parse_recoverable(text);
    // Only the message: the error's own rendering quotes the line, which may hold a secret.
    let mut faults: Vec<_> = errors
        .iter()
        .map(|error| (line_of(text, error.span().map_or(0, |span| span.start)), error.message()))
        .collect();
    faults.sort_by_key(|(line, _)| *line);
    faults.dedup_by_key(|(line, _)| *line);
    if !faults.is_empty() {
        let show = |(line, message)| format!("{name}:{line}: not valid TOML: {message}");
        return Err(Mistakes(faults.into_iter().map(show).collect()));
    }
    let line_ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    let place = |offset| Place { file, line: 1 + line_ends.partition_point(|end| *end < offset) };
    Ok(convert_table(table.get_ref(), &place))
}

fn convert_table(table: &DeTable<'_>, place: &impl Fn(usize) -> Place) -> Items {
    let item =
        |(name, value): (&toml::Spanned<toml::de::DeString<'_>>, &toml::Spanned<DeValue<'_>>)| {
            (name.get_ref().to_string(), convert(value.get_ref(), name.span().start, place))
        };
    table.iter().map(item).collect()
}

fn convert(value: &DeValue<'_>, offset: usize, place: &impl Fn(usize) -> Place) -> Item {
    let value = match value {
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Boolean(flag) => Value::Boolean(*flag),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).map_or(Value::Other, Value::Whole)
        }
        DeValue::Array(list) => Value::List(
            list.iter().map(|item| convert(item.get_ref(), item.span().start, place)).collect(),
        ),
        DeValue::Table(table) => Value::Table(convert_table(table, place)),
        DeValue::Float(_) | DeValue::Datetime(_) => Value::Other,
    };
    Item { place: place(offset), value }
}

/// Gives what could not be added, and why.
pub(super) fn merge(main: &mut Items, mut included: Items) -> Vec<(Place, String)> {
    let mut faults = Vec::new();
    for (name, item) in included.extract_if(.., |name, _| !INCLUDABLE.contains(&name.as_str())) {
        let allowed = INCLUDABLE.join(", ");
        faults.push((
            item.place,
            format!("{} cannot be in an included file; only these can: {allowed}", quote(&name)),
        ));
    }
    join(main, included, &mut faults);
    faults
}

/// Tables are joined, and so are lists.
fn join(main: &mut Items, included: Items, faults: &mut Vec<(Place, String)>) {
    for (name, item) in included {
        match main.entry(name) {
            Entry::Vacant(entry) => drop(entry.insert(item)),
            Entry::Occupied(mut entry) => match (&mut entry.get_mut().value, item.value) {
                (Value::Table(ours), Value::Table(theirs)) => join(ours, theirs, faults),
                (Value::List(ours), Value::List(theirs)) => ours.extend(theirs),
                _ => faults.push((
                    item.place,
                    format!("{} is also set in another file", quote(entry.key())),
                )),
            },
        }
    }
}

//! Valid names for keys and ids for tenants. The same file always gives the same ones.

use std::collections::{HashMap, HashSet};

use super::row::Row;
use crate::keys::{Digest, TenantId, Time};

const SHORTEST: usize = 3;
const LONGEST: usize = 60;
const LONGEST_TENANT_NAME: usize = 200;
const NAMELESS: &str = "Imported key";

/// The names that one tenant's rows have.
#[derive(Default)]
pub(super) struct Names {
    taken: HashSet<String>,
    /// The last number that was put after each name.
    numbers: HashMap<String, u64>,
}

impl Names {
    /// Gives each row a valid name of its own. Names that are fine as they are come first.
    pub fn mend(rows: &mut [&mut Row]) -> Self {
        let (mut names, now) = (Self::default(), Time::now());
        let mut later = Vec::new();
        for row in rows {
            let name = valid(row);
            let is_dead = row.is_revoked()
                || row
                    .text("expires_at")
                    .and_then(|time| time.parse().ok())
                    .is_some_and(|time: Time| time <= now);
            let is_given = row.given_name.as_ref() == Some(&name);
            row.fields.insert("name".to_owned(), name.clone().into());
            // A name need only be unique among keys that can work.
            if !(is_given && (is_dead || names.taken.insert(name))) {
                later.push(row);
            }
        }
        for row in later {
            if !names.taken.insert(valid(row)) {
                names.renumber(row, 1);
            }
        }
        names
    }

    /// Moves a row on to a number that no other row has, at least `step` past the last one.
    pub fn renumber(&mut self, row: &mut Row, step: u64) {
        let base = valid(row);
        let number = self.numbers.entry(base.clone()).or_insert(1);
        *number += step;
        loop {
            let suffix = format!(" ({number})");
            let name = cut(&base, LONGEST - suffix.len()) + &suffix;
            if self.taken.insert(name.clone()) {
                row.fields.insert("name".to_owned(), name.into());
                return;
            }
            *number += 1;
        }
    }
}

fn valid(row: &Row) -> String {
    match cut(row.given_name.as_deref().unwrap_or_default(), LONGEST) {
        name if name.is_empty() => NAMELESS.to_owned(),
        name if name.chars().count() < SHORTEST => name + " key",
        name => name,
    }
}

/// One line of at most so many characters.
fn cut(text: &str, most: usize) -> String {
    let parts = text.split(char::is_control).filter(|part| !part.is_empty());
    let line = parts.collect::<Vec<_>>().join(" ");
    line.trim().chars().take(most).collect::<String>().trim_end().to_owned()
}

pub(super) fn tenant_name(name: &str) -> Option<String> {
    Some(cut(name, LONGEST_TENANT_NAME)).filter(|name| !name.is_empty())
}

/// A mended id ends in a digest of the name, so that `a b` and `a/b` never share a tenant.
pub(super) fn tenant_id(name: &str) -> String {
    if name.parse::<TenantId>().is_ok() {
        return name.to_owned();
    }
    let words = name.split(|c: char| !c.is_ascii_alphanumeric() && !"_.:".contains(c));
    let words = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    let stem = if words.is_empty() { "tenant".to_owned() } else { cut(&words, 48) };
    format!("{stem}-{}", cut(&Digest::of(name.as_bytes()).to_string(), 12))
}

//! Where an API's clients put their key, and what it calls a tenant.

use std::collections::BTreeMap;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, TRANSFER_ENCODING};

use super::reader::Table;
use super::values::parsed;
use crate::policy::{Field, KeySources, Names, Source};
use crate::text::quote;

/// `None` if the table names none.
pub(super) fn key_sources(table: &Table<'_>) -> Option<KeySources> {
    let source = |text: &str| match text.parse()? {
        Source::Header(name, _)
            if [CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, TRANSFER_ENCODING]
                .contains(&name) =>
        {
            Err("that header has a meaning of its own in HTTP")
        }
        source => Ok(source),
    };
    table.refuse_empty("sources", "leave it out for the default");
    let mut sources = Vec::new();
    for source in table.list("sources", parsed(source))? {
        if !sources.contains(&source) {
            sources.push(source);
        }
    }
    Some(KeySources::new(sources))
}

pub(super) fn tenancy_names(table: &Table<'_>) -> Names {
    let name = |name: &str| {
        let is_valid = (1..=64).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        is_valid.then(|| name.to_owned()).ok_or("expected 1 to 64 letters, digits, `_` or `-`")
    };
    let mut meanings = BTreeMap::from(Field::ALL.map(|field| (field.name().to_owned(), field)));
    Names::new(|field| {
        let names = table.list(field.name(), parsed(name)).unwrap_or_default();
        for name in &names {
            let meaning = *meanings.entry(name.to_ascii_lowercase()).or_insert(field);
            if meaning != field {
                table.complain_of(
                    field.name(),
                    &format!("{} is a name of {} already", quote(name), meaning.name()),
                );
            }
        }
        names
    })
}

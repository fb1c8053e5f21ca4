//! The scopes that keys can have, the presets that bundle them, and where ownership is confirmed.

use std::collections::BTreeMap;

use super::reader::Table;
use super::values::{Parsed, Value, parsed, text};
use crate::keys::{Catalog, Preset};
use crate::text::quote;

/// `default` applies if the table has no catalogue, and `base` whatever it has.
pub(super) fn read(table: &Table<'_>, default: &[String], base: Catalog) -> Catalog {
    let Catalog { mut grantable, mut presets, .. } = base;
    for scope in table.list("catalog", scope_name).unwrap_or_else(|| default.to_vec()) {
        if !Catalog::is_admin_scope(&scope) && !grantable.contains(&scope) {
            grantable.push(scope);
        }
    }
    if grantable.len() > Catalog::MOST {
        table.complain_of("catalog", &format!("expected at most {} scopes", Catalog::MOST));
    }
    let is_grantable = |name: &str| match grantable.iter().find(|known| *known == name) {
        Some(known) => Ok(known.clone()),
        None if Catalog::is_admin_scope(name) => Err(format!("only the admin preset gives {name}")),
        None => Err(not_in_catalog(name)),
    };
    let own = table.table("presets");
    for name in own.names() {
        let is_valid = (1..=64).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if !is_valid {
            own.complain_of(name, "a preset's name is 1 to 64 letters, digits, `_` or `-`");
        } else if Preset::named(name) == Some(Preset::Admin) {
            own.complain_of(name, "this preset always has every scope");
        }
        own.refuse_empty(name, "list its scopes");
        let listed = own.list(name, parsed(is_grantable)).unwrap_or_default();
        let scopes = grantable.iter().filter(|scope| listed.contains(scope)).cloned().collect();
        presets.insert(name.to_owned(), scopes);
    }
    let publishable = table.list("publishable", parsed(is_grantable)).unwrap_or_default();
    Catalog { grantable, publishable, presets }
}

/// Scopes travel in a header, separated by spaces.
fn scope_name(value: &Value) -> Parsed<String> {
    let name = text(value)?;
    let is_valid =
        (1..=128).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic());
    if is_valid {
        Ok(name)
    } else {
        Err("expected 1 to 128 ASCII characters, with no spaces".into())
    }
}

pub(super) fn not_in_catalog(name: &str) -> String {
    format!("{} is not in scopes.catalog", quote(name))
}

pub(super) fn ownership(table: &Table<'_>, catalog: &Catalog) -> BTreeMap<String, Vec<String>> {
    let entry = |scope: &str| {
        table.refuse_empty(scope, "leave it out to save ids unconfirmed");
        let paths = table.list(scope, |value| match text(value)? {
            _ if !catalog.contains(scope) => Err(not_in_catalog(scope)),
            path if path.starts_with('/') && path.contains("{id}") => Ok(path),
            _ => {
                Err("expected an upstream path that holds {id}, such as \"/v1/orders/{id}\"".into())
            }
        });
        Some((scope.to_owned(), paths.filter(|paths| !paths.is_empty())?))
    };
    table.names().into_iter().filter_map(entry).collect()
}

//! `keygate routes --from-openapi`: a first route table, from an API's own description.
//!
//! A route never asks less than its operation does. The rare path that no route can match is left
//! out, and listed.

mod access;
mod document;
mod input;
mod scopes;
mod security;
mod servers;
mod table;
mod template;
mod tree;

use anyhow::{Context, ensure};

use self::document::{Document, Operation};
pub(super) use self::input::Input;
use self::security::Security;
use self::table::{Demand, Table};
use self::template::Template;
use self::tree::Tree;
use crate::cli::terminal::{print, remark};

pub(super) fn draft(input: &Input) -> anyhow::Result<()> {
    let from_bytes = |bytes: Vec<u8>| {
        let text = tree::legible(&bytes);
        draft_from(&Document::new(Tree::parse(&text)?.root())?)
    };
    input.read().and_then(from_bytes).with_context(|| input.to_string())
}

fn draft_from(document: &Document<'_>) -> anyhow::Result<()> {
    let (operations, unread) = document.operations();
    let (mut placed, mut templates, mut unplaced) = (Vec::new(), Vec::new(), Vec::new());
    for operation in &operations {
        match Template::parse(&operation.full_path(), &operation.spanning) {
            Ok(template) => {
                placed.push(operation);
                templates.push(template);
            }
            Err(reason) if !operation.is_implied => unplaced.push((operation, reason)),
            Err(_) => {}
        }
    }

    let mut notes = Vec::new();
    let security = Security::new(document.schemes());
    let accesses = scopes::assign(&placed, &mut notes);
    let sources = security.sources(&placed, &mut notes);
    let table = Table::new(placed.iter().zip(templates).zip(accesses).map(
        |((operation, template), access)| {
            let keeps_authorization = security.keeps_authorization(operation);
            let demand = Demand { access, streams: operation.streams, keeps_authorization };
            (operation.method.clone(), template, demand)
        },
    ));

    for path in &unread {
        remark(&format!("not placed: {path}: its $ref leads nowhere in this file; bundle it"));
    }
    for (operation, reason) in &unplaced {
        remark(&format!("not placed: {operation}: {reason}"));
        if let Some(path) = table.catching(operation.method.as_deref(), &operation.full_path()) {
            remark(&format!("  beware: its requests match the route for {path}"));
        }
    }
    // A file with no routes would leave the built-in table in force.
    ensure!(!placed.is_empty(), "no operation could be placed");
    print(&table.to_toml(&sources))?;

    notes.extend(placed.iter().copied().filter_map(unread_note));
    notes.iter().chain(&table.notes()).for_each(|note| remark(&format!("note: {note}")));
    let placed = placed.iter().filter(|operation| !operation.is_implied).count();
    remark(&format!("{placed} placed, {} not placed", unplaced.len() + unread.len()));
    Ok(())
}

fn unread_note(operation: &Operation<'_>) -> Option<String> {
    operation.is_unread.then(|| {
        format!("{operation}: its $ref leads nowhere in this file, so its scope is from its path")
    })
}

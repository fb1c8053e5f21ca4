//! Kong: decK's dump, the declarative file, and pages of the Admin API.

mod entities;
mod pages;
mod plugins;

use std::collections::{BTreeMap, HashMap};
use std::time::{SystemTime, UNIX_EPOCH};

use self::entities::{Consumer, Workspace};
use super::limits::whole;
use crate::cli::remote::import::columns::shown;
use crate::cli::remote::import::formats::tree::Node;
use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::row::{Notes, Record};
use crate::keys::Time;

/// An empty name leaves out what is only Kong's bookkeeping.
pub(super) const RENAMES: &[(&str, &str)] = &[
    ("username", "metadata.consumer"),
    ("customid", "metadata.custom_id"),
    ("consumer", ""),
    ("consumerid", ""),
    ("wsid", ""),
    ("updatedat", ""),
    ("comment", ""),
];
/// A consumer's fields that are read elsewhere, or say nothing about its keys.
const OF_CONSUMERS: [&str; 15] = [
    "id",
    "username",
    "username_lower",
    "custom_id",
    "type",
    "tags",
    "created_at",
    "updated_at",
    "ws_id",
    "_comment",
    "keyauth_credentials",
    "plugins",
    "acls",
    "groups",
    "consumer_groups",
];
/// Kong takes no longer `ttl`. A larger number is the moment itself, as its database exports it.
const LONGEST_TTL: u64 = 100_000_000;

pub fn wrote(documents: &[Node]) -> bool {
    documents.iter().flat_map(Node::items).any(|document| {
        ["_format_version", "keyauth_credentials"].iter().any(|name| document.has(name))
            || document.get("consumers").items().iter().any(|one| one.has("keyauth_credentials"))
            || entities::page(document).iter().any(entities::is_credential)
    })
}

/// One for each key-auth credential.
pub fn records(documents: &[Node], import: &Import, notes: &mut Notes) -> Vec<Record> {
    let mut by_workspace = BTreeMap::<String, Vec<&Node>>::new();
    for document in documents.iter().flat_map(Node::items) {
        let name = document.get("_workspace").text().unwrap_or_else(|| "default".to_owned());
        by_workspace.entry(name).or_default().push(document);
    }
    let workspaces: Vec<_> =
        by_workspace.iter().map(|(name, documents)| (name, Workspace::of(documents))).collect();
    let mut namesakes = HashMap::<&str, usize>::new();
    for consumer in workspaces.iter().flat_map(|(_, workspace)| &workspace.consumers) {
        *namesakes.entry(&consumer.name).or_default() += 1;
    }

    let (mut records, saved) = (Vec::new(), saved_at(import));
    for (name, workspace) in &workspaces {
        let gap = pages::gap(&by_workspace[*name], workspace, import, notes);
        plugins::note_general(workspace, import, notes);
        for consumer in &workspace.consumers {
            let mut shared = describe(consumer, notes);
            plugins::apply(&mut shared, consumer, workspace, import, notes);
            // Consumers of one name in two workspaces are two customers.
            let owner = match namesakes.get(&*consumer.name) {
                _ if consumer.name.is_empty() => None,
                Some(2..) => Some(format!("{name}.{}", consumer.name)),
                _ => Some(consumer.name.clone()),
            };
            for credential in &consumer.credentials {
                let cells = [credential.cells(), shared.cells.clone()].concat();
                let (owner, refusal) = (owner.clone(), shared.refusal.clone().or(gap.clone()));
                let mut record = Record { line: credential.line, cells, owner, refusal };
                expiry(&mut record, saved, import, notes);
                records.push(record);
            }
        }
    }
    records.sort_by_key(|record| record.line);
    records
}

/// What all of a consumer's keys have in common.
fn describe(consumer: &Consumer<'_>, notes: &mut Notes) -> Record {
    let mut record = Record::default();
    record.add("name", &*consumer.name);
    if consumer.name.contains("{{") {
        record.refuse("its consumer's name is a template: expand it with deck file render --populate-env-vars");
    }
    for (name, node) in consumer.entries.iter().flat_map(|entry| entry.fields()) {
        match &**name {
            "username" | "custom_id" => record.add(name, node.to_value()),
            "tags" => record.add("metadata.consumer_tags", node.to_value()),
            name if node.is_empty() || OF_CONSUMERS.contains(&name) => {}
            name if name.ends_with("_credentials") || name == "jwt_secrets" => {
                notes.add(&format!("{} are left out: only key-auth keys come in", shown(name)));
            }
            name => record.add(&format!("consumer.{name}"), node.to_value()),
        }
    }
    if !consumer.acls.is_empty() || !consumer.groups.is_empty() {
        notes.add("acls and consumer groups are kept as metadata, and give no scopes");
    }
    record.add("metadata.acls", consumer.acls.clone());
    record.add("metadata.groups", consumer.groups.clone());
    record
}

/// Kong exports the seconds that were left at that moment. Zero is for ever.
fn expiry(record: &mut Record, saved: Time, import: &Import, notes: &mut Notes) {
    let ttl = record.take("ttl");
    match whole(&ttl) {
        _ if ttl.is_null() || import.ignores("ttl") => {}
        Some(0) => {}
        Some(seconds @ ..=LONGEST_TTL) => {
            notes.add(&format!("a ttl counts from {saved}, when the file was saved"));
            record.add("expires_at", saved.plus(seconds).to_string());
        }
        Some(moment) => record.add("expires_at", moment),
        None => record.refuse("its ttl is not a number of seconds"),
    }
}

fn saved_at(import: &Import) -> Time {
    let modified = std::fs::metadata(&import.file).and_then(|file| file.modified());
    let since = modified.unwrap_or_else(|_| SystemTime::now()).duration_since(UNIX_EPOCH);
    Time(since.unwrap_or_default().as_secs()).min(Time::now())
}

//! Each operation's scopes: those that the document names, or else one for its group, all within
//! the catalogue's size.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::access::{Access, Together};
use super::document::Operation;
use super::tree::Node;
use crate::keys::Catalog;

/// What is left of the catalogue beside the two scopes of `protect_all`.
const ROOM: usize = Catalog::MOST - 2;
/// Of 128 in a scope's name, leaving room for a prefix and an ending.
const LONGEST_STEM: usize = 112;
/// Segments that say nothing of what is below them. Versions do not either.
const FILLERS: [&str; 4] = ["api", "apis", "rest", "latest"];

/// One for each operation, in order.
pub(super) fn assign(operations: &[&Operation<'_>], notes: &mut Vec<String>) -> Vec<Access> {
    let stated = with_valid_names(operations.iter().copied().map(stated).collect(), notes);
    let with_groups = |shorten: fn(&str) -> &str| -> Vec<_> {
        let derived = |operation| Access::scope(scope_for(shorten(&group(operation)), operation));
        let pairs = operations.iter().zip(&stated);
        pairs.map(|(it, stated)| stated.clone().unwrap_or_else(|| derived(it))).collect()
    };

    let accesses = with_groups(|group| group);
    let wanted = uses(&accesses).len();
    if wanted <= ROOM {
        return accesses;
    }
    let overflow = format!("{wanted} scopes do not fit the {ROOM} that a draft may have");
    let shortened = with_groups(|group| group.split(['-', '_']).next().unwrap_or(group));
    if uses(&shortened).len() <= ROOM {
        notes.push(format!("{overflow}, so groups that start with the same word share theirs"));
        return shortened;
    }
    let (folded, shared) = fold(operations, &accesses);
    notes.push(format!("{overflow}, so the least used became {shared}:read and {shared}:write"));
    folded
}

/// `None` where the document names no scope. Silence means "open" to OpenAPI, and `{}` an optional
/// key, but either is as often an oversight.
fn stated(operation: &Operation<'_>) -> Option<Access> {
    if operation.security.is_empty_list() {
        return Some(Access::public());
    }
    let alternatives = operation.security.one_or_many().map(|schemes| {
        let scopes = schemes.entries().flat_map(|(_, scopes)| scopes.one_or_many());
        let scopes = scopes.filter_map(Node::text).filter(|scope| !scope.trim().is_empty());
        Together::from_iter(scopes.map(str::to_owned))
    });
    Access::any_of(alternatives.filter(|together| !together.is_empty()))
}

/// Two of the document's scopes never get the same name.
fn with_valid_names(stated: Vec<Option<Access>>, notes: &mut Vec<String>) -> Vec<Option<Access>> {
    let names: BTreeSet<_> = stated.iter().flatten().flat_map(Access::scopes).cloned().collect();
    let (mut taken, mut renamed) = (names.clone(), BTreeMap::new());
    for name in &names {
        let stem = valid_name(name);
        if stem != *name {
            let new = unused(&stem, |new| taken.contains(new));
            notes.push(format!("the scope {name:?} cannot keep its name, and is now {new}"));
            taken.insert(new.clone());
            renamed.insert(name, new);
        }
    }
    let rename = |name: &String| renamed.get(name).unwrap_or(name).clone();
    stated.iter().map(|access| Some(access.as_ref()?.renamed(rename))).collect()
}

/// Scopes travel to the upstream in one header, separated by spaces.
fn valid_name(name: &str) -> String {
    if Catalog::is_admin_scope(name) || name == "any" {
        return format!("api-{name}");
    }
    if name.len() <= 128 && name.bytes().all(|byte| byte.is_ascii_graphic()) {
        return name.to_owned();
    }
    name.chars().take(LONGEST_STEM).map(|c| if c.is_ascii_graphic() { c } else { '_' }).collect()
}

fn unused(stem: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let numbered = (2..usize::MAX).map(|number| format!("{stem}-{number}"));
    std::iter::once(stem.to_owned()).chain(numbered).find(|it| !is_taken(it)).unwrap_or_default()
}

fn scope_for(group: &str, operation: &Operation<'_>) -> String {
    valid_name(&format!("{group}:{}", if operation.is_read() { "read" } else { "write" }))
}

/// From its first tag, or else the first segment that names something. A segment goes before a tag
/// in another script, which is hard to read once it is spelled in ASCII.
fn group(operation: &Operation<'_>) -> String {
    let path = operation.path.split(['?', '#']).next().unwrap_or_default();
    let words = path.split('/').filter(|segment| !segment.contains('}') || segment.contains('{'));
    let words = words.filter_map(|segment| slug(segment.split(['{', '.', ':', '(']).next()?));
    let mut words = words.filter(|word| !FILLERS.contains(&word.as_str()) && !is_version(word));
    let latin = operation.tag.filter(|tag| tag.contains(|c: char| c.is_ascii_alphabetic()));
    let group = latin.and_then(slug).or_else(|| words.next());
    group.or_else(|| operation.tag.and_then(slug)).unwrap_or_else(|| "api".to_owned())
}

/// `v1`, `v2beta1`, `2010-04-01`, or the `v` of `v{version}`.
fn is_version(word: &str) -> bool {
    match word.strip_prefix('v') {
        Some(rest) => rest.chars().next().is_none_or(|c| c.is_ascii_digit()),
        None => !word.contains(char::is_alphabetic),
    }
}

fn slug(text: &str) -> Option<String> {
    let is_accent = |c| ('\u{300}'..='\u{36f}').contains(&c);
    // Letters only, or an emoji would be spelled out.
    let letters =
        text.replace(is_accent, "").replace(|c: char| !c.is_alphanumeric() && c != '_', " ");
    let text = deunicode::deunicode_with_tofu(&letters, " ");
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let words = words.map(|word| word.trim_matches('_')).filter(|word| !word.is_empty());
    let mut slug = Vec::from_iter(words).join("-").to_ascii_lowercase();
    slug.truncate(LONGEST_STEM);
    (!slug.is_empty()).then_some(slug)
}

fn uses(accesses: &[Access]) -> BTreeMap<&String, usize> {
    let mut uses = BTreeMap::new();
    for scope in accesses.iter().flat_map(Access::scopes) {
        *uses.entry(scope).or_default() += 1;
    }
    uses
}

/// Keeps the most used scopes. An operation that they cannot open gets a shared group's scope in
/// place of the others. Also gives that group's name.
fn fold(operations: &[&Operation<'_>], accesses: &[Access]) -> (Vec<Access>, String) {
    let mut ranked = Vec::from_iter(uses(accesses));
    ranked.sort_by_key(|(_, uses)| Reverse(*uses));
    let kept: BTreeSet<_> = ranked.iter().take(ROOM - 2).map(|(name, _)| *name).collect();
    let shared = unused("other", |group| {
        kept.iter().any(|scope| scope.split_once(':').is_some_and(|(stem, _)| stem == group))
    });
    let folded = operations.iter().zip(accesses).map(|(operation, access)| {
        let whole = access.alternatives().filter(|all| all.iter().all(|it| kept.contains(it)));
        Access::any_of(whole.cloned()).unwrap_or_else(|| {
            access.renamed(|scope| match kept.contains(scope) {
                true => scope.clone(),
                false => scope_for(&shared, operation),
            })
        })
    });
    (folded.collect(), shared)
}

//! Finds the rows in a document: a list of them, or whatever is wrapped around that.

use serde_json::Value;

use super::cells::{self, State, speaks_of_stopping};
use super::columns::{self, Column, plain, shown};
use super::formats::tree::{Body, Node};
use super::options::Import;
use super::row::{Mistake, Notes, Record};

/// Fields that only a row has, by which one that lacks its secret is still known.
const ROW_MARKS: [&str; 5] = ["keyid", "start", "stagekeys", "createddate", "usageplanids"];
/// Where a page says that another follows it.
const NEXT_PAGE: [&str; 7] =
    ["next", "nexttoken", "nextcursor", "position", "cursor", "hasmore", "nextpage"];
const PAGING: [&str; 12] = [
    "pagination",
    "meta",
    "total",
    "count",
    "page",
    "offset",
    "object",
    "warnings",
    "success",
    "responsemetadata",
    "apiid",
    "migrationid",
];
/// In the name of a field that is not known, these suggest that it confines keys.
const CONFINING: [&str; 5] = ["expir", "allow", "whitelist", "restrict", "cidr"];

pub(super) const MORE_PAGES: &str = "the file ends with a page that says that more follow; \
    import those too, or append them to this file";

pub(super) fn records(
    documents: &[Node],
    import: &Import,
    notes: &mut Notes,
) -> Vec<Result<Record, Mistake>> {
    let mut search = Search { import, notes, records: Vec::new(), has_more: false };
    for document in documents.iter().filter(|document| !document.is_empty()) {
        search.descend(document, &[]);
    }
    if search.has_more {
        search.notes.add(MORE_PAGES);
    }
    search.records
}

struct Search<'a> {
    import: &'a Import,
    notes: &'a mut Notes,
    records: Vec<Result<Record, Mistake>>,
    has_more: bool,
}

type Field = (String, Node);

impl Search<'_> {
    /// `shared` is what the wrappers say of all the rows in them.
    fn descend(&mut self, node: &Node, shared: &[(String, Value)]) {
        match &node.body {
            Body::List(items) => items.iter().for_each(|item| self.descend(item, shared)),
            Body::Scalar(Value::Null) => {}
            Body::Scalar(_) => self.fail(node, "not one whole JSON object, as each key must be"),
            Body::Object(_) => match self.contents(node)[..] {
                [] => self.records.push(Ok(record(node, shared))),
                ref contents => self.unwrap(node, contents, shared),
            },
        }
    }

    fn unwrap(&mut self, node: &Node, contents: &[&Field], shared: &[(String, Value)]) {
        let is_keyed = contents.len() > 1 && contents.iter().all(|(_, node)| self.is_row(node));
        let is_dead = |(name, _): &&Field| speaks_of_stopping(name);
        if contents.iter().any(is_dead) || (contents.len() > 1 && !is_keyed) {
            let names = Vec::from_iter(contents.iter().take(5).map(|(name, _)| shown(name)));
            let message = format!(
                "keys stand under {}, and such a name may say something about them; leave a list \
                 out with --ignore, or give each row a status or tenant_id in one list",
                names.join(" and ")
            );
            return self.fail(node, &message);
        }
        let has_list = contents.iter().any(|(_, inner)| !self.is_row(inner));
        let mut shared = shared.to_vec();
        let mut rest = contents.iter().peekable();
        for field in node.fields() {
            if rest.next_if(|content| content.0 == field.0).is_none() {
                shared.extend(self.beside_rows(field, has_list));
            }
        }
        self.has_more = says_more(node) || says_more(node.get("pagination"));
        for (name, inner) in contents {
            if is_keyed && !inner.has("name") {
                self.descend(
                    inner,
                    &[&shared[..], &[("name".into(), name.clone().into())]].concat(),
                );
            } else {
                self.descend(inner, &shared);
            }
        }
    }

    /// What a wrapper says about access or tenancy holds for each of its rows. What stands beside
    /// a single row is all part of it.
    fn beside_rows(&mut self, (name, node): &Field, has_list: bool) -> Option<(String, Value)> {
        let is_paging = [&PAGING[..], &NEXT_PAGE].concat().contains(&&*plain(name));
        let is_answer =
            matches!(&*plain(&node.text().unwrap_or_default()), "ok" | "success" | "200");
        let outer = format!("outer.{name}");
        let is_unread = is_paging || (has_list && self.import.meaning(name).is_none());
        match self.import.meaning(name) {
            _ if self.import.maps_from(&outer) => return Some((outer, node.to_value())),
            _ if self.import.ignores(&outer) => {}
            _ if self.import.maps_from(name) => return Some((name.clone(), node.to_value())),
            _ if node.is_empty() || self.import.ignores(name) => {}
            _ if is_unread && may_restrict(name, node) => {
                let message = format!(
                    "{}, which is outside the rows, may restrict them or name their tenant; \
                     say what it holds with --map, or leave it out with --ignore",
                    shown(name)
                );
                self.fail(node, &message);
            }
            _ if is_paging => {}
            Some(Column::Status) if is_answer => {}
            None
            | Some(Column::Remark | Column::Kept(_))
            | Some(Column::Field("name" | "type" | "created_at" | "metadata"))
                if has_list =>
            {
                self.notes.add(&format!("{}, which is outside the rows, is left out", shown(name)));
            }
            _ => return Some((name.clone(), node.to_value())),
        }
        None
    }

    /// The fields that hold rows. A row has none.
    fn contents<'n>(&self, node: &'n Node) -> Vec<&'n Field> {
        if self.has_credential(node) {
            return Vec::new();
        }
        let holders: Vec<_> = self.inner(node).filter(|(_, node)| self.holds_rows(node)).collect();
        if !holders.is_empty() || self.is_row(node) {
            return holders;
        }
        // With no secret in sight, the one list of objects is still the likeliest place for rows.
        let is_list = |(name, node): &&Field| match &node.body {
            Body::List(items) => {
                !PAGING.contains(&&*plain(name)) && items.iter().all(|item| !item.is_scalar())
            }
            _ => false,
        };
        let lists: Vec<_> = self.inner(node).filter(is_list).collect();
        if lists.len() == 1 && !node.has("name") { lists } else { Vec::new() }
    }

    /// A row's own tags or metadata may well have a field called `key`.
    fn inner<'n>(&self, node: &'n Node) -> impl Iterator<Item = &'n Field> {
        node.fields().iter().filter(|(name, node)| {
            let is_own = matches!(
                self.import.meaning(name),
                Some(Column::Kept(_) | Column::Field("metadata" | "scopes" | "resources"))
            );
            !node.is_scalar() && !is_own && !self.import.ignores(name)
        })
    }

    fn holds_rows(&self, node: &Node) -> bool {
        node.items().iter().any(|item| {
            self.is_row(item) || self.inner(item).any(|(_, inner)| self.holds_rows(inner))
        })
    }

    fn is_row(&self, node: &Node) -> bool {
        let is_mark =
            |(name, value): &Field| value.is_scalar() && ROW_MARKS.contains(&&*plain(name));
        self.has_credential(node) || node.fields().iter().any(is_mark)
    }

    fn has_credential(&self, node: &Node) -> bool {
        let is_credential =
            |name: &str| self.import.meaning(name).is_some_and(Column::is_credential);
        node.fields().iter().any(|(name, value)| {
            let mut paths = value.fields().iter().map(|(inner, _)| format!("{name}.{inner}"));
            (value.is_scalar() && is_credential(name))
                || (is_credential(name) && value.has("variant"))
                || paths.any(|path| self.import.target(&path).is_some() && is_credential(&path))
        })
    }

    fn fail(&mut self, node: &Node, message: &str) {
        self.records.push(Err(Mistake::new(node.line, message)));
    }
}

/// By its name and value, or those of anything in it. A number is taken for a count of such keys.
fn may_restrict(name: &str, node: &Node) -> bool {
    let text = node.text().unwrap_or_default();
    let (is_count, is_false) = (text.parse::<u64>().is_ok(), cells::switch(&text) == Ok(false));
    let says_so = match columns::meaning(name) {
        _ if node.is_empty() => false,
        Some(Column::Tenant) => true,
        Some(Column::Field("expires_at" | "revoked_at" | "ip_allowlist" | "rate_limit")) => true,
        _ if is_count => false,
        Some(Column::Enabled) => is_false,
        Some(Column::Status) => cells::state(&text).is_ok_and(|state| state != State::Working),
        Some(Column::Stopped(_) | Column::Expired) => !is_false,
        Some(_) => false,
        None => {
            let confines = CONFINING.iter().any(|word| plain(name).contains(word));
            !is_false && (confines || speaks_of_stopping(name))
        }
    };
    says_so || node.fields().iter().any(|(name, inner)| may_restrict(name, inner))
}

fn record(node: &Node, shared: &[(String, Value)]) -> Record {
    let mut cells = node.cells();
    cells.extend_from_slice(shared);
    Record { line: node.line, cells, ..Record::default() }
}

pub(super) fn says_more(page: &Node) -> bool {
    let signs = page.fields().iter().filter(|(name, _)| NEXT_PAGE.contains(&&*plain(name)));
    let signs: Vec<_> = signs.filter_map(|(_, node)| node.text()).collect();
    !signs.is_empty() && !signs.iter().any(|sign| sign == "false")
}

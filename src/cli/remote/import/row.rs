//! A key on its way from the file to the gateway.

use serde_json::{Map, Value};

use super::columns::plain;
use crate::keys::{Digest, Time};

/// A row as the file has it.
#[derive(Default)]
pub(super) struct Record {
    pub line: usize,
    /// Under the file's own names.
    pub cells: Vec<(String, Value)>,
    /// Whom another gateway says that the key belongs to.
    pub owner: Option<String>,
    /// A restriction that keygate cannot keep. The other rows come in without this one.
    pub refusal: Option<String>,
}

impl Record {
    pub fn add(&mut self, name: &str, value: impl Into<Value>) {
        self.cells.push((name.to_owned(), value.into()));
    }

    /// Removes a cell by its [`plain`] name. Null if it is absent or blank.
    pub fn take(&mut self, name: &str) -> Value {
        let at = self.cells.iter().position(|(column, _)| plain(column) == name);
        at.map(|at| self.cells.remove(at).1).filter(|value| !is_blank(value)).unwrap_or_default()
    }

    pub fn refuse(&mut self, cause: impl Into<String>) {
        self.refusal.get_or_insert_with(|| cause.into());
    }
}

/// Databases write an absent value as `NULL` or `\N`.
pub(super) fn is_blank(value: &Value) -> bool {
    value.is_null()
        || value.as_str().is_some_and(|text| matches!(text.trim(), "" | "NULL" | "null" | "\\N"))
}

/// A string's text, and any other value as JSON.
pub(super) fn text_of(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned())
}

#[derive(Clone)]
pub(super) struct Destination {
    pub id: String,
    /// As the file has it, which may not be a valid id.
    pub name: String,
    pub may_be_made: bool,
}

/// A key as the API takes it, and where the file has it.
pub(super) struct Row {
    pub line: usize,
    pub tenant: Option<Destination>,
    pub fields: Map<String, Value>,
    /// The file's name for it, unless that would give a secret away.
    pub given_name: Option<String>,
    /// None if what stands for the secret is not one.
    pub digest: Option<Digest>,
    pub refusal: Option<String>,
    /// The earlier row that this one repeats.
    pub twin: Option<usize>,
}

impl Row {
    pub fn tenant_id(&self) -> Option<&str> {
        self.tenant.as_ref().map(|tenant| &*tenant.id)
    }

    pub fn text(&self, field: &str) -> Option<&str> {
        self.fields.get(field)?.as_str()
    }

    pub fn is_suspended(&self) -> bool {
        self.fields.contains_key("suspended")
    }

    /// Whether the gateway refuses it while a replica of an older release runs.
    pub fn needs_new_fleet(&self) -> bool {
        let window = self.fields.get("rate_limit").and_then(|limit| limit["window"].as_str());
        self.is_suspended() || window.is_some_and(|window| window.contains("month"))
    }

    pub fn is_expired(&self) -> bool {
        let expiry = self.text("expires_at").and_then(|time| time.parse::<Time>().ok());
        expiry.is_some_and(|time| time <= Time::now())
    }

    pub fn is_revoked(&self) -> bool {
        self.fields.contains_key("revoked") || self.fields.contains_key("revoked_at")
    }
}

/// Something to say about a line. No message repeats a value: any cell may be a secret.
pub(super) struct Mistake {
    pub line: usize,
    pub message: String,
}

impl Mistake {
    pub fn new(line: usize, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

/// Why none of a file is imported.
pub(super) enum Unreadable {
    File(String),
    Lines(Vec<Mistake>),
}

impl From<Mistake> for Unreadable {
    fn from(mistake: Mistake) -> Self {
        Self::Lines(vec![mistake])
    }
}

/// What was assumed or left out along the way, each said once.
#[derive(Default)]
pub(super) struct Notes(pub Vec<String>);

impl Notes {
    const MOST: usize = 100;

    pub fn add(&mut self, note: &str) {
        let note = if self.0.len() < Self::MOST { note } else { "… and more such notes" };
        if !self.0.iter().any(|known| known == note) {
            self.0.push(note.to_owned());
        }
    }
}

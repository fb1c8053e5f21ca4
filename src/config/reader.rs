//! Reads a table's settings one by one.

use std::cell::RefCell;
use std::path::PathBuf;

use secrecy::SecretString;

use super::document::Document;
use super::secret_files;
use super::values::{Item, Items, Parsed, Place, Value, text};
use crate::keys::Digest;
use crate::text::quote;
use crate::text::read_file;

impl Document {
    pub fn root(&self) -> Table<'_> {
        Table {
            document: self,
            path: String::new(),
            place: Place::default(),
            items: Some(&self.items),
            known: RefCell::default(),
        }
    }
}

/// A table being read. When it is dropped, whatever nobody asked for is reported as unknown.
pub(super) struct Table<'a> {
    pub document: &'a Document,
    path: String,
    pub place: Place,
    items: Option<&'a Items>,
    known: RefCell<Vec<String>>,
}

impl<'a> Table<'a> {
    fn path_of(&self, name: &str) -> String {
        if self.path.is_empty() { name.to_owned() } else { format!("{}.{name}", self.path) }
    }

    fn item(&self, name: &str) -> Option<&'a Item> {
        self.known.borrow_mut().push(name.to_owned());
        self.items?.get(name)
    }

    fn variable(&self, name: &str) -> Option<&'a (String, String)> {
        let variable = self.path_of(name).replace(['.', '-'], "_").to_uppercase();
        self.document.variable(&format!("KEYGATE_{variable}"))
    }

    fn child(&self, name: &str, item: Option<&'a Item>) -> Self {
        let items = item.and_then(|item| match &item.value {
            Value::Table(items) => Some(items),
            _ => self.check(name, item, |_| Err("expected a table".into())),
        });
        let place = item.map(|item| item.place).unwrap_or_default();
        Self {
            document: self.document,
            path: self.path_of(name),
            place,
            items,
            known: RefCell::default(),
        }
    }

    pub fn table(&self, name: &str) -> Self {
        self.child(name, self.item(name))
    }

    pub fn tables(&self, name: &str) -> Vec<Self> {
        let Some(item) = self.item(name) else { return Vec::new() };
        let Value::List(items) = &item.value else {
            self.complain_of(name, &format!("expected a list of tables, each headed [[{name}]]"));
            return Vec::new();
        };
        items.iter().map(|item| self.child(name, Some(item))).collect()
    }

    /// For tables whose keys are the user's own.
    pub fn names(&self) -> Vec<&'a str> {
        self.items.into_iter().flat_map(Items::keys).map(String::as_str).collect()
    }

    pub fn has(&self, name: &str) -> bool {
        self.item(name).is_some() | self.variable(name).is_some()
    }

    pub fn is_list(&self, name: &str) -> bool {
        self.item(name).is_some_and(|item| matches!(item.value, Value::List(_)))
    }

    pub fn is_table(&self, name: &str) -> bool {
        self.item(name).is_some_and(|item| matches!(item.value, Value::Table(_)))
    }

    fn check<T>(
        &self,
        name: &str,
        item: &Item,
        parse: impl FnOnce(&Value) -> Parsed<T>,
    ) -> Option<T> {
        let complain = |message| {
            self.document.complain_at(item.place, &format!("{}: {message}", self.path_of(name)))
        };
        parse(&item.value).map_err(complain).ok()
    }

    /// `None` when the setting is absent or wrong.
    pub fn get<T>(&self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<T> {
        let written = self.item(name);
        match self.variable(name) {
            Some((_, text)) => parse(&Value::Given(text.clone()))
                .map_err(|message| self.complain_of(name, &message))
                .ok(),
            None => self.check(name, written?, parse),
        }
    }

    pub fn require<T>(&self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<T> {
        if !self.has(name) {
            self.complain(&format!("`{name}` is required"));
        }
        self.get(name, parse)
    }

    /// A list, or one value standing for a list of one. Wrong entries are left out.
    pub fn list<T>(&self, name: &str, parse: impl Fn(&Value) -> Parsed<T>) -> Option<Vec<T>> {
        let written = self.item(name);
        if let Some((_, text)) = self.variable(name) {
            let parse = |part: &str| {
                parse(&Value::Given(part.to_owned()))
                    .map_err(|message| self.complain_of(name, &message))
                    .ok()
            };
            return Some(
                text.split(',')
                    .map(str::trim)
                    .filter(|part| !part.is_empty())
                    .filter_map(parse)
                    .collect(),
            );
        }
        let items = match &written?.value {
            Value::List(items) => items.as_slice(),
            _ => std::slice::from_ref(written?),
        };
        Some(items.iter().filter_map(|item| self.check(name, item, &parse)).collect())
    }

    /// Complains of `name = []`.
    pub fn refuse_empty(&self, name: &str, advice: &str) {
        if self.is_empty_list(name) {
            self.complain_of(name, &format!("cannot be empty; {advice}"));
        }
    }

    pub fn is_empty_list(&self, name: &str) -> bool {
        self.list(name, |_| Ok(())).is_some_and(|list| list.is_empty())
    }

    /// A path in the file starts at the file's folder; one in a variable, at the working folder.
    pub fn path(&self, value: &Value) -> Parsed<PathBuf> {
        match value {
            Value::Text(path) if !path.is_empty() => Ok(self.document.folder.join(path)),
            Value::Given(path) if !path.is_empty() => Ok(path.into()),
            _ => Err("expected a path in quotes".into()),
        }
    }

    /// A file's contents. A change to it reloads the configuration.
    pub fn watched_file(&self, value: &Value) -> Parsed<Vec<u8>> {
        let path = self.path(value)?;
        let bytes = read_file(&path)?;
        self.document.files.borrow_mut().push((path, Digest::of(&bytes)));
        Ok(bytes)
    }

    /// A secret that stands in the file that `file` names, or in the variable that `variable` does.
    pub fn secret(&self, file: &str, variable: &str) -> Option<SecretString> {
        let from_file = self.get(file, |value| {
            let path = self.path(value)?;
            self.document.watch_secret(&path);
            secret_files::secret_file(&path)
        });
        let from_variable = self.get(variable, |value| {
            let name = &text(value)?;
            let secret = if name.starts_with("KEYGATE_") {
                self.document.secret(name)
            } else {
                let file = std::env::var_os(format!("{name}_FILE"));
                file.inspect(|path| self.document.watch_secret(path.as_ref()));
                secret_files::secret_variable(name)?
            };
            secret.ok_or_else(|| format!("the variable {} is not set", quote(name)))
        });
        from_file.or(from_variable)
    }

    pub fn complain(&self, message: &str) {
        let subject = if self.path.is_empty() { String::new() } else { format!("{}: ", self.path) };
        self.document.complain_at(self.place, &(subject + message));
    }

    pub fn complain_of(&self, name: &str, message: &str) {
        let (place, message) = self.about(name, message);
        self.document.complain_at(place, &message);
    }

    /// Of a setting that can never work.
    pub fn warn_of(&self, name: &str, message: &str) {
        let (place, message) = self.about(name, message);
        self.document.warn(place, &message);
    }

    fn about(&self, name: &str, message: &str) -> (Place, String) {
        match (self.variable(name), self.item(name)) {
            (Some((given, _)), _) => (Place::default(), format!("{given}: {message}")),
            (None, item) => (
                item.map_or(self.place, |item| item.place),
                format!("{}: {message}", self.path_of(name)),
            ),
        }
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let known = self.known.get_mut();
        known.sort_unstable();
        known.dedup();
        for (name, item) in
            self.items.into_iter().flatten().filter(|(name, _)| !known.contains(name))
        {
            let place = if self.path.is_empty() {
                "at the top".to_owned()
            } else {
                format!("in [{}]", self.path)
            };
            let message = format!(
                "unknown setting {} {place}; expected one of: {}",
                quote(name),
                known.join(", ")
            );
            self.document.complain_at(item.place, &message);
        }
    }
}

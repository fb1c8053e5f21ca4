//! A configuration's files, variables and flags, and every mistake found in them, with its place.
//!
//! serde stops at the first mistake and knows nothing of variables, hence this.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use secrecy::SecretString;

use super::file::{self, File};
use super::secret_files;
use super::sources::{Mistakes, Sources};
use super::values::{Item, Items, Place, Value};
use crate::keys::Digest;
use crate::store::Reread;
use crate::text::read_file;

/// Flags, their short variables, and the settings' own variables.
const SHORTCUTS: [(&str, &str, &str); 7] = [
    ("--upstream", "KEYGATE_UPSTREAM", "KEYGATE_UPSTREAMS_DEFAULT_URL"),
    ("--store", "KEYGATE_STORE", "KEYGATE_STORE_URL"),
    ("--listen", "KEYGATE_LISTEN", "KEYGATE_PROXY_LISTEN"),
    ("--admin-listen", "KEYGATE_ADMIN_LISTEN", "KEYGATE_ADMIN_LISTEN"),
    ("--ops-listen", "KEYGATE_OPS_LISTEN", "KEYGATE_OPS_LISTEN"),
    ("--protect-all", "KEYGATE_PROTECT_ALL", "KEYGATE_PROXY_PROTECT_ALL"),
    ("--workers", "KEYGATE_WORKERS", "KEYGATE_PROXY_WORKERS"),
];

/// Read by the command line, which may share a shell with the server.
const COMMAND_VARIABLES: [&str; 7] =
    ["CONFIG", "TOKEN", "TOKEN_FILE", "ADMIN_URL", "ADMIN_CA", "TENANT", "OTP"];

#[derive(Default)]
pub(super) struct Document {
    /// The main file's, then the included ones'.
    names: Vec<String>,
    is_strict: bool,
    is_blank: bool,
    pub folder: PathBuf,
    pub items: Items,
    /// By the setting's own variable: what the user called it, and its value.
    overrides: BTreeMap<String, (String, String)>,
    consulted: RefCell<Vec<String>>,
    pub files: RefCell<Vec<(PathBuf, Digest)>>,
    pub secret_files: RefCell<Vec<(PathBuf, Digest)>>,
    mistakes: RefCell<Vec<(Place, String)>>,
    pub warnings: RefCell<Vec<String>>,
}

impl Document {
    pub fn open(sources: &Sources) -> Result<Self, Mistakes> {
        let mut document = match &sources.file {
            Some(path) => {
                let File { items, digest, is_blank } = file::read(path, 0)?;
                Self {
                    is_blank,
                    names: vec![path.display().to_string()],
                    folder: path.parent().unwrap_or(Path::new("")).to_owned(),
                    items,
                    files: vec![(path.clone(), digest)].into(),
                    ..Self::default()
                }
            }
            None => Self::default(),
        };
        document.is_strict = sources.is_strict;
        document.include()?;
        if let Some(path) = sources.file.as_ref().filter(|_| document.is_blank) {
            let message = format!(
                "{}: the file is empty; put a comment in it if that is meant",
                path.display()
            );
            document.warn(Place::default(), &message);
        }
        for (name, value) in &sources.variables {
            document.overrides.insert(name.clone(), (name.clone(), value.clone()));
        }
        for (flag, short, own) in SHORTCUTS {
            let by_flag = sources.flags.get(flag).map(|value| (flag.to_owned(), value.clone()));
            // Images and charts set the short one, so the other is the user's.
            let by_short = document.overrides.remove(short);
            let by_variable = document.overrides.remove(own).or(by_short);
            document.overrides.extend(by_flag.or(by_variable).map(|given| (own.to_owned(), given)));
        }
        Ok(document)
    }

    pub fn parse(name: String, text: &str) -> Result<Self, Mistakes> {
        let items = file::parse(&name, 0, text)?;
        Ok(Self { items, names: vec![name], ..Self::default() })
    }

    /// Adds the files that `include` names, as if their settings stood in this one.
    fn include(&mut self) -> Result<(), Mistakes> {
        let Some(Item { place, value }) = self.items.get("include").cloned() else { return Ok(()) };
        let values = match value {
            Value::List(items) => items.into_iter().map(|item| item.value).collect(),
            value => vec![value],
        };
        for value in values {
            let Value::Text(path) = value else {
                self.complain_at(place, "include: expected a path in quotes, or a list of them");
                continue;
            };
            let path = self.folder.join(path);
            if !path.exists() {
                let message =
                    format!("include: cannot read {}: there is no such file", path.display());
                return Err(Mistakes(vec![self.placed(place, &message)]));
            }
            let File { items, digest, .. } = file::read(&path, self.names.len())?;
            self.names.push(path.display().to_string());
            self.files.get_mut().push((path.clone(), digest));
            if items.is_empty() {
                self.complain_at(place, &format!("include: {} has no settings", path.display()));
            }
            for (place, fault) in file::merge(&mut self.items, items) {
                self.complain_at(place, &fault);
            }
        }
        Ok(())
    }

    pub fn variable(&self, name: &str) -> Option<&(String, String)> {
        self.consulted.borrow_mut().push(name.to_owned());
        self.overrides.get(name)
    }

    /// A variable, or its `_FILE` twin.
    pub fn secret(&self, name: &str) -> Option<SecretString> {
        let value = |name: &str| self.variable(name).map(|(_, value)| value.clone());
        let file = value(&format!("{name}_FILE")).inspect(|path| self.watch_secret(path.as_ref()));
        let secret = secret_files::choose(name, value(name), file);
        secret.unwrap_or_else(|message| {
            self.complain(&message);
            None
        })
    }

    /// Like [`Self::secret`], for one that is read again each time it is needed.
    pub fn reread_secret(&self, name: &str) -> Option<Reread<SecretString>> {
        let file = self.variable(&format!("{name}_FILE")).map(|(_, path)| PathBuf::from(path));
        let file = file.filter(|path| path.is_file());
        Some(Reread::new(self.secret(name)?, move || {
            secret_files::secret_file(file.as_ref()?).ok()
        }))
    }

    /// Makes a change to the file reload the configuration. A pipe can be read only once.
    pub fn watch_secret(&self, path: &Path) {
        if let Some(Ok(bytes)) = path.is_file().then(|| read_file(path)) {
            self.secret_files.borrow_mut().push((path.to_owned(), Digest::of(&bytes)));
        }
    }

    /// Of a variable.
    pub fn complain(&self, message: &str) {
        self.complain_at(Place::default(), message);
    }

    pub fn complain_at(&self, place: Place, message: &str) {
        self.mistakes.borrow_mut().push((place, self.placed(place, message)));
    }

    /// Earlier releases serve with such a setting, so only `check` fails it.
    pub fn warn(&self, place: Place, message: &str) {
        match self.is_strict {
            true => self.complain_at(place, message),
            false => self.warnings.borrow_mut().push(self.placed(place, message)),
        }
    }

    fn placed(&self, place: Place, message: &str) -> String {
        match self.names.get(place.file).filter(|_| place.line > 0) {
            Some(name) => format!("{name}:{}: {message}", place.line),
            None => message.to_owned(),
        }
    }

    /// How to refer to `place` in a message about `from`.
    pub fn refer_to(&self, place: Place, from: Place) -> String {
        match self.names.get(place.file).filter(|_| place.file != from.file) {
            Some(name) => format!("line {} of {name}", place.line),
            None => format!("line {}", place.line),
        }
    }

    pub fn written(&self) -> BTreeMap<String, Digest> {
        let mut written = BTreeMap::new();
        for (name, item) in &self.items {
            flatten(name.clone(), &item.value, &mut written);
        }
        written
    }

    /// Gives the files that a reload depends on.
    pub fn finish(self) -> Result<Vec<(PathBuf, Digest)>, Mistakes> {
        for name in self.overrides.keys().filter(|name| !self.consulted.borrow().contains(name)) {
            let rest = name.trim_start_matches("KEYGATE_");
            if !COMMAND_VARIABLES.contains(&rest) && !is_service_link(name) {
                self.complain(&format!("{name}: unknown variable"));
            }
        }
        let mut mistakes = self.mistakes.into_inner();
        mistakes.sort_by_key(|(place, _)| *place);
        match mistakes.is_empty() {
            true => Ok(self.files.into_inner()),
            false => Err(Mistakes(mistakes.into_iter().map(|(_, mistake)| mistake).collect())),
        }
    }
}

/// Kubernetes describes each Service in a pod's namespace by variables that start with its name.
fn is_service_link(name: &str) -> bool {
    name.ends_with("_SERVICE_HOST") || name.ends_with("_PORT") || name.contains("_PORT_")
}

fn flatten(path: String, value: &Value, written: &mut BTreeMap<String, Digest>) {
    match value {
        Value::Table(items) => {
            items
                .iter()
                .for_each(|(name, item)| flatten(format!("{path}.{name}"), &item.value, written));
        }
        Value::List(items) => {
            items
                .iter()
                .enumerate()
                .for_each(|(at, item)| flatten(format!("{path}[{at}]"), &item.value, written));
        }
        value => drop(written.insert(path, Digest::of(format!("{value:?}").as_bytes()))),
    }
}

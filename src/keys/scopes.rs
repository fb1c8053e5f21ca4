//! The scope catalogue, its presets, and scopes as bits.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

use http::HeaderValue;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub const KEYS_READ: &str = "keys:read";
pub const KEYS_WRITE: &str = "keys:write";

/// Distinct scope names over the life of the process: room for four whole catalogues.
const MOST_BITS: usize = 4 * Catalog::MOST;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    ReadOnly,
    Ingest,
    Operate,
    Admin,
}

impl Preset {
    const ALL: [Self; 4] = [Self::ReadOnly, Self::Ingest, Self::Operate, Self::Admin];

    pub fn name(self) -> &'static str {
        match self {
            Self::ReadOnly => "read_only",
            Self::Ingest => "ingest",
            Self::Operate => "operate",
            Self::Admin => "admin",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|preset| preset.name() == name)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    /// Without `keys:read` and `keys:write`, which only the admin preset gives.
    pub grantable: Vec<String>,
    pub publishable: Vec<String>,
    /// The operator's own, which go before built-in ones of the same name.
    pub presets: BTreeMap<String, Vec<String>>,
}

impl Catalog {
    pub const MOST: usize = 256;

    pub fn is_admin_scope(scope: &str) -> bool {
        scope == KEYS_READ || scope == KEYS_WRITE
    }

    pub fn contains(&self, scope: &str) -> bool {
        Self::is_admin_scope(scope) || self.grantable.iter().any(|known| known == scope)
    }

    /// A preset's scopes, if it gives any.
    pub fn preset(&self, name: &str) -> Option<Vec<String>> {
        let scopes =
            self.presets.get(name).cloned().or_else(|| Some(self.expand(Preset::named(name)?)));
        scopes.filter(|scopes| !scopes.is_empty())
    }

    /// The presets worth offering, with their scopes. `operate` is not, where it adds nothing.
    pub fn useful_presets(&self) -> Vec<(&str, Vec<String>)> {
        let adds = |preset: &Preset| {
            *preset != Preset::Operate || self.expand(*preset) != self.expand(Preset::ReadOnly)
        };
        let built_in =
            Preset::ALL.into_iter().filter(|preset| *preset != Preset::Admin).filter(adds);
        let built_in = built_in.map(Preset::name).filter(|name| !self.presets.contains_key(*name));
        let mut names: Vec<&str> = built_in.collect();
        names.extend(self.presets.keys().map(String::as_str).chain([Preset::Admin.name()]));
        names.into_iter().filter_map(|name| Some((name, self.preset(name)?))).collect()
    }

    /// Empty when the catalogue has none of the preset's scopes.
    fn expand(&self, preset: Preset) -> Vec<String> {
        let included = |scope: &&String| match preset {
            Preset::ReadOnly => scope.ends_with(":read"),
            Preset::Ingest => *scope == "events:write",
            Preset::Operate => {
                scope.ends_with(":read") || *scope == "plans:approve" || *scope == "actions:write"
            }
            Preset::Admin => true,
        };
        let mut scopes: Vec<_> = self.grantable.iter().filter(included).cloned().collect();
        if preset == Preset::Admin {
            scopes.extend([KEYS_READ.to_owned(), KEYS_WRITE.to_owned()]);
        }
        scopes
    }
}

/// A scope with its bit. A name keeps its bit for as long as the process runs, so cached keys stay
/// right when a reload changes the catalogue.
#[derive(Clone, Debug, PartialEq)]
pub struct Scope {
    pub name: String,
    bit: usize,
}

impl Scope {
    /// `None` once every bit is taken.
    pub fn named(name: &str) -> Option<Self> {
        static BITS: LazyLock<Mutex<HashMap<String, usize>>> = LazyLock::new(Mutex::default);
        let mut bits = BITS.lock();
        let next = bits.len();
        if !bits.contains_key(name) && next < MOST_BITS {
            bits.insert(name.to_owned(), next);
        }
        bits.get(name).map(|bit| Self { name: name.to_owned(), bit: *bit })
    }
}

/// The scopes in effect for a key, ready for the request path. Keys with equal scopes share one.
#[derive(Debug)]
pub struct Grant {
    bits: [u64; MOST_BITS / 64],
    pub header: HeaderValue,
    pub names: Vec<String>,
}

impl Grant {
    pub fn new(names: &[String]) -> Self {
        let mut bits = [0; MOST_BITS / 64];
        for scope in names.iter().filter_map(|name| Scope::named(name)) {
            bits[scope.bit / 64] |= 1 << (scope.bit % 64);
        }
        let header = HeaderValue::try_from(names.join(" ")).unwrap_or(HeaderValue::from_static(""));
        Self { bits, header, names: names.to_vec() }
    }

    pub fn has(&self, scope: &Scope) -> bool {
        self.bits[scope.bit / 64] & (1 << (scope.bit % 64)) != 0
    }

    pub fn has_named(&self, scope: &str) -> bool {
        self.names.iter().any(|name| name == scope)
    }
}

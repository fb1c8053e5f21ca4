//! The scopes that a route asks for: alternatives, each a set that is needed together.

use std::collections::BTreeSet;

use toml::Value;

/// Joining two lists multiplies them. Leaving alternatives out only asks more.
const MOST_ALTERNATIVES: usize = 64;

pub(super) type Together = BTreeSet<String>;

/// Never empty. A public route has one alternative, of no scopes.
#[derive(Clone, PartialEq)]
pub(super) struct Access(BTreeSet<Together>);

impl Access {
    pub fn public() -> Self {
        Self(BTreeSet::from([Together::new()]))
    }

    pub fn scope(name: String) -> Self {
        Self(BTreeSet::from([Together::from([name])]))
    }

    /// `None` if there is no alternative. One that only adds to another is left out.
    pub fn any_of(alternatives: impl IntoIterator<Item = Together>) -> Option<Self> {
        let mut alternatives = Vec::from_iter(alternatives);
        alternatives.sort_by_key(Together::len);
        let mut kept = BTreeSet::<Together>::new();
        for alternative in alternatives {
            if kept.len() < MOST_ALTERNATIVES && !kept.iter().any(|it| it.is_subset(&alternative)) {
                kept.insert(alternative);
            }
        }
        (!kept.is_empty()).then_some(Self(kept))
    }

    /// What satisfies both.
    pub fn and(&self, other: &Self) -> Self {
        let joined = self.0.iter().flat_map(|ours| other.0.iter().map(move |theirs| ours | theirs));
        Self::any_of(joined).unwrap_or_else(|| self.clone())
    }

    pub fn is_public(&self) -> bool {
        self.0.iter().any(Together::is_empty)
    }

    pub fn alternatives(&self) -> impl Iterator<Item = &Together> {
        self.0.iter()
    }

    pub fn scopes(&self) -> impl Iterator<Item = &String> {
        self.0.iter().flatten()
    }

    pub fn renamed(&self, rename: impl Fn(&String) -> String) -> Self {
        let renamed = self.0.iter().map(|together| together.iter().map(&rename).collect());
        Self::any_of(renamed).unwrap_or_else(|| self.clone())
    }

    pub fn to_toml(&self) -> String {
        if self.is_public() {
            return "public = true".to_owned();
        }
        let alternatives = self.0.iter().map(|together| match together.first() {
            Some(only) if together.len() == 1 => Value::from(only.as_str()),
            _ => Value::from(Vec::from_iter(together.iter().cloned())),
        });
        format!("scopes = {}", Value::Array(alternatives.collect()))
    }
}

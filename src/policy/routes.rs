//! A route: which requests it fits, and what it requires of them.

use std::time::Duration;

use http::Method;

use super::authorize::Needs;
use super::field::{Field, Names};
use super::pattern::{Part, Pattern, Slot};
use super::readings::{self, Extent};

/// In bytes. No id in a key's `resources` is longer.
const LONGEST_RESOURCE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BodyMode {
    Check,
    Stamp,
    Stream,
}

/// What a route requires of a request, and where it sends it.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    /// `None` on a public route.
    pub needs: Option<Needs>,
    /// Whether the client's own `Authorization` goes to the upstream.
    pub keeps_authorization: bool,
    pub body: BodyMode,
    pub upstream: Option<usize>,
    pub rate_class: String,
}

#[derive(Clone, Debug)]
pub struct Route {
    pub pattern: Pattern,
    /// Empty for all.
    pub methods: Vec<Method>,
    pub host: Option<String>,
    pub rule: Rule,
    /// The parameter that resource restrictions apply to.
    pub resource: Option<Slot>,
    /// The id of the key's own that the resource has to be.
    pub resource_is: Option<Field>,
    pub timeout: Option<Duration>,
    /// It yields to any other route with the same path.
    pub is_fallback: bool,
}

impl Route {
    pub fn is_public(&self) -> bool {
        self.rule.needs.is_none()
    }

    /// Whether some request would fit both equally well.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let all_methods = self.methods.is_empty() && other.methods.is_empty();
        let share_a_method = self.methods.iter().any(|method| other.methods.contains(method));
        self.host == other.host
            && self.is_fallback == other.is_fallback
            && (all_methods || share_a_method)
            && self.pattern.is_same_shape(&other.pattern)
    }

    /// How well the route fits a request whose path it matches; more is better.
    pub(super) fn fit(&self, target: &Target<'_>) -> Option<u8> {
        let method = match target.method {
            _ if self.methods.is_empty() => 0,
            method if self.methods.contains(method) => 2,
            &Method::HEAD if self.methods.contains(&Method::GET) => 1,
            _ => return None,
        };
        let fit = if self.is_fallback { method } else { method + 3 };
        match &self.host {
            None => Some(fit),
            Some(host) => host.eq_ignore_ascii_case(target.host).then_some(fit + 3),
        }
    }

    /// The parameters that have to be one of the key's own ids.
    pub fn claims(&self, names: &Names) -> Vec<(Field, Slot)> {
        let named = |(name, slot): &(String, Slot)| Some((names.field(name)?, *slot));
        let named = self.pattern.parameters.iter().filter_map(named);
        named.chain(self.resource_is.zip(self.resource)).collect()
    }

    /// The resource that a path which matches this route names, if a key could list it.
    pub fn resource_in(&self, path: &str) -> Option<String> {
        let slot = self.resource?;
        let (segments, bytes) = match self.pattern.parts.get(slot.segment)? {
            Part::Rest => (LONGEST_RESOURCE + 2, LONGEST_RESOURCE + 1),
            Part::Template(_) => (1, Extent::WHOLE_SEGMENT),
            _ => (1, LONGEST_RESOURCE + 1),
        };
        let segments = readings::plain(path, Extent { segments: slot.segment + segments, bytes });
        let value = self.pattern.value(slot, &segments);
        let value = value.filter(|value| (1..=LONGEST_RESOURCE).contains(&value.len()))?;
        String::from_utf8(value.into_owned()).ok()
    }
}

#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub method: &'a Method,
    /// Without its port.
    pub host: &'a str,
    pub path: &'a str,
}

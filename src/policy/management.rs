//! `/v1/keys` and `/v1/roles`: keygate's own paths, unless the route table gives them to the upstream.

use super::pattern::Part;
use super::routes::Route;

const GROUPS: [&str; 2] = ["keys", "roles"];

/// Which of the two a path is in, by its first segments, in any case.
pub(super) fn group_of(segments: &[impl AsRef<[u8]>]) -> Option<usize> {
    let [version, group, ..] = segments else { return None };
    let is_group = |name: &&str| group.as_ref().eq_ignore_ascii_case(name.as_bytes());
    version.as_ref().eq_ignore_ascii_case(b"v1").then(|| GROUPS.iter().position(is_group))?
}

/// Which of the two a route spells out.
pub(super) fn group_named_by(route: &Route) -> Option<usize> {
    match &route.pattern.parts[..] {
        [Part::Literal(version), Part::Literal(group), ..] => group_of(&[version, group]),
        _ => None,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Owner {
    Keygate,
    /// The routes that spell the group out; a parameter does not match it.
    NamingRoutes,
    AnyRoute,
}

#[derive(Debug)]
pub(super) struct Owners([Owner; GROUPS.len()]);

impl Owners {
    pub fn new(routes: &[Route], is_exposed: bool) -> Self {
        let protects_all = routes.iter().any(|route| route.is_fallback);
        Self(std::array::from_fn(|group| {
            let is_named = routes.iter().any(|route| group_named_by(route) == Some(group));
            match (protects_all, is_named) {
                (true, _) if is_named || !is_exposed => Owner::AnyRoute,
                (false, true) => Owner::NamingRoutes,
                _ => Owner::Keygate,
            }
        }))
    }

    pub fn of(&self, segments: &[impl AsRef<[u8]>]) -> Owner {
        group_of(segments).map_or(Owner::AnyRoute, |group| self.0[group])
    }

    /// Whether a path is keygate's own, spelled exactly as the admin API spells it.
    pub fn is_keygates(&self, path: &str) -> bool {
        let name = path.strip_prefix("/v1/").and_then(|rest| rest.split('/').next());
        GROUPS
            .iter()
            .zip(self.0)
            .any(|(group, owner)| name == Some(group) && owner == Owner::Keygate)
    }
}

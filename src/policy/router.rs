//! The route table, and finding a request's route in it.

use std::borrow::Cow;

use http::header::ALLOW;
use http::{HeaderValue, Method};

use super::escapes::spells;
use super::field::{Field, Names};
use super::management::{Owner, Owners, group_named_by};
use super::path::{self, Path};
use super::pattern::{Part, Slot};
use super::readings::{self, Extent, Segments};
use super::routes::{Route, Target};
use super::tree::{Leniency, Node};
use crate::error::{ApiError, ApiResult, Code};

/// A tenant's, reseller's or workspace's, in bytes.
const LONGEST_ID: usize = 64;
const STRICT: Leniency = Leniency { folds_case: false, allows_empty: false };

/// Whose routes are in force.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Fibric,
    Own,
    /// Any of the user's own, over two that take every other request.
    ProtectAll,
}

#[derive(Debug)]
pub struct Router {
    pub origin: Origin,
    owners: Owners,
    routes: Vec<Route>,
    /// Each route's [`Route::claims`].
    claims: Vec<Vec<(Field, Slot)>>,
    root: Node,
    has_capitals: bool,
    /// A segment more than the deepest route and a byte more than the longest literal: the rest
    /// of a path cannot change its route. A template can end in a literal, so it needs all bytes.
    extent: Extent,
}

impl Router {
    /// `is_exposed` says that the proxy listener answers for the admin API.
    pub fn new(routes: Vec<Route>, origin: Origin, names: &Names, is_exposed: bool) -> Self {
        let (mut root, mut has_capitals) = (Node::default(), false);
        // `/v1/roles` is told apart whatever the table.
        let mut extent = Extent { segments: 2, bytes: "roles".len() + 1 };
        for (index, route) in routes.iter().enumerate() {
            let parts = &route.pattern.parts;
            root.insert(parts, index);
            extent.segments = extent.segments.max(parts.len() + 1);
            let is_capital = |byte: u8| byte.is_ascii_uppercase();
            for part in parts {
                match part {
                    Part::Literal(text) => {
                        has_capitals |= text.bytes().any(is_capital);
                        extent.bytes = extent.bytes.max(text.len() + 1);
                    }
                    Part::Template(template) => {
                        let texts =
                            template.between.iter().chain([&template.prefix, &template.suffix]);
                        has_capitals |= texts.flat_map(|text| text.bytes()).any(is_capital);
                        extent.bytes = Extent::WHOLE_SEGMENT;
                    }
                    Part::Parameter | Part::Rest => {}
                }
            }
        }
        let claims = routes.iter().map(|route| route.claims(names)).collect();
        let owners = Owners::new(&routes, is_exposed);
        Self { origin, owners, routes, claims, root, has_capitals, extent }
    }

    /// Whether a path, as spelled, is one of the admin API's that the proxy can expose.
    pub fn is_key_management(&self, path: &str) -> bool {
        self.owners.is_keygates(path)
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// At about the same cost for any path.
    pub fn glance<'a>(&'a self, target: Target<'a>) -> Glance<'a> {
        let segments = readings::plain(target.path, self.extent);
        Glance { index: self.best(&segments, STRICT, &target), segments, target }
    }

    /// The most specific route: from the left, a literal beats `{name}.json`, which beats `{name}`,
    /// which beats `{*rest}`; among equal paths, a named host wins, then a named method.
    pub fn find<'a>(&'a self, target: Target<'a>) -> ApiResult<Match<'a>> {
        self.confirm(&self.glance(target))
    }

    /// Checks the path's spelling, and every other way to read it.
    pub fn confirm<'a>(&'a self, glance: &Glance<'a>) -> ApiResult<Match<'a>> {
        let Glance { index, ref segments, target } = *glance;
        let path = Path::parse(target.path)?;
        // Only well inside a `{*rest}` is an empty segment the client's data.
        let is_data = |index: usize| {
            segments
                .iter()
                .take(self.routes[index].pattern.parts.len())
                .all(|text| !text.is_empty())
        };
        if path.has_gap && !index.is_some_and(is_data) {
            return Err(path::empty_segment());
        }
        let Some(index) = index else {
            if self.owners.of(segments) == Owner::Keygate {
                return Err(self.no_route());
            }
            readings::others(&path, self.extent, |reading| {
                self.best(reading, STRICT, &target).map_or(Ok(()), |_| Err(ambiguous()))
            })?;
            return Err(self.refusal(segments, &target));
        };
        let (route, mut has_claims) = (&self.routes[index], false);
        self.each_route(&path, segments, index, self.extent, &target, |other, _| {
            has_claims |= !self.claims[other].is_empty();
            match other == index || self.routes[other].rule == route.rule {
                true => Ok(()),
                false => Err(ambiguous()),
            }
        })?;
        Ok(Match { route, index, router: self, target, path, has_claims })
    }

    /// Visits the route that each reading leads to, strictly and leniently. The `plain` reading
    /// leads to route `index`.
    fn each_route(
        &self,
        path: &Path<'_>,
        plain: &Segments<'_>,
        index: usize,
        extent: Extent,
        target: &Target<'_>,
        mut visit: impl FnMut(usize, &Segments<'_>) -> ApiResult<()>,
    ) -> ApiResult<()> {
        let may_end_in_slash = !path.is_plain || target.path.ends_with('/');
        let mut follow = |reading: &Segments<'_>, exact: Option<usize>| {
            exact.map_or(Ok(()), |index| visit(index, reading))?;
            let folds_case = self.has_capitals
                || reading.iter().any(|segment| segment.iter().any(u8::is_ascii_uppercase));
            // Many servers read `/admin/` as `/admin/{*rest}`, so a wider `{*rest}` must not open it.
            let is_wide =
                |index: usize| self.routes[index].pattern.parts.last() == Some(&Part::Rest);
            if may_end_in_slash && reading.len() < extent.segments && exact.is_some_and(is_wide) {
                let longer: Segments<'_> =
                    reading.iter().cloned().chain([Cow::default()]).collect();
                let deeper = self.best(&longer, Leniency { folds_case, ..STRICT }, target);
                let is_deeper =
                    |index: &usize| self.routes[*index].pattern.parts.len() == longer.len();
                deeper.filter(is_deeper).map_or(Ok(()), |index| visit(index, &longer))?;
            }
            let allows_empty = !path.is_plain && reading.iter().any(|segment| segment.is_empty());
            let both = Leniency { folds_case, allows_empty };
            let each = [Leniency { folds_case, ..STRICT }, Leniency { allows_empty, ..STRICT }];
            let leniencies = each.into_iter().chain((folds_case && allows_empty).then_some(both));
            leniencies
                .filter(|leniency| *leniency != STRICT)
                .filter_map(|leniency| self.best(reading, leniency, target))
                .filter(|index| Some(*index) != exact)
                .try_for_each(|index| visit(index, reading))
        };
        follow(plain, Some(index))?;
        readings::others(path, extent, |reading| {
            if reading == plain {
                return Ok(());
            }
            match self.best(reading, STRICT, target) {
                None if self.owners.of(reading) != Owner::AnyRoute
                    && self.owners.of(plain) == Owner::AnyRoute =>
                {
                    Err(ambiguous())
                }
                exact => follow(reading, exact),
            }
        })
    }

    fn best(
        &self,
        segments: &Segments<'_>,
        leniency: Leniency,
        target: &Target<'_>,
    ) -> Option<usize> {
        let is_open = self.owners.of(segments) == Owner::AnyRoute;
        self.root.search(segments, leniency, &mut |candidates| {
            let allowed = candidates
                .iter()
                .filter(|at| is_open || group_named_by(&self.routes[**at]).is_some());
            let fits = allowed.filter_map(|at| Some((self.routes[*at].fit(target)?, *at)));
            fits.max().map(|(_, index)| index)
        })
    }

    #[cold]
    fn no_route(&self) -> ApiError {
        Code::NotFound.because(match self.origin {
            Origin::Fibric => {
                "No route matches this path. The gateway is using its built-in route table, which \
                 is for the Fibric API; for another service, start it with --protect-all or give \
                 it [[routes]]."
            }
            _ => "No route matches this path in the gateway's configured route table.",
        })
    }

    #[cold]
    fn refusal(&self, segments: &Segments<'_>, target: &Target<'_>) -> ApiError {
        let methods = self.routes.iter().flat_map(|route| &route.methods).chain([&Method::HEAD]);
        let mut methods: Vec<_> = methods.collect();
        methods.sort_by_key(|method| method.as_str());
        methods.dedup();
        methods
            .retain(|method| self.best(segments, STRICT, &Target { method, ..*target }).is_some());
        let allowed = methods.iter().map(|method| method.as_str()).collect::<Vec<_>>().join(", ");
        match HeaderValue::try_from(&allowed) {
            Ok(allow) if !methods.is_empty() => Code::MethodNotAllowed
                .because(format!("This path takes only {allowed}."))
                .with_header(ALLOW, allow),
            _ => self.no_route(),
        }
    }
}

pub struct Glance<'a> {
    /// The route that [`Router::confirm`] gives if it gives any. The spelling has not been checked, so
    /// this can only decide whether to ask for a key first.
    pub index: Option<usize>,
    segments: Segments<'a>,
    target: Target<'a>,
}

pub struct Match<'a> {
    pub route: &'a Route,
    /// The route's place in the table.
    pub index: usize,
    router: &'a Router,
    target: Target<'a>,
    path: Path<'a>,
    /// Whether some reading leads to a route that has claims.
    has_claims: bool,
}

impl Match<'_> {
    /// `None` when it depends on how the path is read. Worked out on demand, since few keys are
    /// confined to resources.
    pub fn resource(&self) -> Option<String> {
        let resource = self.route.resource_in(self.target.path)?;
        let slashes = resource.matches('/').count();
        let agreed = self.each_route(slashes, resource.len(), |index, reading| {
            let other = &self.router.routes[index];
            match other.resource.and_then(|slot| other.pattern.value(slot, reading)) {
                Some(read) if spells(&read, resource.as_bytes()) => Ok(()),
                _ => Err(ambiguous()),
            }
        });
        agreed.is_ok().then_some(resource)
    }

    /// Visits what each reading puts where one of the key's own ids has to be, if that is certain.
    /// A value too long to spell an id may be cut short, and is still too long.
    pub(super) fn each_claim(
        &self,
        mut visit: impl FnMut(Field, Option<&[u8]>) -> ApiResult<()>,
    ) -> ApiResult<()> {
        if !self.has_claims {
            return Ok(());
        }
        self.each_route(0, LONGEST_ID, |index, reading| {
            let route = &self.router.routes[index];
            let mut claims = self.router.claims[index].iter();
            claims.try_for_each(|(field, slot)| {
                visit(*field, route.pattern.value(*slot, reading).as_deref())
            })
        })
    }

    /// Reads far enough to tell a value with so many slashes and bytes from any other.
    fn each_route(
        &self,
        slashes: usize,
        bytes: usize,
        visit: impl FnMut(usize, &Segments<'_>) -> ApiResult<()>,
    ) -> ApiResult<()> {
        let least = self.router.extent;
        let extent =
            Extent { segments: least.segments + slashes, bytes: least.bytes.max(3 * bytes + 1) };
        let plain = readings::plain(self.target.path, extent);
        self.router.each_route(&self.path, &plain, self.index, extent, &self.target, visit)
    }
}

fn ambiguous() -> ApiError {
    path::invalid("could be read as another route")
}

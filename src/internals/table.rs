//! Route tables for the checks, and a plain way of matching their patterns.

use crate::keys::Scope;
use crate::policy::{BodyMode, Names, Needs, Origin, Route, Router, Rule};

pub(super) fn route(path: &str, scope: &str) -> Option<Route> {
    let rule = Rule {
        needs: Some(Needs::new(vec![vec![Scope::named(scope)?]])),
        keeps_authorization: false,
        body: BodyMode::Check,
        upstream: None,
        rate_class: String::new(),
    };
    Some(Route {
        pattern: path.parse().ok()?,
        methods: Vec::new(),
        host: None,
        rule,
        resource: None,
        resource_is: None,
        timeout: None,
        is_fallback: false,
    })
}

pub(super) fn router(routes: impl Iterator<Item = Route>) -> Router {
    Router::new(routes.collect(), Origin::Own, &Names::default(), false)
}

/// Every way in which a segment matches a part of a pattern, as its parameters' values.
pub(super) fn splits<'s>(part: &str, segment: &'s [u8], folds_case: bool) -> Vec<Vec<&'s [u8]>> {
    let (text, rest) = part.split_once('{').map_or((part, None), |(text, rest)| (text, Some(rest)));
    let is_text = |start: &[u8]| {
        start == text.as_bytes() || (folds_case && start.eq_ignore_ascii_case(text.as_bytes()))
    };
    let Some((_, segment)) =
        segment.split_at_checked(text.len()).filter(|(start, _)| is_text(start))
    else {
        return Vec::new();
    };
    let Some((_, rest)) = rest.and_then(|rest| rest.split_once('}')) else {
        return if segment.is_empty() { vec![Vec::new()] } else { Vec::new() };
    };
    let shortest = if rest.is_empty() { segment.len().max(1) } else { 1 };
    let with = |length| {
        let (value, after) = segment.split_at(length);
        splits(rest, after, folds_case)
            .into_iter()
            .map(move |values| [vec![value], values].concat())
    };
    (shortest..=segment.len()).flat_map(with).collect()
}

pub(super) fn matches(
    pattern: &str,
    segments: &[Vec<u8>],
    folds_case: bool,
    allows_empty: bool,
) -> bool {
    let parts: Vec<_> = pattern.split('/').skip(1).collect();
    let fits = |(part, segment): (&&str, &Vec<u8>)| {
        let is_bare = part.starts_with('{') && part.find('}') == Some(part.len() - 1);
        *part == "{*rest}"
            || (is_bare && allows_empty)
            || !splits(part, segment, folds_case).is_empty()
    };
    (segments.len() == parts.len() || (segments.len() > parts.len() && pattern.contains('*')))
        && parts.iter().zip(segments).all(fits)
}

//! The route table, and the rate classes that go with it.

use std::collections::BTreeMap;

use http::Method;

use super::access::{key_sources, tenancy_names};
use super::catalog::{self, not_in_catalog, ownership};
use super::document::Document;
use super::reader::Table;
use super::upstreams::Upstreams;
use super::values::{
    Parsed, Place, Value, boolean, host, one_of, parsed, positive_duration, text, whole,
};
use crate::keys::{Catalog, Rate, Scope};
use crate::limits::DEFAULT_CLASS;
use crate::policy::{
    BodyMode, Field, KeySources, Names, Needs, Origin, Pattern, Route, Router, Rule,
};
use crate::text::quote;

/// The built-in catalogue and route table.
pub const FIBRIC: &str = include_str!("../../config/fibric.toml");
const PROTECT_ALL: &str = include_str!("../../config/protect-all.toml");

pub struct Policy {
    pub key_sources: KeySources,
    pub names: Names,
    pub catalog: Catalog,
    /// By scope: the upstream paths, each holding `{id}`, any of which can show that a tenant owns
    /// a resource. No list is empty.
    pub ownership: BTreeMap<String, Vec<String>>,
    pub router: Router,
    /// Each tenant's limits, by route class.
    pub rates: BTreeMap<String, Rate>,
}

impl Policy {
    pub(super) fn read(
        root: &Table<'_>,
        upstreams: &Upstreams,
        protects_all: bool,
        is_exposed: bool,
    ) -> Self {
        let built_in =
            Document::parse("built-in".into(), if protects_all { PROTECT_ALL } else { FIBRIC });
        let built_in = built_in.unwrap_or_default();
        let built_in = built_in.root();
        let (scopes, built_in_scopes) = (root.table("scopes"), built_in.table("scopes"));
        let built_in_catalog = catalog::read(&built_in_scopes, &[], Catalog::default());
        let built_in_routes = || routes(&built_in.tables("routes"), &built_in_catalog, upstreams);

        let own_routes = root.tables("routes");
        let origin = match protects_all {
            true => Origin::ProtectAll,
            false if own_routes.is_empty() => Origin::Fibric,
            false => Origin::Own,
        };
        let catalog = match protects_all {
            true => catalog::read(&scopes, &[], built_in_catalog.clone()),
            false => catalog::read(&scopes, &built_in_catalog.grantable, Catalog::default()),
        };
        let (mut routes, mut owners) = (routes(&own_routes, &catalog, upstreams), BTreeMap::new());
        match origin {
            Origin::Own => {}
            Origin::ProtectAll => {
                routes.extend(
                    built_in_routes().into_iter().map(|route| Route { is_fallback: true, ..route }),
                );
            }
            Origin::Fibric => {
                routes = built_in_routes();
                owners = ownership(&built_in_scopes.table("ownership"), &built_in_catalog);
                if !built_in_catalog.grantable.iter().any(|scope| catalog.contains(scope)) {
                    scopes.warn_of("catalog", "none of these scopes opens a route of the built-in table, which is for the Fibric API: add [[routes]], or set proxy.protect_all");
                }
            }
        }
        if scopes.has("ownership") {
            owners = ownership(&scopes.table("ownership"), &catalog);
        }
        let names = tenancy_names(&root.table("tenancy"));
        let mut policy = Self {
            key_sources: key_sources(&root.table("auth"))
                .or_else(|| key_sources(&built_in.table("auth")))
                .unwrap_or(KeySources::BEARER),
            catalog,
            ownership: owners,
            router: Router::new(routes, origin, &names, is_exposed),
            names,
            rates: BTreeMap::new(),
        };
        let limits = root.table("rate_limits");
        for class in limits.names() {
            if !policy.has_class(class) {
                limits.complain_of(class, "no route has this rate_class");
            }
            policy.rates.extend(rate(&limits, class).map(|rate| (class.to_owned(), rate)));
        }
        policy
    }

    pub fn describe(&self) -> String {
        let own = self.router.routes().iter().filter(|route| !route.is_fallback).count();
        let routes = if own == 1 { "1 route".to_owned() } else { format!("{own} routes") };
        match self.router.origin {
            Origin::Fibric => "using the built-in route table, which is for the Fibric API; for \
                               another service, pass --protect-all or write [[routes]]"
                .to_owned(),
            Origin::Own => format!("using the configured route table, of {routes}"),
            Origin::ProtectAll if own == 0 => {
                "protecting every path, with the scopes api:read and api:write".to_owned()
            }
            Origin::ProtectAll => format!(
                "using {routes} of the configuration's, and api:read and api:write for every other path"
            ),
        }
    }

    pub fn has_class(&self, class: &str) -> bool {
        class == DEFAULT_CLASS
            || self.router.routes().iter().any(|route| route.rule.rate_class == class)
    }
}

pub(super) fn rate(limits: &Table<'_>, class: &str) -> Option<Rate> {
    let max = || whole(1..=i64::from(Rate::MOST));
    let (max, window) = if limits.is_table(class) {
        let table = limits.table(class);
        (table.require("max", max()), table.get("window", text))
    } else {
        (limits.get(class, max()), None)
    };
    let rate = Rate::new(max?, window.as_deref(), Rate::MOST);
    rate.map_err(|message| limits.complain_of(class, &message)).ok()
}

fn routes(tables: &[Table<'_>], catalog: &Catalog, upstreams: &Upstreams) -> Vec<Route> {
    let mut routes: Vec<(Route, Place)> = Vec::new();
    for table in tables {
        let Some(route) = route(table, catalog, upstreams) else { continue };
        if let Some((other, place)) = routes.iter().find(|(other, _)| other.conflicts_with(&route))
        {
            let (path, other) = (&route.pattern.text, &other.pattern.text);
            let place = table.document.refer_to(*place, table.place);
            table.complain(&format!(
                "{path} conflicts with {other} on {place}: a request could match both"
            ));
        }
        routes.push((route, table.place));
    }
    routes.into_iter().map(|(route, _)| route).collect()
}

fn route(table: &Table<'_>, catalog: &Catalog, upstreams: &Upstreams) -> Option<Route> {
    let pattern = table.require("path", parsed(str::parse::<Pattern>));
    let resource = table.get("resource", text).zip(pattern.as_ref()).and_then(|(name, pattern)| {
        let slot = pattern.position(&name);
        if slot.is_none() {
            table.complain_of("resource", &format!("the path has no parameter {}", quote(&name)));
        }
        slot
    });
    table.refuse_empty("methods", "leave it out to match all");
    let is_public = table.get("public", boolean).unwrap_or(false);
    match (is_public, table.has("scopes") && !table.is_empty_list("scopes")) {
        (true, true) => table.complain("a route has `scopes` or `public = true`, not both"),
        (false, false) => table.complain("a route needs `scopes`, or `public = true`"),
        _ => {}
    }
    let resource_is = table.get("resource_is", one_of(&Field::ALL.map(|id| (id.name(), id))));
    if resource_is.is_some() && !table.has("resource") {
        table.complain_of("resource_is", "needs `resource`, to name the parameter");
    }
    if resource_is.is_some() && is_public {
        table.complain_of("resource_is", "a public route has no key to compare with");
    }
    let needs = needs(table, catalog);

    let modes =
        [("check", BodyMode::Check), ("stamp", BodyMode::Stamp), ("stream", BodyMode::Stream)];
    let body = table.get("body", one_of(&modes)).unwrap_or(BodyMode::Check);
    if is_public && body == BodyMode::Stamp {
        table.warn_of("body", "a public route has no key whose ids could be stamped");
    }
    let rule = Rule {
        needs: (!is_public).then_some(needs),
        keeps_authorization: table.get("keep_authorization", boolean).unwrap_or(false),
        // With no key there is nothing to check a body against.
        body: if is_public { BodyMode::Stream } else { body },
        upstream: table.get("upstream", parsed(|name| upstreams.named(name))),
        rate_class: table
            .get("rate_class", parsed(class_name))
            .unwrap_or_else(|| DEFAULT_CLASS.to_owned()),
    };
    let methods = table.list("methods", parsed(method)).unwrap_or_default();
    let (host, timeout) = (table.get("host", host), table.get("timeout", positive_duration));
    Some(Route {
        pattern: pattern?,
        methods,
        host,
        rule,
        resource,
        resource_is,
        timeout,
        is_fallback: false,
    })
}

/// Each entry is enough by itself: a scope, or a list of scopes that a key needs together.
fn needs(table: &Table<'_>, catalog: &Catalog) -> Needs {
    let scope = |value: &Value| match text(value)? {
        name if catalog.contains(&name) => Scope::named(&name)
            .ok_or_else(|| "too many different scopes since the start: restart".to_owned()),
        name => Err(not_in_catalog(&name)),
    };
    let set = |value: &Value| -> Parsed<Vec<Scope>> {
        match value {
            Value::List(all) if all.is_empty() => Err("an inner list cannot be empty".to_owned()),
            Value::List(all) => all.iter().map(|item| scope(&item.value)).collect(),
            // A catalogue may have a scope of that name.
            Value::Text(word) if word == "any" && !catalog.contains(word) => Ok(Vec::new()),
            value => Ok(vec![scope(value)?]),
        }
    };
    let sets = table.list("scopes", set).unwrap_or_default();
    if sets.len() > 1 && sets.iter().any(Vec::is_empty) {
        table.complain_of("scopes", "\"any\" lets every working key in, so it stands alone");
    }
    Needs::new(sets)
}

fn method(name: &str) -> Result<Method, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE QUERY SEARCH REPORT PURGE \
                         PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK";
    let method = KNOWN.split(' ').find(|known| known.eq_ignore_ascii_case(name));
    method
        .and_then(|method| method.parse().ok())
        .ok_or_else(|| format!("{} is not an HTTP method", quote(name)))
}

fn class_name(name: &str) -> Result<String, &'static str> {
    let is_valid = (1..=64).contains(&name.len())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
    if is_valid { Ok(name.to_owned()) } else { Err("expected 1 to 64 letters, digits, `_` or `-`") }
}

//! `keygate explain`: what the route table makes of a request.

use anyhow::{Context, Result, anyhow};
use clap::Args;
use http::{Method, Uri};

use super::local::{ConfigFile, RouteFlags};
use crate::cli::terminal::print;
use crate::config::Config;
use crate::keys::Mode;
use crate::policy::{BodyMode, Field, Slot, Target, host_name};

#[derive(Args)]
pub(super) struct Request {
    /// Such as GET
    method: String,
    /// A path such as /v1/events/evt_1, or a whole URL
    path: String,
    /// The request's host, for tables that route by it
    #[arg(long)]
    host: Option<String>,
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    routes: RouteFlags,
}

pub(super) fn run(request: Request) -> Result<()> {
    let config = Config::load(&request.routes.add_to(request.file.sources()))?;
    let method: Method =
        request.method.to_uppercase().parse().context("METHOD is not an HTTP method")?;
    let uri: Uri = request.path.parse().context("PATH is not a path such as /v1/events")?;
    if config.policy.router.is_key_management(uri.path()) {
        let scope = if method.is_safe() || uri.path() == "/v1/keys/validate" {
            "keys:read"
        } else {
            "keys:write"
        };
        return Ok(print(&format!(
            "route       keygate's own admin API, never forwarded\nscopes      {scope}"
        ))?);
    }
    let host = host_name(request.host.as_deref().or(uri.host()).unwrap_or(""));
    let found = config.policy.router.find(Target { method: &method, host, path: uri.path() });
    let found =
        found.map_err(|refusal| anyhow!("{}: {}", refusal.code().name(), refusal.message()))?;

    let (route, rule) = (found.route, &found.route.rule);
    let methods: Vec<_> = route.methods.iter().map(Method::as_str).collect();
    let upstream = |mode| {
        config
            .upstreams
            .choose(Some(route), host, mode)
            .map(|index| config.upstreams.all[index].name.clone())
    };
    let body = match rule.body {
        BodyMode::Check => "check",
        BodyMode::Stamp => "stamp",
        BodyMode::Stream => "stream",
    };
    let claim = |(field, slot): (Field, Slot)| {
        let key = if field == Field::Workspace { "a pinned key" } else { "the key" };
        format!("segment {} must be {key}'s {}", slot.segment + 1, field.name())
    };
    let claims: Vec<_> = route.claims(&config.policy.names).into_iter().map(claim).collect();
    let lines = [
        ("route", Some(route.pattern.text.clone())),
        ("methods", Some(if methods.is_empty() { "all".to_owned() } else { methods.join(", ") })),
        ("host", route.host.clone()),
        (
            "scopes",
            Some(
                rule.needs
                    .as_ref()
                    .map_or("none: the route is public".to_owned(), |needs| needs.describe("")),
            ),
        ),
        ("resource", found.resource()),
        ("tenancy", (!claims.is_empty()).then(|| claims.join("; "))),
        ("body", Some(body.to_owned())),
        ("rate class", Some(rule.rate_class.clone())),
        ("upstream", upstream(Mode::Live)),
        (
            "test keys",
            upstream(Mode::Test).filter(|test| Some(test) != upstream(Mode::Live).as_ref()),
        ),
    ];
    let lines: Vec<_> = lines
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name:<12}{}", value?)))
        .collect();
    Ok(print(&lines.join("\n"))?)
}

//! The decision on a request's head, which the proxy and forward-auth share.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, Method};
use hyper::body::{Body, Incoming};

use super::cors;
use super::exchange::Exchange;
use super::permit::Permit;
use super::upstream::Pool;
use crate::config::Config;
use crate::error::{ApiResult, Code};
use crate::keys::{Digest, Mode, Principal};
use crate::policy::{BodyMode, Match, Route, Target, Tenancy, authorize, check_alive};

#[derive(Clone, Copy)]
pub(super) struct Admission<'a> {
    pub route: &'a Route,
    /// It needed no key, as a browser's question about another request.
    pub is_preflight: bool,
    pub instant: Instant,
}

impl<'a> Exchange<'a> {
    pub async fn admit(
        &mut self,
        target: Target<'_>,
        query: &str,
        headers: &HeaderMap,
    ) -> ApiResult<Admission<'a>> {
        let (config, client) = (self.config(), self.arrival.client);
        let router = &config.policy.router;
        let preflight = self
            .arrival
            .origin
            .as_ref()
            .and_then(|_| cors::preflight_method(target.method, headers));
        let target = Target { method: preflight.as_ref().unwrap_or(target.method), ..target };
        let is_connect = target.method == Method::CONNECT;
        let glance = router.glance(target);
        let find = || match is_connect {
            true => Err(Code::MethodNotAllowed.because("CONNECT is not forwarded.")),
            false => router.confirm(&glance),
        };
        // Reading a path in every way costs more, and waits for the key unless none is needed.
        let index = glance.index.filter(|_| !is_connect);
        self.note_route(index);
        let glanced = index.map(|index| &router.routes()[index]);
        let is_open = |route: &&Route| preflight.is_some() || route.is_public();
        let (index, is_preflight) = match glanced.filter(is_open).and_then(|_| find().ok()) {
            Some(found) => (found.index, preflight.is_some()),
            // The key comes first, so that a stranger learns nothing of the routes.
            None => {
                let key = self.authenticate(glanced, target.path, query, headers).await?;
                let found = find()?;
                check_access(key, client, config, &found, query)?;
                (found.index, false)
            }
        };
        Ok(Admission {
            route: &router.routes()[index],
            is_preflight,
            instant: self.note_admitted(),
        })
    }

    async fn authenticate(
        &mut self,
        route: Option<&Route>,
        path: &str,
        query: &str,
        headers: &HeaderMap,
    ) -> ApiResult<&Principal> {
        let Config { policy, limits, .. } = self.config();
        let keeps = route.is_some_and(|route| route.rule.keeps_authorization);
        let token = &*policy.key_sources.find(headers, query, keeps, limits.token)?;
        let (digest, cache) = (Digest::of(token), &self.gate.shared.cache);
        let key = match cache.hit(&self.gate.front, &digest, self.arrival.instant) {
            Some(found) => {
                self.note_hit();
                found?
            }
            None => Box::pin(cache.find_token(&digest, token, self.arrival.client)).await?,
        };
        self.note_secret(token, path);
        check_alive(&key, self.arrival.time())?;
        Ok(self.note_key(key))
    }

    pub fn upstream(&self, route: &Route, host: &str) -> ApiResult<&'a Arc<Pool>> {
        let mode = self.key().map_or(Mode::Live, |key| key.mode);
        let index = self.config().upstreams.choose(Some(route), host, mode);
        let index = index
            .ok_or_else(|| Code::UpstreamUnavailable.because("No upstream serves this host."))?;
        Ok(&self.generation.pools[index])
    }

    pub fn limit(&self, route: &'a Route) -> impl Future<Output = ApiResult<Option<Permit<'a>>>> {
        Permit::take(self.gate, self.config(), route, self.key())
    }
}

/// Address, scope and resource; then the ids in the path and query.
fn check_access(
    key: &Principal,
    client: IpAddr,
    config: &Config,
    found: &Match<'_>,
    query: &str,
) -> ApiResult<()> {
    if let Some(needs) = &found.route.rule.needs {
        authorize(key, client, needs, || found.resource())?;
    }
    let tenancy = Tenancy::of(key, &config.policy.names);
    tenancy.check_path(found)?;
    if query.is_empty() { Ok(()) } else { tenancy.check_query(query.as_bytes()) }
}

impl Admission<'_> {
    pub fn inspects(&self, body: &Option<Incoming>) -> bool {
        body.as_ref().is_some_and(|body| !body.is_end_stream())
            && (self.route.rule.body != BodyMode::Stream || self.is_preflight)
    }
}

//! The decision on a request's head, which the proxy and forward-auth share.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderMap, Method};

use super::cors;
use super::exchange::Exchange;
use super::upstream::Pool;
use crate::config::Config;
use crate::error::{ApiResult, Code};
use crate::keys::{Digest, Mode, Principal, Time};
use crate::policy::{Match, Names, Route, Target, Tenancy, authorize, check_alive};

impl<'a> Exchange<'a> {
    pub async fn admit(
        &mut self,
        target: Target<'_>,
        query: &str,
        headers: &HeaderMap,
    ) -> ApiResult<&'a Route> {
        let router = &self.generation.config.policy.router;
        let preflight =
            self.origin.as_ref().and_then(|_| cors::preflight_method(target.method, headers));
        let target = Target { method: preflight.as_ref().unwrap_or(target.method), ..target };
        let is_connect = target.method == Method::CONNECT;
        let find = || match is_connect {
            true => Err(Code::MethodNotAllowed.because("CONNECT is not forwarded.")),
            false => router.find(target),
        };
        // Reading a path in every way costs more, and waits for the key unless none is needed.
        self.route = router.glance(target).filter(|_| !is_connect);
        let is_open = |index: &usize| preflight.is_some() || router.routes()[*index].is_public();
        let found = match self.route.filter(is_open).and_then(|_| find().ok()) {
            Some(found) => {
                self.is_preflight = preflight.is_some();
                found
            }
            // The key comes first, so that a stranger learns nothing of the routes.
            None => self.authenticate(headers, query).await?.permit(find()?, query)?,
        };
        self.admitted = Some(Instant::now());
        Ok(&router.routes()[found.index])
    }

    async fn authenticate(&mut self, headers: &HeaderMap, query: &str) -> ApiResult<Caller<'_>> {
        let Config { policy, limits, .. } = &*self.generation.config;
        let keeps =
            self.route.is_some_and(|index| policy.router.routes()[index].rule.keeps_authorization);
        let token = &*policy.key_sources.find(headers, query, keeps, limits.token)?;
        let (digest, cache) = (Digest::of(token), &self.gate.shared.cache);
        let hit = cache.hit(&self.gate.front, &digest, self.started);
        self.is_hit = hit.is_some();
        let principal = match hit {
            Some(principal) => principal,
            None => Box::pin(cache.find_token(&digest, token, self.client)).await?,
        };
        check_alive(&principal, self.now)?;
        Ok(Caller {
            principal: self.principal.insert(principal),
            address: self.client,
            names: &policy.names,
        })
    }

    pub fn upstream(&self, route: &Route, host: &str) -> ApiResult<&'a Arc<Pool>> {
        let mode = self.principal.as_ref().map_or(Mode::Live, |principal| principal.mode);
        let index = self.generation.config.upstreams.choose(Some(route), host, mode);
        let index = index
            .ok_or_else(|| Code::UpstreamUnavailable.because("No upstream serves this host."))?;
        Ok(&self.generation.pools[index])
    }

    pub async fn limit(&mut self, route: &Route) -> ApiResult<()> {
        if let Some(limits) = self.limits(route) {
            let before = Time::now();
            self.standing = self.gate.shared.limiter.admit(&self.gate.recent, limits).await?;
            self.refundable = Some(before);
        }
        Ok(())
    }
}

struct Caller<'a> {
    principal: &'a Principal,
    address: std::net::IpAddr,
    names: &'a Names,
}

impl Caller<'_> {
    /// Address, scope and resource; then the ids in the path and query.
    fn permit<'m>(&self, found: Match<'m>, query: &str) -> ApiResult<Match<'m>> {
        if let Some(needs) = &found.route.rule.needs {
            authorize(self.principal, self.address, needs, || found.resource())?;
        }
        let tenancy = Tenancy::of(self.principal, self.names);
        tenancy.check_path(&found)?;
        if !query.is_empty() {
            tenancy.check_query(query.as_bytes())?;
        }
        Ok(found)
    }
}

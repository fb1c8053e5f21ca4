//! A request's place within its rate limits.

use std::sync::Arc;

use super::gate::Gate;
use crate::config::Config;
use crate::error::ApiResult;
use crate::keys::{Principal, Time};
use crate::limits::{Limits, Standing};
use crate::policy::Route;

/// It goes back unless it is spent, so that a request that is refused later costs none.
pub(super) struct Permit<'a> {
    gate: &'a Gate,
    config: &'a Config,
    route: &'a Route,
    /// Until it is spent.
    key: Option<Arc<Principal>>,
    taken: Time,
    standing: Option<Standing>,
}

impl<'a> Permit<'a> {
    /// `None` where there is no limit.
    pub async fn take(
        gate: &'a Gate,
        config: &'a Config,
        route: &'a Route,
        key: Option<&Arc<Principal>>,
    ) -> ApiResult<Option<Self>> {
        let Some(limits) = limits(config, route, key) else { return Ok(None) };
        let taken = Time::now();
        let standing = gate.shared.limiter.admit(&gate.recent, limits).await?;
        Ok(Some(Self { gate, config, route, key: key.cloned(), taken, standing }))
    }

    pub fn spend(mut self) -> Option<Standing> {
        self.key = None;
        self.standing
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        if let Some(limits) = limits(self.config, self.route, self.key.as_ref()) {
            self.gate.shared.limiter.refund(&self.gate.recent, &limits, self.taken);
        }
    }
}

fn limits<'a>(
    config: &Config,
    route: &'a Route,
    key: Option<&'a Arc<Principal>>,
) -> Option<Limits<'a>> {
    Limits::on(key?, &route.rule.rate_class, &config.policy.rates)
}

//! Asking the upstream, as a tenant, for one of its resources.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, Request, StatusCode};
use tokio::runtime::Handle;

use super::headers;
use super::upstream::{Outbound, Outgoing, Pool, Room};
use crate::budgets::Budgets;
use crate::config::Live;
use crate::error::{ApiResult, Code};
use crate::keys::Principal;
use crate::limits::{DEFAULT_CLASS, Limiter, Limits, Recent};
use crate::policy::Target;
use crate::shares::{Party, cuttable};
use crate::telemetry::{Metrics, request_id};

const AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Prober {
    pub config: Live,
    pub limiter: Arc<Limiter>,
    pub budgets: Arc<Budgets>,
    pub metrics: Arc<Metrics>,
}

impl Prober {
    /// The status of a GET of each path, stamped as `principal`. Each takes a place at the upstream as
    /// the tenant's own requests do, and if `is_metered`, a permit of its rate limit.
    pub async fn probe(
        self: Arc<Self>,
        principal: Principal,
        paths: Vec<String>,
        is_metered: bool,
    ) -> ApiResult<Vec<StatusCode>> {
        let (config, recent) = (self.config.load_full(), Recent::default());
        let pools = vec![OnceLock::new(); config.upstreams.all.len()];
        let get = async |path: String| {
            let found =
                config.policy.router.find(Target { method: &Method::GET, host: "", path: &path });
            let route = found.ok().map(|found| found.route);
            let index = config.upstreams.choose(route, "", principal.mode);
            let unplaced = || {
                Code::UpstreamUnavailable.because(
"No upstream can confirm who owns a resource. The gateway needs one for the path in scopes.ownership.",
)
            };
            let index = index.ok_or_else(unplaced)?;
            let pool = pools[index].get_or_init(|| {
                let upstream = config.upstreams.all[index].clone();
                let room = Room::new(&upstream, &config, &self.budgets);
                Pool::new(upstream, room, self.metrics.clone(), &Handle::current())
            });
            let class = route.map_or(DEFAULT_CLASS, |route| &route.rule.rate_class);
            if let Some(limits) =
                Limits::on(&principal, class, &config.policy.rates).filter(|_| is_metered)
            {
                self.limiter.admit(&recent, limits).await?;
            }

            let (mut head, ()) = Request::get(path).body(()).map_err(|_| unplaced())?.into_parts();
            headers::vouch(&mut head.headers, &config, Some(&principal), &pool.spec.name)?;
            let stamp =
                &|headers: &mut HeaderMap| headers::stamp(headers, Some(&principal), &request_id());
            let (body, patience) = (Outbound::Whole(Bytes::new()), pool.spec.timeout.min(PATIENCE));
            let mut outgoing = Outgoing {
                head: &mut head,
                hold: pool.room.hold(Party::Key(&principal), &body)?,
                body,
                host: None,
                stamp,
                needs_http1: false,
                patience,
                now: Instant::now(),
            };
            Ok(pool.send(&mut outgoing).await?.status())
        };
        let gets: Vec<_> = paths.into_iter().map(get).collect();
        cuttable(stream::iter(gets).buffered(AT_ONCE).try_collect()).await
    }
}

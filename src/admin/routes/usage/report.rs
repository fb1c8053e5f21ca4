//! The periods that a call asks about, and their figures as the API shows them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::admin::http::call::Call;
use crate::error::ApiResult;
use crate::keys::time::{DAY, HOUR};
use crate::keys::{TenantId, Time, Timestamp, Window};
use crate::store::{Book, Counts, Period, Total};
use crate::usage::latency::percentile_ms;

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum UsagePeriod {
    Hourly,
    Daily,
    Monthly,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct RangeQuery {
    #[param(inline)]
    period: Option<UsagePeriod>,
    /// RFC 3339, or a date.
    #[param(value_type = Option<String>)]
    from: Option<Time>,
    /// RFC 3339, or a date.
    #[param(value_type = Option<String>)]
    to: Option<Time>,
}

pub(super) struct Range {
    period: UsagePeriod,
    window: Window,
    /// What its periods are merged from, and the starts of those.
    pub source: Period,
    pub starts: Vec<Time>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = UsageReport)]
pub(super) struct Report {
    period: UsagePeriod,
    /// Periods with traffic, oldest first.
    data: Vec<UsageBucket>,
    totals: UsageTotals,
    /// keygate's own codes; `upstream_404` and the like; and `abandoned`, where the client left first.
    errors_by_code: BTreeMap<String, u64>,
}

#[derive(Serialize, ToSchema)]
struct UsageBucket {
    start: Timestamp,
    requests: u64,
    errors: u64,
    latency_p50_ms: f64,
    latency_p99_ms: f64,
    errors_by_code: BTreeMap<String, u64>,
}

#[derive(Serialize, ToSchema)]
struct UsageTotals {
    requests: u64,
    errors: u64,
}

impl Range {
    pub fn of(call: &Call) -> ApiResult<Self> {
        let (from, to) = call.time_range()?;
        let query = RangeQuery { period: call.choice("period")?, from, to };
        let period = query.period.unwrap_or(UsagePeriod::Daily);
        // With how far back it goes by default.
        let (window, source, span) = match period {
            UsagePeriod::Hourly => (Window::Seconds(HOUR), Period::Hour, DAY),
            UsagePeriod::Daily => (Window::Seconds(DAY), Period::Day, 30 * DAY),
            UsagePeriod::Monthly => (Window::CalendarMonth, Period::Day, 365 * DAY),
        };
        let to = query.to.unwrap_or_else(Time::now);
        let first = window.start(query.from.unwrap_or(to.minus(span)));
        // The days after `to` still belong to its month.
        let last = window.end(window.start(to)).minus(1).max(to);
        Ok(Self { period, window, source, starts: call.admin.store.periods(source, first, last) })
    }

    /// A tenant's, or with `None` all tenants', within the caller's reach and the call's `mode`.
    pub async fn totals(
        &self,
        call: &Call,
        tenant: Option<&TenantId>,
    ) -> ApiResult<Vec<(Time, Total)>> {
        let mut totals = Vec::new();
        for mode in call.modes()? {
            let book = Book { workspace: call.caller.reach.workspace.clone(), mode };
            totals.extend(call.admin.store.totals(tenant, &book, self.source, &self.starts).await?);
        }
        Ok(totals)
    }

    pub fn report<'a>(&self, periods: impl Iterator<Item = (Time, &'a Counts)>) -> Report {
        let (mut merged, mut all) = (BTreeMap::<Time, Counts>::new(), Counts::default());
        for (start, counts) in periods {
            merged.entry(self.window.start(start)).or_default().merge(counts);
            all.merge(counts);
        }
        let bucket = |(start, counts): (Time, Counts)| UsageBucket {
            start: Timestamp(start),
            requests: counts.requests(),
            errors: counts.errors,
            latency_p50_ms: percentile_ms(&counts, 50),
            latency_p99_ms: percentile_ms(&counts, 99),
            errors_by_code: counts.causes,
        };
        Report {
            period: self.period,
            data: merged.into_iter().map(bucket).collect(),
            totals: UsageTotals { requests: all.requests(), errors: all.errors },
            errors_by_code: all.causes,
        }
    }
}

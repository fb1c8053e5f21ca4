//! Rate counters and usage, in each tenant's own hash slot.

use std::collections::HashMap;

use redis::{Value, pipe};
use serde_json::json;

use super::Redis;
use super::answers::read;
use super::script::{CLAIM, Call, USAGE};
use crate::keys::time::DAY;
use crate::keys::{KeyId, TenantId, Time};
use crate::store::usage::Sending;
use crate::store::{
    Claim, Counts, Granted, Period, Posting, Ranking, StoreError, StoreResult, Total,
};

/// The fields of a period's hash. Those that are numbers are latency buckets.
const REQUESTS: &str = "n";
const ERRORS: &str = "e";
const CAUSE: &str = "c:";
const KEYS: &str = "keys";
const TENANTS: &str = "tenants";

/// Key names within one tenant.
struct Names(String);

impl Names {
    fn last_used(&self, key: &KeyId) -> String {
        [&self.0, "last:", key.as_str()].concat()
    }

    /// `owner` is a key's id or a book.
    fn usage(&self, owner: &str, period: Period, time: Time) -> String {
        let kind = match period {
            Period::Hour => "hour:",
            Period::Day => "day:",
        };
        let mut number = itoa::Buffer::new();
        [&self.0, kind, owner, "/", number.format(time.0 / period.seconds())].concat()
    }
}

impl Redis {
    /// No tenant's id is `*`, which stands for all.
    fn names(&self, tenant: impl std::fmt::Display) -> Names {
        Names(format!("{}{{t:{tenant}}}:", self.link.options().prefix))
    }

    pub(super) async fn claim_permits(&self, claim: &Claim) -> StoreResult<Granted> {
        let Claim { counter, window, start, .. } = claim;
        // It outlives its window by a minute, for replicas whose clocks are behind.
        let lifetime = start.plus(*window).0.saturating_sub(Time::now().0) + 60;
        let mut call = Call::new(&CLAIM);
        call.key(format!("{}limit:{counter}/{window}/{}", self.names(&claim.tenant).0, start.0));
        call.arg(claim.holder.as_str()).arg(claim.serial).arg(lifetime);
        call.arg(claim.max).arg(claim.needed).arg(claim.wanted).arg(claim.returned);
        let (permits, remaining) = read(call.run(&self.link, self.counters).await?)?;
        Ok(Granted { permits, remaining })
    }

    pub(super) async fn add_batch(&self, sending: Sending<'_>) -> StoreResult<Vec<u64>> {
        let names = self.names(sending.tenant.map_or("*", TenantId::as_str));
        let lifetime = |period: Period, time: Time| {
            (period.seconds() - time.0 % period.seconds() + self.retention.of(period)).to_string()
        };
        let mut call = Call::new(&USAGE);
        call.key(format!("{}flushed:{}", names.0, sending.holder.as_str())).arg(sending.serial);
        // One argument for all, since some services take no more than 3,999.
        let mut rows = Vec::with_capacity(sending.rows.len());
        for row in sending.rows {
            call.key(names.last_used(&row.key));
            let mut values = vec![row.last_used.0.to_string()];
            for period in Period::ALL {
                call.key(names.usage(row.key.as_str(), period, row.last_used));
                values.push(lifetime(period, row.last_used));
            }
            rows.push([values, increments(&row.counts)].concat());
        }
        let mut postings = Vec::with_capacity(sending.postings.len());
        for posting @ Posting { book, period, start, total, .. } in sending.postings {
            call.key(names.usage(&book.to_string(), *period, *start));
            postings.push(json!([
                lifetime(*period, *start),
                increments(&total.counts),
                rankings(posting)
            ]));
        }
        call.arg(json!(rows).to_string()).arg(json!(postings).to_string()).arg(Ranking::KEPT);
        read(call.run(&self.link, self.counters).await?)
    }

    pub(super) async fn read_last_used(
        &self,
        tenant: &TenantId,
        keys: &[KeyId],
    ) -> StoreResult<Vec<Option<Time>>> {
        let names = self.names(tenant);
        let mut commands = pipe();
        commands.cmd("MGET").arg(keys.iter().map(|key| names.last_used(key)).collect::<Vec<_>>());
        let mut replies = self.link.query(self.counters, &names.0, &commands).await?;
        let times: Vec<Option<i64>> = read(replies.pop().unwrap_or(Value::Nil))?;
        Ok(times.into_iter().map(|time| u64::try_from(time?).ok().map(Time)).collect())
    }

    /// `owner` is a key's id or a book.
    pub(super) async fn read_usage(
        &self,
        tenant: Option<&TenantId>,
        owner: &str,
        period: Period,
        starts: &[Time],
    ) -> StoreResult<Vec<Total>> {
        let names = self.names(tenant.map_or("*", TenantId::as_str));
        let mut commands = pipe();
        for start in starts {
            commands.cmd("HGETALL").arg(names.usage(owner, period, *start));
        }
        let replies = self.link.query(self.counters, &names.0, &commands).await?;
        replies.into_iter().map(|reply| Ok(total(read(reply)?))).collect()
    }

    pub(super) async fn remove_usage(&self, tenant: &TenantId, key: &KeyId) -> StoreResult<()> {
        let names = self.names(tenant);
        let mut commands = pipe();
        let mut counts = Vec::new();
        for period in Period::ALL {
            let starts = period.retained(self.retention, Time::now());
            counts.extend(starts.into_iter().map(|start| names.usage(key.as_str(), period, start)));
        }
        let last_used = names.last_used(key);
        commands.cmd("DEL").arg(&last_used).cmd("SET").arg(&last_used).arg(-1).arg("EX").arg(DAY);
        counts.chunks(1000).for_each(|chunk| _ = commands.cmd("DEL").arg(chunk));
        match self.link.query(self.counters, &names.0, &commands).await {
            // A full Redis refuses the mark alone, and also the late batches that it is there to stop.
            Err(StoreError::Full) => Ok(()),
            result => result.map(drop),
        }
    }
}

/// Fields and what to add to each; nothing for no requests.
fn increments(counts: &Counts) -> Vec<String> {
    let sums = [(REQUESTS.to_owned(), counts.requests()), (ERRORS.to_owned(), counts.errors)];
    let latencies = counts.latencies.iter().map(|(bucket, count)| (bucket.to_string(), *count));
    let causes = counts.causes.iter().map(|(cause, count)| ([CAUSE, cause].concat(), *count));
    let all = sums.into_iter().chain(latencies).chain(causes).filter(|(_, count)| *count > 0);
    all.flat_map(|(field, count)| [field, count.to_string()]).collect()
}

fn rankings(posting: &Posting) -> serde_json::Value {
    let known =
        |ranking: &Ranking| ranking.0.iter().map(|member| json!(member)).collect::<Vec<_>>();
    let mut keys = known(&posting.total.keys);
    keys.extend(posting.ranks.iter().map(|rank| json!([rank.key, 0, rank.figure])));
    let both = [(KEYS, keys), (TENANTS, known(&posting.total.tenants))];
    both.into_iter().filter(|(_, members)| !members.is_empty()).collect()
}

fn total(fields: HashMap<String, String>) -> Total {
    let ranking = |text: &str| {
        let members = text.split(' ').filter_map(|member| member.split_once('='));
        Ranking(
            members
                .filter_map(|(member, count)| Some((member.to_owned(), count.parse().ok()?)))
                .collect(),
        )
    };
    let mut total = Total::default();
    for (field, value) in &fields {
        let count = value.parse().unwrap_or(0);
        match (field.as_str(), field.strip_prefix(CAUSE)) {
            (ERRORS, _) => total.counts.errors = count,
            (KEYS, _) => total.keys = ranking(value),
            (TENANTS, _) => total.tenants = ranking(value),
            (_, Some(cause)) => drop(total.counts.causes.insert(cause.to_owned(), count)),
            (_, None) => {
                total.counts.latencies.extend(field.parse().ok().map(|bucket: u8| (bucket, count)))
            }
        }
    }
    total
}

//! Sends each tenant's rows, in batches that the gateway will take.

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};

use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use reqwest::StatusCode;
use serde_json::json;

use super::gateway::{Gateway, Target};
use super::names::Names;
use super::outcome::{Outcome, Verdict};
use super::row::{Destination, Row};
use crate::cli::remote::client::Client;
use crate::cli::remote::failure::{Exit, Failure};

const MAX_ROWS: usize = 1000;
/// Well inside the default `limits.admin_body`. A lower limit shows itself as a 413.
const MAX_BYTES: usize = 512 * 1024;
/// Enough to hide the wait for the store and the fleet, and few enough to leave the gateway to others.
const TENANTS_AT_ONCE: usize = 4;
/// Steps double after the first few, so these pass any number of namesakes.
const RENAMINGS: u32 = 30;

pub(super) struct Uploaded {
    /// One for each row, in order.
    pub outcomes: Vec<Outcome>,
    pub new_tenants: Vec<Destination>,
}

/// `named` is the tenant that the command line names. Without it nothing can be done.
pub(super) async fn send(
    client: &Client,
    rows: &mut [Row],
    named: Option<&str>,
    is_dry_run: bool,
) -> Result<Uploaded, Failure> {
    let refusal = |row: &Row| Some(Outcome::refused("invalid_parameter", row.refusal.as_ref()?));
    let mut outcomes: Vec<_> = rows.iter().map(refusal).collect();
    let groups = by_tenant(rows);
    let progress = progress_bar(groups.iter().map(|group| group.rows.len()).sum());
    let upload = Upload {
        gateway: Gateway { client, progress },
        named,
        is_dry_run,
        budget: MAX_BYTES.into(),
    };

    let (is_single, mut new_tenants) = (groups.len() == 1, Vec::new());
    let lines: Vec<_> =
        groups.iter().take(1).flat_map(|group| &group.rows).map(|row| row.line).collect();
    let sent = stream::iter(groups).map(|group| upload.tenant(group)).buffered(TENANTS_AT_ONCE);
    let sent = sent.try_for_each(|sent| {
        sent.outcomes.into_iter().for_each(|(at, outcome)| outcomes[at] = Some(outcome));
        new_tenants.extend(sent.made);
        async { Ok(()) }
    });
    if let Err(mut failure) = sent.await {
        let done = upload.gateway.progress.position() as usize;
        let place =
            lines.get(done).filter(|_| is_single).map(|line| format!(" before line {line}"));
        if done > 0 && !is_dry_run {
            let rows =
                place.map_or(format!("{done} rows"), |place| format!("the {done} rows{place}"));
            failure.message += &format!("; {rows} were sent, and importing the file again is safe");
        }
        return Err(failure);
    }
    for (at, row) in rows.iter().enumerate() {
        if let Some(first) = row.twin {
            outcomes[at] = outcomes[first].as_ref().map(Outcome::again);
        }
    }
    let unsent = || Outcome::refused("invalid_parameter", "it was not sent");
    let outcomes = outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(unsent)).collect();
    Ok(Uploaded { outcomes, new_tenants })
}

/// One tenant's rows, and their places among all rows.
#[derive(Default)]
struct Group<'a> {
    places: Vec<usize>,
    rows: Vec<&'a mut Row>,
}

fn by_tenant(rows: &mut [Row]) -> Vec<Group<'_>> {
    let (mut groups, mut known) = (Vec::<Group<'_>>::new(), HashMap::new());
    let rows = rows.iter_mut().enumerate();
    for (at, row) in rows.filter(|(_, row)| row.refusal.is_none() && row.twin.is_none()) {
        let group = *known.entry(row.tenant_id().map(str::to_owned)).or_insert_with(|| {
            groups.push(Group::default());
            groups.len() - 1
        });
        groups[group].places.push(at);
        groups[group].rows.push(row);
    }
    groups
}

struct Upload<'a> {
    gateway: Gateway<'a>,
    named: Option<&'a str>,
    is_dry_run: bool,
    /// The bytes in a batch.
    budget: Cell<usize>,
}

struct Sent {
    outcomes: Vec<(usize, Outcome)>,
    made: Option<Destination>,
}

impl Upload<'_> {
    async fn tenant(&self, Group { places, mut rows }: Group<'_>) -> Result<Sent, Failure> {
        let mut names = Names::mend(&mut rows);
        let tenant = rows.first().and_then(|row| row.tenant.clone());
        let target = Target {
            tenant: tenant.as_ref().map(|tenant| &*tenant.id),
            is_dry_run: self.is_dry_run,
        };
        let (outcomes, is_made) = match (self.rows(target, &mut rows, &mut names).await, &tenant) {
            (Err(failure), Some(tenant)) if failure.exit == Exit::NotFound => {
                if !tenant.may_be_made && target.tenant == self.named {
                    let message = format!("{}; --create-tenants makes it", failure.message);
                    return Err(Failure { message, ..failure });
                }
                self.fill_new(tenant, target, &mut rows, &mut names).await?
            }
            (outcomes, _) => (outcomes?, false),
        };
        let outcomes = places.into_iter().zip(outcomes).collect();
        Ok(Sent { outcomes, made: tenant.filter(|_| is_made) })
    }

    /// Also says whether the tenant is made. It is only if a key goes in: its id is taken for good.
    async fn fill_new(
        &self,
        tenant: &Destination,
        target: Target<'_>,
        rows: &mut [&mut Row],
        names: &mut Names,
    ) -> Result<(Vec<Outcome>, bool), Failure> {
        let all: Vec<&Row> = rows.iter().map(|row| &**row).collect();
        let is_good =
            |outcomes: &[Outcome]| outcomes.iter().any(|one| one.verdict == Verdict::Created);
        if !tenant.may_be_made {
            let message = format!("there is no tenant {}; --create-tenants makes it", tenant.id);
            self.gateway.progress.inc(all.len() as u64);
            return Ok((vec![Outcome::refused("not_found", &message); all.len()], false));
        }
        if self.is_dry_run || !is_good(&self.batches(Target::NEW_TENANT, &all[..1], false).await?) {
            let tried = self.batches(Target::NEW_TENANT, &all, false).await?;
            let is_made = is_good(&tried);
            if self.is_dry_run || !is_made {
                self.gateway.progress.inc(all.len() as u64);
                return Ok((tried, is_made));
            }
        }
        self.gateway.make_tenant(tenant).await?;
        Ok((self.rows(target, rows, names).await?, true))
    }

    /// A row whose name a stored key has is sent again under another. One that is stored itself is
    /// known by its secret, whatever its name, so no run doubles it.
    async fn rows(
        &self,
        target: Target<'_>,
        rows: &mut [&mut Row],
        names: &mut Names,
    ) -> Result<Vec<Outcome>, Failure> {
        let all: Vec<&Row> = rows.iter().map(|row| &**row).collect();
        let mut outcomes = self.batches(target, &all, true).await?;
        for round in 0..RENAMINGS {
            let taken: Vec<_> =
                (0..rows.len()).filter(|&at| outcomes[at].is_name_taken()).collect();
            if taken.is_empty() {
                break;
            }
            taken.iter().for_each(|&at| names.renumber(rows[at], 1 << round.saturating_sub(4)));
            let again: Vec<&Row> = taken.iter().map(|&at| &*rows[at]).collect();
            for (at, outcome) in taken.into_iter().zip(self.batches(target, &again, false).await?) {
                outcomes[at] = outcome;
            }
        }
        Ok(outcomes)
    }

    async fn batches(
        &self,
        target: Target<'_>,
        rows: &[&Row],
        is_progress: bool,
    ) -> Result<Vec<Outcome>, Failure> {
        let mut outcomes = Vec::with_capacity(rows.len());
        while let rest @ [_, ..] = &rows[outcomes.len()..] {
            let batch = &rest[..fitting(rest, self.budget.get())];
            match self.batch(target, batch).await {
                Ok(results) => outcomes.extend(results),
                Err(failure) if failure.status != Some(StatusCode::PAYLOAD_TOO_LARGE) => {
                    return Err(failure);
                }
                Err(_) if batch.len() > 1 => {
                    self.budget.set(batch.iter().copied().map(size).sum::<usize>() / 2);
                    continue;
                }
                Err(failure) => outcomes.push(Outcome::refused("body_too_large", &failure.message)),
            }
            self.gateway.progress.inc(if is_progress { batch.len() as u64 } else { 0 });
        }
        Ok(outcomes)
    }

    /// A conflict of the whole call refuses its rows, and no other tenant's. While an older replica
    /// runs, a few rows are its cause, and the rest can go in without them.
    async fn batch(&self, target: Target<'_>, rows: &[&Row]) -> Result<Vec<Outcome>, Failure> {
        let attempt = async |rows: &[&Row]| match self.gateway.import(target, rows).await {
            Ok(results) => {
                Ok(Ok(rows.iter().zip(results).map(|(row, one)| Outcome::new(row, one)).collect()))
            }
            Err(failure) if failure.exit == Exit::Conflict => {
                Ok(Err(Outcome::refused("state_conflict", &failure.message)))
            }
            Err(failure) => Err(failure),
        };
        let refusal = match attempt(rows).await? {
            Ok(outcomes) => return Ok(outcomes),
            Err(refusal) => refusal,
        };
        let others: Vec<_> = rows.iter().copied().filter(|row| !row.needs_new_fleet()).collect();
        let mut outcomes = VecDeque::new();
        if (1..rows.len()).contains(&others.len()) {
            outcomes = attempt(&others).await?.unwrap_or_else(|_| Vec::new()).into();
        }
        let outcome = |row: &&Row| if row.needs_new_fleet() { None } else { outcomes.pop_front() };
        Ok(rows.iter().map(outcome).map(|one| one.unwrap_or_else(|| refusal.clone())).collect())
    }
}

/// How many of `rows` make the next batch: always one, however large it is.
fn fitting(rows: &[&Row], budget: usize) -> usize {
    let mut bytes = 0;
    let fits = |row: &&&Row| {
        bytes += size(row);
        bytes <= budget
    };
    rows.iter().take(MAX_ROWS).take_while(fits).count().max(1)
}

fn size(row: &Row) -> usize {
    json!(row.fields).to_string().len() + ",".len()
}

/// Drawn on standard error, and only if that is a terminal.
fn progress_bar(rows: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} keys, {eta} left");
    ProgressBar::new(rows as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

//! Rate counters and usage, in redb tables.

use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use super::Outcome;
use super::records::RECORDS;
use crate::keys::{KeyId, TenantId, Time};
use crate::store::{
    Book, Claim, Counts, Granted, Period, Posting, Retention, Total, UsageRow, record,
};

/// The window's end and the counter's name: permits taken.
const LIMITS: TableDefinition<(u64, &str), u64> = TableDefinition::new("limits");
const LAST_USED: TableDefinition<&str, u64> = TableDefinition::new("last_used");
/// Key, period length and period start: counts as JSON.
const USAGE: TableDefinition<(&str, u64, u64), &str> = TableDefinition::new("usage");
/// Period length, period start, and the tenant with the book: a total as JSON.
const TOTALS: TableDefinition<(u64, u64, &str), &str> = TableDefinition::new("totals");

pub(super) fn create_tables(writer: &WriteTransaction) -> Outcome<()> {
    writer.open_table(LIMITS)?;
    writer.open_table(LAST_USED)?;
    writer.open_table(USAGE)?;
    writer.open_table(TOTALS)?;
    Ok(())
}

pub(super) fn claim(writer: &WriteTransaction, claim: &Claim) -> Outcome<Granted> {
    let mut limits = writer.open_table(LIMITS)?;
    // A claim can be a little late for its window, and must still find the count.
    limits.retain_in(..(Time::now().minus(60).0, ""), |_, _| false)?;

    let name = format!("{}/{}/{}", claim.tenant, claim.counter, claim.window);
    let row = (claim.start.plus(claim.window).0, name.as_str());
    let taken =
        limits.get(row)?.map_or(0, |taken| taken.value()).saturating_add_signed(-claim.returned);
    let left = claim.max.saturating_sub(u32::try_from(taken).unwrap_or(u32::MAX));
    // No other replica could use them, so there is no reason to hold permits back.
    let permits = claim.needed.max(claim.wanted).min(left);
    limits.insert(row, taken + u64::from(permits))?;
    Ok(Granted { permits, remaining: left - permits })
}

/// Gives each row's requests so far in its hour and its day.
pub(super) fn add_usage(
    writer: &WriteTransaction,
    rows: &[UsageRow],
    retention: Retention,
) -> Outcome<Vec<u64>> {
    let mut figures = vec![0; Period::ALL.len() * rows.len()];
    let records = writer.open_table(RECORDS)?;
    let (mut last_used, mut usage) = (writer.open_table(LAST_USED)?, writer.open_table(USAGE)?);
    for (row, figures) in rows.iter().zip(figures.chunks_mut(Period::ALL.len())) {
        let key = row.key.as_str();
        if records.get(record::key(key).as_str())?.is_none() {
            continue;
        }
        let known = last_used.get(key)?.map_or(0, |time| time.value());
        last_used.insert(key, known.max(row.last_used.0))?;

        for (period, figure) in
            Period::ALL.into_iter().zip(figures).filter(|_| !row.counts.latencies.is_empty())
        {
            let length = period.seconds();
            let place = (key, length, row.last_used.floor(length).0);
            let mut counts = read(&usage, place)?;
            if counts.requests() == 0 {
                let oldest = row.last_used.minus(retention.of(period)).floor(length);
                usage.retain_in((key, length, 0)..(key, length, oldest.0), |_, _| false)?;
            }
            counts.merge(&row.counts);
            *figure = counts.requests();
            usage.insert(place, serde_json::to_string(&counts).unwrap_or_default().as_str())?;
        }
    }
    Ok(figures)
}

/// Adds each total's requests to `figures`.
pub(super) fn post(
    writer: &WriteTransaction,
    tenant: Option<&TenantId>,
    postings: &[Posting],
    figures: &mut Vec<u64>,
    retention: Retention,
) -> Outcome<()> {
    let mut totals = writer.open_table(TOTALS)?;
    for Posting { book, period, start, total: added, ranks } in postings {
        let (length, name) = (period.seconds(), total_name(tenant, book));
        let place = (length, start.0, name.as_str());
        let mut total = read_total(&totals, place)?;
        if total.counts.requests() == 0 {
            let oldest = start.minus(retention.of(*period)).floor(length);
            totals.retain_in((length, 0, "")..(length, oldest.0, ""), |_, _| false)?;
        }
        total.merge(added);
        total.keys.raise(
            ranks
                .iter()
                .filter_map(|rank| Some((rank.key.to_string(), *figures.get(rank.figure)?))),
        );
        figures.push(total.counts.requests());
        totals.insert(place, serde_json::to_string(&total).unwrap_or_default().as_str())?;
    }
    Ok(())
}

pub(super) fn totals(
    reader: &ReadTransaction,
    tenant: Option<&TenantId>,
    book: &Book,
    period: Period,
    starts: &[Time],
) -> Outcome<Vec<Total>> {
    let (table, name) = (reader.open_table(TOTALS)?, total_name(tenant, book));
    starts.iter().map(|start| read_total(&table, (period.seconds(), start.0, &name))).collect()
}

fn total_name(tenant: Option<&TenantId>, book: &Book) -> String {
    format!("{}/{book}", tenant.map_or("*", TenantId::as_str))
}

fn read_total(
    totals: &impl ReadableTable<(u64, u64, &'static str), &'static str>,
    place: (u64, u64, &str),
) -> Outcome<Total> {
    Ok(totals
        .get(place)?
        .and_then(|raw| serde_json::from_str(raw.value()).ok())
        .unwrap_or_default())
}

pub(super) fn last_used(reader: &ReadTransaction, keys: &[KeyId]) -> Outcome<Vec<Option<Time>>> {
    let table = reader.open_table(LAST_USED)?;
    keys.iter().map(|key| Ok(table.get(key.as_str())?.map(|time| Time(time.value())))).collect()
}

pub(super) fn usage(
    reader: &ReadTransaction,
    key: &KeyId,
    period: Period,
    starts: &[Time],
) -> Outcome<Vec<Counts>> {
    let table = reader.open_table(USAGE)?;
    starts.iter().map(|start| read(&table, (key.as_str(), period.seconds(), start.0))).collect()
}

pub(super) fn forget_usage(writer: &WriteTransaction, key: &KeyId) -> Outcome<()> {
    let key = key.as_str();
    writer.open_table(LAST_USED)?.remove(key)?;
    writer.open_table(USAGE)?.retain_in((key, 0, 0)..(key, u64::MAX, 0), |_, _| false)?;
    Ok(())
}

fn read(
    usage: &impl ReadableTable<(&'static str, u64, u64), &'static str>,
    place: (&str, u64, u64),
) -> Outcome<Counts> {
    Ok(usage.get(place)?.and_then(|raw| serde_json::from_str(raw.value()).ok()).unwrap_or_default())
}

//! What a tenant has in the store, and how often it has written: the books that quotas rest on.
//!
//! Each commit in the tenant updates its account. A release that keeps no accounts advances the
//! tenant's revision alone, which shows that the records have to be counted again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::layout::{overhead, weight};
use super::{Entry, Scan, Store, StoreResult, Walk, index, record};
use crate::keys::time::HOUR;
use crate::keys::{KeyType, Mode, Rate, Status, TenantId, Time};

const BATCH: usize = 500;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Account {
    /// The tenant's revision when this was written.
    revision: u64,
    is_counted: bool,
    /// Bytes that last are what a count found, and what commits have added apart from that.
    found: i64,
    grown: i64,
    /// Bytes that do not, by the hour at which they are gone.
    expiring: BTreeMap<u64, u64>,
    /// The start of a window, and the writes in it.
    writes: (Time, u32),
    #[serde(default)]
    pub indexing: Indexing,
}

/// Whether all the tenant's keys are in the indexes for search, which release ff353ef does not keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Indexing {
    #[default]
    Stale,
    Begun,
    Done,
}

/// The result of going through a tenant's records.
pub struct Count(Account);

impl Account {
    /// `stored` is the record, if there is one, and `revision` the tenant's.
    pub fn open(stored: Option<Self>, revision: u64, now: Time) -> Self {
        let mut account = stored.unwrap_or(Self {
            is_counted: true,
            indexing: Indexing::Done,
            ..Self::default()
        });
        if account.revision != revision {
            (account.is_counted, account.indexing) = (false, Indexing::Stale);
        }
        account.revision = revision;
        account.expiring.retain(|hour, _| *hour > now.0 / HOUR);
        account
    }

    pub fn close(&self, revision: u64, growth: i64) -> Self {
        Self { revision, grown: self.grown + growth, ..self.clone() }
    }

    pub fn is_counted(&self) -> bool {
        self.is_counted
    }

    pub fn bytes(&self) -> u64 {
        u64::try_from(self.found + self.grown).unwrap_or(0) + self.expiring.values().sum::<u64>()
    }

    pub fn add_expiring(&mut self, length: usize, until: Time) {
        *self.expiring.entry(until.0.div_ceil(HOUR)).or_default() +=
            weight::EXPIRING + length as u64;
    }

    pub fn may_have_expiring(&self) -> bool {
        !self.is_counted || !self.expiring.is_empty()
    }

    pub fn forget_expiring(&mut self) {
        self.expiring.clear();
    }

    /// Counts a write, or gives the time at which there is room for one.
    pub fn add_write(&mut self, rate: Rate, now: Time) -> Result<(), Time> {
        let start = rate.window.start(now);
        // A replica whose clock is behind counts in the window that another has begun.
        if !(start..=rate.window.end(start)).contains(&self.writes.0) {
            self.writes = (start, 0);
        }
        if self.writes.1 >= rate.max {
            return Err(rate.window.end(self.writes.0));
        }
        self.writes.1 += 1;
        Ok(())
    }

    /// What was written while the count ran stays added.
    pub fn settle(&mut self, Count(count): &Count) {
        (self.found, self.is_counted) = (count.found, true);
        for (hour, bytes) in &count.expiring {
            let known = self.expiring.entry(*hour).or_default();
            *known = (*known).max(*bytes);
        }
    }
}

impl Store {
    pub async fn account(&self, tenant: &TenantId) -> StoreResult<Account> {
        Ok(self.accounts(std::slice::from_ref(tenant)).await?.pop().unwrap_or_default())
    }

    pub async fn accounts(&self, tenants: &[TenantId]) -> StoreResult<Vec<Account>> {
        let names = tenants
            .iter()
            .flat_map(|tenant| [record::account(tenant), record::revision(Some(tenant))]);
        let (raw, now) = (self.get_raw(&names.collect::<Vec<_>>()).await?, Time::now());
        let open = |[account, revision]: &[Option<String>; 2]| {
            let revision = super::decode(revision.as_deref())?.unwrap_or(0);
            Ok(Account::open(super::decode(account.as_deref())?, revision, now))
        };
        raw.as_chunks().0.iter().map(open).collect()
    }

    /// Reads all that the tenant had when this began. Writes go on meanwhile.
    pub async fn count(&self, tenant: &TenantId) -> StoreResult<Count> {
        let start = self.account(tenant).await?;
        let mut count = Account { found: -start.grown, ..Account::default() };
        let keys = index::keys_among(tenant, None, Mode::ALL, KeyType::ALL, Status::ALL);
        let of_key = |raw: &str| super::parse(raw).map_or(weight::KEY, |key| overhead(&key));
        let events =
            Mode::ALL.iter().map(|mode| index::events(Some(tenant), None, *mode)).collect();
        let kinds = [
            (keys, start.revision, record::key as fn(&str) -> String, of_key as fn(&str) -> i64),
            (events, start.revision, record::event, |_| weight::EVENT),
            (vec![index::roles(Some(tenant))], Entry::TOP_SCORE, record::role, |_| weight::ROLE),
        ];
        for (indexes, last, name, overhead) in kinds {
            let mut walk = Walk::new(Scan::ascending(indexes, 0..=last, BATCH));
            while let Some(entries) = walk.next(self).await? {
                let names: Vec<_> = entries.iter().map(|entry| name(&entry.member)).collect();
                let sizes = self.measure(&names, |raw| overhead(raw) + raw.len() as i64).await?;
                count.found += sizes.into_iter().flatten().sum::<i64>();
            }
        }
        let mut walk = Self::expiring();
        while let Some(mut entries) = walk.next(self).await? {
            entries.retain(|entry| record::is_idempotency_of(tenant, &entry.member));
            let names: Vec<_> = entries.iter().map(|entry| entry.member.clone()).collect();
            for (entry, length) in entries.iter().zip(self.measure(&names, str::len).await?) {
                length.inspect(|length| count.add_expiring(*length, Time(entry.score)));
            }
        }
        Ok(Count(count))
    }

    /// Every tenant's records that expire.
    pub fn expiring() -> Walk {
        Walk::new(Scan::ascending(vec![index::EXPIRING.to_owned()], 0..=Entry::TOP_SCORE, BATCH))
    }

    async fn measure<T>(
        &self,
        names: &[String],
        size: impl Fn(&str) -> T,
    ) -> StoreResult<Vec<Option<T>>> {
        let mut sizes = Vec::new();
        while sizes.len() < names.len() {
            let records = self.get_few_raw(&names[sizes.len()..]).await?;
            sizes.extend(records.iter().map(|raw| raw.as_deref().map(&size)));
        }
        Ok(sizes)
    }
}

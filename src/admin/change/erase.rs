//! Freeing what a deleted tenant had stored. Its keys are dead already; this goes a step at a time,
//! and the sweep finishes a job that was interrupted.

use std::sync::Arc;

use super::transaction::{Author, SYSTEM, Step, Transaction};
use crate::admin::state::Admin;
use crate::error::ApiResult;
use crate::keys::{Described, Event, EventType, Key, KeyType, Mode, Role, Status, TenantId, Time};
use crate::store::{Commit, Entry, Scan, Store, Walk, index, record};

const BATCH: usize = 200;
const PURGE: &str = "/purge";
/// Until then, the replica that took the request is most likely still at it.
const ABANDONED_SECONDS: u64 = 60;

pub struct Erasure {
    pub tenant: TenantId,
    /// Also its keys' records and usage, and its audit log.
    pub is_purge: bool,
    pub actor: String,
    pub request_id: Option<String>,
}

impl Erasure {
    /// How the index of unfinished ones names it.
    pub fn member(tenant: &TenantId, is_purge: bool) -> String {
        format!("{tenant}{}", if is_purge { PURGE } else { "" })
    }
}

/// Deals with the first of some records, and says with how many.
type Eraser = for<'t> fn(&'t mut Transaction<'_>, &'t [String]) -> Step<'t, usize>;

impl Admin {
    pub async fn finish_erasures(self: &Arc<Self>) -> ApiResult<()> {
        let abandoned = 0..=Time::now().minus(ABANDONED_SECONDS).0;
        for entry in
            self.store.scan(&Scan::ascending(vec![index::ERASING.into()], abandoned, BATCH)).await?
        {
            let Ok(tenant) = entry.member.trim_end_matches(PURGE).parse() else { continue };
            let (is_purge, actor) = (entry.member.ends_with(PURGE), SYSTEM.actor.to_owned());
            self.clone().erase(Erasure { tenant, is_purge, actor, request_id: None }).await?;
        }
        Ok(())
    }

    pub async fn erase(self: Arc<Self>, erasure: Erasure) -> ApiResult<()> {
        let tenant = &erasure.tenant;
        let all = |indexes| Walk::new(Scan::ascending(indexes, 0..=Entry::TOP_SCORE, BATCH));
        let keys = || all(index::keys_among(tenant, None, Mode::ALL, KeyType::ALL, Status::ALL));
        let named = |name: fn(&str) -> String| move |member: &str| Some(name(member));

        let results = |name: &str| record::is_idempotency_of(tenant, name).then(|| name.to_owned());
        self.erase_all(&erasure, keys(), named(record::key), strip_keys).await?;
        let roles = all(vec![index::roles(Some(tenant))]);
        self.erase_all(&erasure, roles, named(record::role), remove_roles).await?;
        // Finding these takes a pass over every tenant's.
        if self.store.account(tenant).await?.may_have_expiring() {
            self.erase_all(&erasure, Store::expiring(), results, remove_results).await?;
            let forget = self.transact(Some(tenant), SYSTEM, |transaction| {
                transaction.account_mut().forget_expiring();
                transaction.commit.is_vital = true;
                Box::pin(async { Ok(()) })
            });
            forget.await?;
        }
        if erasure.is_purge {
            self.erase_all(&erasure, keys(), named(record::key), remove_keys).await?;
            let events = Mode::ALL.iter().map(|mode| index::events(Some(tenant), None, *mode));
            self.erase_all(&erasure, all(events.collect()), named(record::event), remove_events)
                .await?;
        }
        let mut done = Commit { is_vital: true, ..Commit::default() };
        done.unindex(index::ERASING.into(), &Erasure::member(tenant, erasure.is_purge));
        Ok(self.store.commit(&done).await.map(drop)?)
    }

    async fn erase_all(
        &self,
        erasure: &Erasure,
        mut walk: Walk,
        name: impl Fn(&str) -> Option<String>,
        eraser: Eraser,
    ) -> ApiResult<()> {
        let author =
            Author { actor: &erasure.actor, request_id: erasure.request_id.as_deref(), ..SYSTEM };
        while let Some(entries) = walk.next(&self.store).await? {
            let names: Vec<_> = entries.iter().filter_map(|entry| name(&entry.member)).collect();
            let mut rest = &names[..];
            while !rest.is_empty() {
                let step = self.transact(Some(&erasure.tenant), author, |transaction| {
                    Box::pin(async move {
                        let done = eraser(transaction, rest).await?;
                        (transaction.commit.changes, transaction.commit.is_vital) = (None, true);
                        Ok(done)
                    })
                });
                rest = &rest[step.await?..];
            }
        }
        Ok(())
    }
}

fn remove_results<'t>(
    transaction: &'t mut Transaction<'_>,
    names: &'t [String],
) -> Step<'t, usize> {
    names.iter().for_each(|name| transaction.commit.remove_expiring(name.clone()));
    Box::pin(async { Ok(names.len()) })
}

/// Enough of a key stays for it to answer `key_revoked`, and for the audit log to make sense.
fn strip_keys<'t>(transaction: &'t mut Transaction<'_>, names: &'t [String]) -> Step<'t, usize> {
    Box::pin(async move {
        let keys = transaction.store.get_some::<Key>(names).await?;
        for old in keys.iter().flatten() {
            let mut key = Key {
                ip_allowlist: None,
                resources: None,
                metadata: None,
                sealed: None,
                ..old.clone()
            };
            if !key.status.is_dead() {
                // What is being erased must not live on in the audit log.
                let living = key.clone();
                key.revoke(transaction.now);
                transaction.audit_key_changes(EventType::KeyRevoked, old, living.changes_to(&key));
            }
            if key != *old {
                transaction.commit.replace_key(old, Some(&key));
            }
        }
        Ok(keys.len())
    })
}

fn remove_keys<'t>(transaction: &'t mut Transaction<'_>, names: &'t [String]) -> Step<'t, usize> {
    Box::pin(async move {
        let keys = transaction.store.get_some::<Key>(names).await?;
        for key in keys.iter().flatten() {
            let (store, ids) = (transaction.store, std::slice::from_ref(&key.id));
            if store.last_used(&key.tenant_id, ids).await?.iter().any(Option::is_some) {
                store.forget_usage(&key.tenant_id, &key.id).await?;
            }
            transaction.commit.replace_key(key, None);
        }
        Ok(keys.len())
    })
}

fn remove_roles<'t>(transaction: &'t mut Transaction<'_>, names: &'t [String]) -> Step<'t, usize> {
    Box::pin(async move {
        let roles = transaction.store.get_some::<Role>(names).await?;
        roles.iter().flatten().for_each(|role| transaction.commit.remove_role(role));
        Ok(roles.len())
    })
}

pub(super) fn remove_events<'t>(
    transaction: &'t mut Transaction<'_>,
    names: &'t [String],
) -> Step<'t, usize> {
    Box::pin(async move {
        let latest = transaction.store.scan(&Scan::top(index::AUDIT.to_owned(), 1)).await?.pop();
        for event in transaction.store.get_many::<Event>(names).await?.iter().flatten() {
            transaction.commit.remove_event(event, latest.as_ref().map(|entry| &*entry.member));
        }
        Ok(names.len())
    })
}

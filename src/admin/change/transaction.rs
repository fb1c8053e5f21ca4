//! Read, decide, and commit provided that the tenant has not changed meanwhile; else start again.

use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use crate::admin::refusals::no_such;
use crate::admin::state::Admin;
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::{
    Changes, Described, Event, EventId, EventType, Key, KeyId, Mode, Role, Status, Tenant,
    TenantId, Time,
};
use crate::shares::PartyId;
use crate::store::{
    Account, Commit, Lane, Receipt, Scan, Store, StoreError, decode, index, record,
};

/// How long a change may wait for its turn and lose races, before it is refused.
const PATIENCE: Duration = Duration::from_secs(20);
/// For how long, at most, a revocation that has lost a race makes the tenant's other changes wait.
const RIGHT_OF_WAY_SECONDS: u64 = 2;

#[derive(Clone, Copy)]
pub struct Author<'a> {
    pub actor: &'a str,
    pub request_id: Option<&'a str>,
    /// Tells a tenant's callers apart, so that they take turns.
    pub member: u64,
    /// Commits that narrow something. Their answer has to wait until every replica has them.
    pub receipts: Option<&'a Mutex<Vec<Receipt>>>,
}

pub const SYSTEM: Author<'static> =
    Author { actor: "system", request_id: None, member: 0, receipts: None };

pub struct Transaction<'a> {
    pub store: &'a Store,
    pub commit: Commit,
    pub now: Time,
    author: Author<'a>,
    /// `None` outside any tenant.
    owner: Option<TenantId>,
    revision: u64,
    account: Account,
    is_account_changed: bool,
    right_of_way: Option<RightOfWay>,
}

/// Without it, a tenant that keeps writing could make every attempt at a revocation conflict.
#[derive(Serialize, Deserialize)]
struct RightOfWay {
    request_id: Option<String>,
    until: Time,
}

pub type Step<'t, T> = BoxFuture<'t, ApiResult<T>>;

impl Admin {
    /// Returns once the change is durable.
    pub async fn transact<'a, T>(
        &'a self,
        owner: Option<&TenantId>,
        author: Author<'a>,
        decide: impl for<'t> Fn(&'t mut Transaction<'a>) -> Step<'t, T>,
    ) -> ApiResult<T> {
        let busy =
            || Code::Overloaded.because("Too many changes to this tenant at once. Try again.");
        let deadline = Instant::now() + PATIENCE;
        let party =
            PartyId { member: author.member, ..owner.map_or(PartyId::OPERATOR, PartyId::tenant) };
        let _lock = timeout_at(deadline, self.locks.take(party)).await.map_err(|_| busy())?;
        while Instant::now() < deadline {
            let mut transaction = Transaction::new(self, author);
            transaction.begin(owner).await?;
            let is_supreme =
                self.lane == Lane::Revocation && author.member == PartyId::OPERATOR.member;
            if !is_supreme && transaction.must_give_way() {
                sleep(Duration::from_millis(2)).await;
                continue;
            }
            match decide(&mut transaction).await {
                Ok(result) if transaction.is_empty() => {
                    transaction.give_up_right_of_way().await;
                    return Ok(result);
                }
                Ok(result) => {
                    transaction.close();
                    if let Some(receipt) =
                        self.store.commit(&transaction.commit).await.map_err(unconfirmed)?
                    {
                        let receipts =
                            author.receipts.filter(|_| transaction.commit.changes.is_some());
                        receipts.inspect(|receipts| receipts.lock().push(receipt));
                        return Ok(result);
                    }
                }
                // A refusal may rest on reads from both sides of another replica's commit.
                Err(error)
                    if error.code() == Code::StoreUnavailable
                        || transaction.still_holds().await? =>
                {
                    transaction.give_up_right_of_way().await;
                    return Err(error);
                }
                Err(_) => {}
            }
            match self.lane {
                Lane::Revocation => transaction.claim_right_of_way().await?,
                _ => sleep(Duration::from_millis(rand::random_range(0..4))).await,
            }
        }
        Err(busy())
    }
}

pub fn unconfirmed(error: StoreError) -> ApiError {
    if !matches!(error, StoreError::Failed(_)) {
        tracing::warn!("a change was refused: {error}");
        return error.into();
    }
    tracing::warn!("a change may not have been stored: {error}");
    Code::StoreUnavailable
        .because("The key store did not confirm the change, which may or may not hold. Try again.")
}

impl<'a> Transaction<'a> {
    fn new(admin: &'a Admin, author: Author<'a>) -> Self {
        Self {
            store: &admin.store,
            commit: Commit { is_vital: admin.lane == Lane::Revocation, ..Commit::default() },
            now: Time::now(),
            author,
            owner: None,
            revision: 0,
            account: Account::default(),
            is_account_changed: false,
            right_of_way: None,
        }
    }
}

impl Transaction<'_> {
    /// Reads a record that must not change before the commit.
    pub async fn watch<T: serde::de::DeserializeOwned>(
        &mut self,
        name: String,
    ) -> ApiResult<Option<T>> {
        let raw = self.store.get_one_raw(&name).await?;
        let value = decode(raw.as_deref())?;
        self.commit.expect.push((name, raw));
        Ok(value)
    }

    async fn begin(&mut self, owner: Option<&TenantId>) -> ApiResult<()> {
        let mut names = vec![
            record::RESTORING.to_owned(),
            record::right_of_way(owner),
            record::revision(owner),
        ];
        names.extend(owner.map(record::account));
        let found = self.store.get_raw(&names).await?;
        let [restoring, right_of_way, revision, account] =
            [0, 1, 2, 3].map(|at| found.get(at).and_then(Option::as_deref));
        // The rest of the restore would overwrite the change.
        if restoring.is_some() {
            return Err(Code::StoreUnavailable.because("The store is part-way through a restore."));
        }
        self.right_of_way = decode(right_of_way)?;
        self.revision = decode(revision)?.unwrap_or(0);
        self.account = Account::open(decode(account)?, self.revision, self.now);
        self.commit.expect.extend(names.into_iter().zip(found).skip(2));
        self.owner = owner.cloned();
        Ok(())
    }

    /// A time too far ahead is another clock's fault, and is not waited for.
    fn must_give_way(&self) -> bool {
        self.right_of_way.as_ref().is_some_and(|right| {
            right.request_id.as_deref() != self.author.request_id
                && (self.now.plus(1)..=self.now.plus(2 * RIGHT_OF_WAY_SECONDS))
                    .contains(&right.until)
        })
    }

    async fn give_up_right_of_way(&self) {
        if self
            .right_of_way
            .as_ref()
            .is_some_and(|right| right.request_id.as_deref() == self.author.request_id)
        {
            let mut commit = Commit { is_vital: true, ..Commit::default() };
            commit.remove(record::right_of_way(self.owner.as_ref()));
            // Otherwise it lapses.
            let _ = self.store.commit(&commit).await;
        }
    }

    async fn claim_right_of_way(&self) -> ApiResult<()> {
        let request_id = self.author.request_id.map(str::to_owned);
        let right = RightOfWay { request_id, until: Time::now().plus(RIGHT_OF_WAY_SECONDS) };
        let mut commit = Commit { is_vital: true, ..Commit::default() };
        commit.put(record::right_of_way(self.owner.as_ref()), &right);
        Ok(self.store.commit(&commit).await.map(drop)?)
    }

    /// A commit that only waits for the fleet leaves the revision alone, and so conflicts with no other.
    fn close(&mut self) {
        let (owner, is_change) = (self.owner.as_ref(), !self.commit.writes.is_empty());
        let (revision, growth) =
            (self.revision + u64::from(is_change), std::mem::take(&mut self.commit.growth));
        if is_change {
            self.commit.put(record::revision(owner), &revision);
        }
        if let Some(tenant) = owner.filter(|_| is_change || self.is_account_changed) {
            self.commit.put(record::account(tenant), &self.account.close(revision, growth));
        }
        if self.right_of_way.is_some() && !self.must_give_way() {
            self.commit.remove(record::right_of_way(owner));
        }
    }

    /// Goes on inside a tenant, in the same commit.
    pub async fn enter(&mut self, tenant: &TenantId) -> ApiResult<()> {
        self.close();
        self.begin(Some(tenant)).await
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    pub fn account_mut(&mut self) -> &mut Account {
        self.is_account_changed = true;
        &mut self.account
    }

    /// Makes this conflict with any change to a global role.
    pub async fn guard_global_roles(&mut self) -> ApiResult<()> {
        let revision: u64 = self.watch(record::revision(None)).await?.unwrap_or(0);
        self.commit.put(record::revision(None), &(revision + 1));
        Ok(())
    }

    fn is_empty(&self) -> bool {
        self.commit.writes.is_empty()
            && self.commit.indexes.is_empty()
            && self.commit.changes.is_none()
            && !self.is_account_changed
    }

    async fn still_holds(&self) -> ApiResult<bool> {
        let (names, expected): (Vec<_>, Vec<_>) = self.commit.expect.iter().cloned().unzip();
        Ok(self.store.get_raw(&names).await? == expected)
    }

    pub fn sequence(&mut self) -> u64 {
        self.revision += 1;
        self.revision
    }

    /// Makes the commit wait for the fleet even if it changes nothing, as a repeated revoke must:
    /// the first may still be waiting, or have failed to.
    pub fn wait_for_fleet(&mut self) {
        self.commit.changes.get_or_insert_default();
    }

    pub async fn tenant(&self, id: &TenantId) -> ApiResult<Tenant> {
        self.store.tenant(id).await?.ok_or_else(|| no_such("tenant"))
    }

    /// One of this tenant's keys, with any end that has come written down.
    pub async fn key(&mut self, id: &KeyId) -> ApiResult<Option<Key>> {
        let key: Option<Key> = self.store.get(&record::key(id.as_str())).await?;
        Ok(key
            .filter(|key| Some(&key.tenant_id) == self.owner.as_ref())
            .map(|key| self.settle(key)))
    }

    pub fn settle(&mut self, stored: Key) -> Key {
        let mut key = stored.clone();
        if let Some(status) = key.settle(self.now) {
            let kind = if status == Status::Expired {
                EventType::KeyExpired
            } else {
                EventType::KeyRevoked
            };
            let author = std::mem::replace(&mut self.author, SYSTEM);
            self.change_key(&stored, Some(&key), kind);
            self.author = author;
        }
        key
    }

    /// Fails if an active key has the name.
    pub async fn claim_name(&mut self, tenant: &TenantId, name: &str) -> ApiResult<()> {
        if let Some(holder) = self.store.get::<KeyId>(&record::key_name(tenant, name)).await?
            && self.key(&holder).await?.is_some_and(|key| key.holds_name())
        {
            return Err(name_taken());
        }
        Ok(())
    }

    pub fn add_key(&mut self, key: &mut Key, last_used: Option<Time>) {
        key.sequence = self.sequence();
        self.commit.add_key(key, last_used);
        self.audit_key(EventType::KeyCreated, key);
    }

    pub fn change_key(&mut self, old: &Key, new: Option<&Key>, kind: EventType) {
        self.commit.replace_key(old, new);
        self.audit_key_changes(kind, old, new.map(|new| old.changes_to(new)).unwrap_or_default());
    }

    /// Refuses to weaken an admin key unless another can take its place.
    pub async fn prevent_lock_out(&self, old: &Key, new: Option<&Key>) -> ApiResult<()> {
        if !old.is_demoted_by(new) {
            return Ok(());
        }
        let admins = self.store.scan(&Scan::top(index::admins(&old.tenant_id), 2)).await?;
        match admins.iter().any(|admin| admin.member != old.id.as_str() && admin.score > self.now.0)
        {
            true => Ok(()),
            false => Err(Code::StateConflict.because(
                "This is the tenant's last active live, unpinned admin key. Create another first.",
            )),
        }
    }

    pub fn audit_key(&mut self, kind: EventType, key: &Key) {
        self.audit_key_changes(kind, key, Changes::default());
    }

    pub fn audit_key_changes(&mut self, kind: EventType, key: &Key, changes: Changes) {
        let (key_id, workspace_id) = (Some(key.id.clone()), key.workspace_id.clone());
        let event = Event { key_id, mode: key.mode, workspace_id, ..self.event(kind, changes) };
        self.commit.publish_event(&event);
    }

    /// An event about a role or, with none, about the tenant.
    pub fn audit(&mut self, kind: EventType, role: Option<&Role>, changes: Changes) {
        let event =
            Event { role_id: role.map(|role| role.id.clone()), ..self.event(kind, changes) };
        self.commit.publish_event(&event);
    }

    fn event(&mut self, kind: EventType, changes: Changes) -> Event {
        Event {
            id: EventId::generate(),
            tenant_id: self.owner.clone(),
            sequence: self.sequence(),
            kind,
            key_id: None,
            role_id: None,
            mode: Mode::Live,
            workspace_id: None,
            actor: self.author.actor.to_owned(),
            request_id: self.author.request_id.map(str::to_owned),
            created_at: self.now,
            changes: Some(changes),
        }
    }
}

pub fn name_taken() -> ApiError {
    Code::StateConflict.because("An active or suspended key already has this `name`.")
}

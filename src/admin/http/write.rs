//! Making a call's change: once, by a caller that still may, and within the tenant's quotas.

use std::sync::Arc;

use http::Method;
use http::request::Parts;
use serde_json::{Value, json};

use super::call::{Call, Details};
use crate::admin::access::caller::check_manager;
use crate::admin::change::idempotency::Idempotency;
use crate::admin::change::reply::Reply;
use crate::admin::change::transaction::{Author, Step, Transaction};
use crate::admin::refusals::{invalid, no_such, tenant_deleted};
use crate::error::{ApiResult, Code};
use crate::keys::{Digest, Grant, Key, Mode, Principal, Tenant, TenantId};
use crate::store::{decode, record};

impl Details {
    pub fn note_idempotency_key(&mut self, head: &Parts, path: &str) -> ApiResult<()> {
        let applies = head.method == Method::POST || head.method == Method::PATCH;
        let Some(key) = head.headers.get("idempotency-key").filter(|_| applies) else {
            return Ok(());
        };
        let key = String::from_utf8_lossy(key.as_bytes());
        if !(1..=255).contains(&key.chars().count()) {
            return Err(invalid("Idempotency-Key", "expected 1 to 255 characters"));
        }
        let mut body =
            serde_json::from_str(&self.body).unwrap_or_else(|_| Value::from(self.body.trim()));
        body.sort_all_objects();
        // With the reach, so that a narrower key cannot read a wider one's result.
        let reach = &self.caller.reach;
        let mut request = vec![
            json!(head.method.as_str()),
            json!(path),
            json!(self.query),
            body,
            json!(reach.test_only),
            json!(reach.workspace),
        ];
        // These do more when the operator sends them, so a tenant's result must not stand in.
        if self.caller.is_operator() && (path.ends_with("/suspend") || path.ends_with("/resume")) {
            request.push(json!("operator"));
        }
        let name = |mode| record::idempotency(self.caller.tenant.as_ref(), mode, &key);
        self.idempotency = Some(Idempotency {
            record: name(reach.modes()[0]),
            former: reach.test_only.then(|| name(Mode::Live)),
            fingerprint: Digest::of(Value::from(request).to_string().as_bytes()),
        });
        Ok(())
    }

    pub fn author(&self) -> Author<'_> {
        Author {
            actor: &self.caller.actor,
            request_id: Some(&self.request_id),
            member: self.caller.party().id().member,
            receipts: Some(&self.receipts),
        }
    }
}

impl Call {
    /// Asked before the route runs, since a request that was valid once may not be now.
    pub async fn replay(&self) -> ApiResult<Option<Reply>> {
        let Some(idempotency) = &self.idempotency else { return Ok(None) };
        let tenant = self.caller.tenant.as_ref();
        self.admin
            .transact(tenant, self.author(), |transaction| {
                Box::pin(idempotency.recall(transaction))
            })
            .await
    }

    /// A change in the caller's tenant, or outside any if the operator names none.
    pub async fn write<'a>(&'a self, decide: Decide<'a>) -> ApiResult<Reply> {
        self.write_in(self.caller.tenant.as_ref(), decide).await
    }

    pub async fn write_in<'a>(
        &'a self,
        tenant: Option<&'a TenantId>,
        decide: Decide<'a>,
    ) -> ApiResult<Reply> {
        let attempt = |needs_count| {
            self.admin.transact(tenant, self.author(), move |transaction| {
                Box::pin(async move {
                    match needs_count && !transaction.account().is_counted() {
                        true => Ok(None),
                        false => self.decide_in(transaction, tenant, decide).await.map(Some),
                    }
                })
            })
        };
        let mut needs_count = !self.caller.is_operator() && !self.is_exempt;
        loop {
            match (attempt(needs_count).await?, tenant) {
                (Some(reply), _) => return Ok(reply),
                (None, Some(tenant)) => self.admin.recount(tenant).await,
                (None, None) => {}
            }
            needs_count = false;
        }
    }

    async fn decide_in<'a>(
        &'a self,
        transaction: &mut Transaction<'a>,
        tenant: Option<&TenantId>,
        decide: Decide<'a>,
    ) -> ApiResult<Reply> {
        let tenant = match tenant {
            Some(id) => Some(self.check_caller(transaction, id).await?),
            None => None,
        };
        if let Some(idempotency) = &self.idempotency
            && let Some(reply) = idempotency.recall(transaction).await?
        {
            return Ok(reply);
        }
        if tenant.as_ref().is_some_and(|tenant| tenant.deleted_at.is_some()) {
            return Err(tenant_deleted());
        }
        let is_bound =
            !self.caller.is_operator() && (!self.is_exempt || self.idempotency.is_some());
        let allowance = match tenant.filter(|_| is_bound) {
            Some(tenant) if self.caller.reach.is_whole_tenant() => {
                Some(self.admin.allowance(&tenant).await)
            }
            Some(tenant) => Some(self.admin.allowance(&tenant).await.confined()),
            None => None,
        };
        let before = transaction.stored_bytes();
        let mut may_remember = true;
        match allowance {
            // Past a quota it goes through without its result being kept. Repeating it is harmless anyway.
            Some(allowance) if self.is_exempt => {
                may_remember =
                    before < allowance.stored_bytes && transaction.spend_write(allowance).is_ok();
            }
            Some(allowance) => transaction.spend_write(allowance)?,
            None => {}
        }
        transaction.commit.is_vital |= self.is_exempt;
        let reply = decide(transaction).await?;
        if let Some(idempotency) = self.idempotency.as_ref().filter(|_| may_remember) {
            idempotency.remember(transaction, &reply);
        }
        if let Some(allowance) = allowance.filter(|_| !self.is_exempt) {
            transaction.check_stored(allowance, before)?;
        }
        Ok(reply)
    }

    /// Any change to the caller's key conflicts with this commit, so none can come in between.
    async fn check_caller(
        &self,
        transaction: &Transaction<'_>,
        id: &TenantId,
    ) -> ApiResult<Tenant> {
        let mut names = vec![record::tenant(id.as_str()), record::quotas(id)];
        names.extend(self.caller.key.as_ref().map(|key| record::key(key.key().as_str())));
        let found = transaction.store.get_raw(&names).await?;
        let [tenant, quotas, key] = [0, 1, 2].map(|at| found.get(at).and_then(Option::as_deref));
        let tenant: Tenant = decode(tenant)?.ok_or_else(|| no_such("tenant"))?;
        let tenant = Tenant { quotas: decode(quotas)?.unwrap_or_default(), ..tenant };
        if !self.caller.is_operator() {
            let purged = || Code::KeyInvalid.because("This API key is not valid.");
            let key: Key = decode(key)?.ok_or_else(purged)?;
            // No custom role can manage keys.
            let grant = Grant::new(if key.role_id.is_some() { &[] } else { &key.scopes });
            check_manager(
                &Principal::new(key, &tenant, Arc::new(grant)),
                self.caller.address,
                true,
            )?;
        }
        Ok(tenant)
    }
}

type Decide<'a> = &'a (dyn for<'t> Fn(&'t mut Transaction<'a>) -> Step<'t, Reply> + Sync);

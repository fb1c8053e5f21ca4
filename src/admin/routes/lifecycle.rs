//! Changing a key that exists: update, expire, rotate, reveal.

use serde::Deserialize;
use utoipa::ToSchema;

use super::fields::{self, Metadata, Patch, RateInput, Resources, not_null, patch};
use super::views::KeyView;
use crate::admin::change::reply::Reply;
use crate::admin::http::call::Call;
use crate::admin::refusals::{invalid, sealed_elsewhere};
use crate::error::{ApiResult, Code};
use crate::keys::time::{DAY, parse_duration};
use crate::keys::{Catalog, EventType, Key, KeyId, Rate, Secret, Status, Time, Timestamp};

const LONGEST_GRACE: u64 = 365 * DAY;

/// An absent field stays as it is; null clears it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct KeyChanges {
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = String, min_length = 3, max_length = 60)]
    name: Patch<String>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Vec<String>)]
    scopes: Patch<Vec<String>>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<String>)]
    expires_at: Patch<String>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<Vec<String>>)]
    ip_allowlist: Patch<Vec<String>>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<RateInput>)]
    rate_limit: Patch<RateInput>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<BTreeMap<String, Vec<String>>>)]
    resources: Patch<Resources>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    metadata: Patch<Metadata>,
}

impl KeyChanges {
    fn apply(&self, old: &Key, catalog: &Catalog, now: Time) -> ApiResult<Key> {
        fn set<G, T>(
            field: &mut Option<T>,
            given: &Patch<G>,
            parse: impl FnOnce(&G) -> ApiResult<T>,
        ) -> ApiResult<()> {
            if let Some(given) = given {
                *field = given.as_ref().map(parse).transpose()?;
            }
            Ok(())
        }
        let mut key = living(old)?.clone();
        if let Some(name) = not_null("name", self.name.clone())? {
            key.name = fields::key_name(&name)?;
        }
        if let Some(scopes) = not_null("scopes", self.scopes.clone())? {
            if let Some(role) = &key.role_id {
                return Err(Code::StateConflict.because(format!(
                    "This key's scopes come from the role {role}. Change the role, or take it off the key first."
                )));
            }
            key.scopes = fields::scopes(&scopes, key.kind, catalog)?;
            (key.role, key.own_preset) = (None, None);
        }
        set(&mut key.expires_at, &self.expires_at, |text| fields::expiry(text, now))?;
        set(&mut key.ip_allowlist, &self.ip_allowlist, |given| fields::allowlist(given))?;
        set(&mut key.rate_limit, &self.rate_limit, |rate| {
            rate.parse("rate_limit", Rate::MOST_PER_KEY)
        })?;
        set(&mut key.metadata, &self.metadata, fields::metadata)?;
        let mut resources = key.resources.take();
        set(&mut resources, &self.resources, |given| fields::resources(given, &key, catalog))?;
        Ok(Key { resources, ..key })
    }
}

pub fn living(key: &Key) -> ApiResult<&Key> {
    if key.status == Status::Suspended { Ok(key) } else { working(key) }
}

/// A suspended key must yield neither its secret nor a successor.
fn working(key: &Key) -> ApiResult<&Key> {
    match key.status {
        status if status.works() => Ok(key),
        status => Err(Code::StateConflict.because(format!("This key is {}.", status.name()))),
    }
}

/// Update a key that is neither revoked nor expired
#[utoipa::path(patch, path = "/v1/keys/{id}", tag = "Keys", request_body = KeyChanges,
    responses((status = 200, body = KeyView, description = "The key")))]
pub async fn update_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (call, changes, config) = (&call, &call.changes::<KeyChanges>()?, call.admin.config());
    let catalog = &config.policy.catalog;
    if let Some(Some(_)) = changes.resources {
        call.confirm_ownership(&changes.apply(&call.key().await?, catalog, Time::now())?).await?;
    }
    call.write(&|transaction| {
        Box::pin(async move {
            let old = call.key_for_change(transaction).await?;
            let key = changes.apply(&old, catalog, transaction.now)?;
            if key.name != old.name && key.holds_name() {
                transaction.claim_name(&key.tenant_id, &key.name).await?;
            }
            call.save(transaction, &old, Some(&key), EventType::KeyUpdated).await?;
            Ok(Reply::ok(call.view(key).await))
        })
    })
    .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoFields {}

/// Expire a key now
#[utoipa::path(post, path = "/v1/keys/{id}/expire", tag = "Keys", responses((status = 200, body = KeyView, description = "The expired key")))]
pub async fn expire_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (call, NoFields {}) = (&call, call.json()?);
    call.write(&|transaction| {
        Box::pin(async move {
            let old = call.key_for_change(transaction).await?;
            let mut key = old.clone();
            if old.status != Status::Expired {
                living(&old)?;
                key.expire(transaction.now);
            }
            call.save(transaction, &old, Some(&key), EventType::KeyExpired).await?;
            Ok(Reply::ok(call.view(key).await))
        })
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// The new key's; by default the old one's.
    name: Option<String>,
    /// How long the old key keeps working, such as `24h`; by default it is revoked at once.
    grace_period: Option<String>,
}

/// Replace a key with a new one that has the same settings
#[utoipa::path(post, path = "/v1/keys/{id}/rotate", tag = "Keys", request_body = Option<Rotation>,
    responses((status = 201, body = KeyView, description = "The new key, with its secret")))]
pub async fn rotate_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (call, Rotation { name, grace_period }) = (&call, call.json()?);
    let name = &name.as_deref().map(fields::key_name).transpose()?;
    let grace = parse_duration(grace_period.as_deref().unwrap_or("0"))
        .map_err(|fault| invalid("grace_period", fault))?;
    let grace = grace.as_secs() + u64::from(grace.subsec_nanos() > 0);
    if grace > LONGEST_GRACE {
        return Err(invalid("grace_period", "expected 365 days at most"));
    }
    call.write(&|transaction| {
        Box::pin(async move {
            let (old, now) = (call.key_for_change(transaction).await?, transaction.now);
            if working(&old)?.status == Status::Rotating {
                return Err(Code::StateConflict
                    .because("This key has been rotated already. Rotate its successor."));
            }
            let name = name.clone().unwrap_or_else(|| old.name.clone());
            if name != old.name {
                transaction.claim_name(&old.tenant_id, &name).await?;
            }
            let (mut new, secret) = successor(call, &old, name, now)?;

            let mut retired =
                Key { status: Status::Rotating, valid_until: Some(now.plus(grace)), ..old.clone() };
            let end = retired.end().map(|(time, _)| Timestamp(time));
            let has_ended = retired.settle(now).is_some();
            transaction.change_key(&old, Some(&retired), EventType::KeyRotated);
            if has_ended {
                transaction.audit_key(EventType::KeyRevoked, &old);
            }
            transaction.add_key(&mut new, None);
            let mut view = KeyView::new(new, None).with_secret(&secret);
            view.old_key_valid_until = end;
            Ok(Reply::created(view))
        })
    })
    .await
}

fn successor(call: &Call, old: &Key, name: String, now: Time) -> ApiResult<(Key, Secret)> {
    let (id, secret) = (KeyId::generate(), Secret::generate(old.kind, old.mode));
    let unsealed = || {
        Code::StateConflict.because("This key is retrievable, and KEYGATE_SEALING_KEY is not set.")
    };
    let key = Key {
        digest: secret.digest(),
        hint: secret.hint(),
        name,
        created_at: now,
        rotated_from: Some(old.id.clone()),
        ancestor: Some(old.ancestor.as_ref().unwrap_or(&old.id).clone()),
        sealed: old
            .sealed
            .as_ref()
            .map(|_| call.admin.seal(&id, &secret).ok_or_else(unsealed))
            .transpose()?,
        id,
        ..old.clone()
    };
    Ok((key, secret))
}

/// Show a retrievable key's secret, and audit that
#[utoipa::path(post, path = "/v1/keys/{id}/reveal", tag = "Keys", responses((status = 200, body = KeyView, description = "The key, with its secret")))]
pub async fn reveal_key(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    let (call, NoFields {}) = (&call, call.json()?);
    call.write(&|transaction| {
        Box::pin(async move {
            let key = call.key_for_change(transaction).await?;
            let sealed = working(&key)?.sealed.as_ref();
            let sealed = sealed.ok_or_else(|| {
                Code::StateConflict.because("This key was not made `retrievable`.")
            })?;
            let clear = call.admin.sealer().and_then(|sealer| sealer.open(key.id.as_str(), sealed));
            let secret = clear
                .and_then(|clear| String::from_utf8(clear).ok())
                .map(Secret::from)
                .ok_or_else(sealed_elsewhere)?;
            transaction.audit_key(EventType::KeyRevealed, &key);
            Ok(Reply::ok(call.view(key).await.with_secret(&secret)))
        })
    })
    .await
}

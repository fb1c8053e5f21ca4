//! A signed statement of who is calling, for an upstream that others can also reach.

mod keys;

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::HeaderValue;
use serde_json::{Value, json};

pub use self::keys::{PublicKey, SigningKey};
use crate::error::{ApiResult, Code};
use crate::keys::time::HOUR;
use crate::keys::{Assertion, Digest, Principal, Time};

/// Libraries refuse a token that was issued in their future.
const SKEW: u64 = 5;
/// Beyond its tokens' life, a replaced key stays published this long, for replicas that reload later.
const OVERLAP: u64 = HOUR;
const MOST_REPLACED: usize = 16;
const BEARER: &str = "Bearer ";

pub struct Signer {
    key: SigningKey,
    issuer: String,
    /// Seconds.
    lifetime: u64,
    /// Whether it also goes as `Authorization: Bearer`.
    is_bearer: bool,
    /// Other keys to publish: those that the configuration names, and those that a reload replaced.
    others: Vec<PublicKey>,
    replaced: Vec<(PublicKey, Time)>,
    /// Tells what it has signed from what another has.
    edition: u128,
}

impl Signer {
    pub fn new(
        key: SigningKey,
        others: Vec<PublicKey>,
        issuer: String,
        lifetime: u64,
        is_bearer: bool,
    ) -> Self {
        let edition =
            Digest::of(format!("{} {lifetime} {is_bearer} {issuer}", key.public.id).as_bytes())
                .short();
        Self { key, issuer, lifetime, is_bearer, others, replaced: Vec::new(), edition }
    }

    /// Goes on publishing what `former` signed with, since its tokens are still about.
    pub fn succeed(&mut self, former: &Self, now: Time) {
        let latest = (former.key.public.clone(), now.plus(former.lifetime + OVERLAP));
        let all = std::iter::once(latest).chain(former.replaced.iter().cloned());
        let is_needed =
            |(key, until): &(PublicKey, Time)| key.id != self.key.public.id && *until > now;
        self.replaced = all.filter(is_needed).take(MOST_REPLACED).collect();
    }

    pub fn jwks(&self, now: Time) -> Value {
        let replaced = self.replaced.iter().filter(|(_, until)| *until > now).map(|(key, _)| key);
        let mut keys = Vec::<&PublicKey>::new();
        for key in std::iter::once(&self.key.public).chain(&self.others).chain(replaced) {
            if keys.iter().all(|known| known.id != key.id) {
                keys.push(key);
            }
        }
        json!({"keys": keys.into_iter().map(PublicKey::jwk).collect::<Vec<_>>()})
    }

    /// The token, and the same as a value of `Authorization` if that is wanted. It is kept with the
    /// key, which any change replaces, for half of its life.
    pub fn vouch(
        &self,
        key: &Principal,
        audience: &str,
        now: Time,
    ) -> ApiResult<(HeaderValue, Option<HeaderValue>)> {
        let is_current =
            |kept: &&Assertion| kept.edition == self.edition && kept.fresh.contains(&now);
        let kept = key.assertions.load();
        let current = || kept.iter().flat_map(|kept| kept.iter()).filter(is_current);
        if let Some(kept) = current().find(|kept| kept.audience == audience) {
            return Ok((kept.token.clone(), kept.authorization.clone()));
        }
        let new = self.sign(key, audience, now).ok_or_else(|| {
            Code::Overloaded.because("The request's assertion could not be signed.")
        })?;
        key.assertions.store(Some(Arc::new(current().cloned().chain([new.clone()]).collect())));
        Ok((new.token, new.authorization))
    }

    #[cold]
    fn sign(&self, key: &Principal, audience: &str, now: Time) -> Option<Assertion> {
        let text = |value: &HeaderValue| Value::from(value.to_str().unwrap_or(""));
        let mut claims = json!({
            "iss": self.issuer,
            "sub": text(&key.key_id),
            "aud": audience,
            "iat": now.minus(SKEW),
            "exp": now.plus(self.lifetime).min(key.end().plus(SKEW)),
            "tenant_id": text(&key.tenant_id),
            "mode": key.mode,
            "scope": text(&key.grant.header),
        });
        for (name, id) in [("reseller_id", &key.reseller_id), ("workspace_id", &key.workspace_id)] {
            if let Some(id) = id {
                claims[name] = text(id);
            }
        }
        let header = json!({"alg": "ES256", "typ": "JWT", "kid": self.key.public.id});
        let signed =
            [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = URL_SAFE_NO_PAD.encode(self.key.sign(signed.as_bytes())?);
        let bearer = Bytes::from([BEARER, &signed, ".", &signature].concat());
        let value = |bytes| {
            let mut value = HeaderValue::from_maybe_shared(bytes).ok()?;
            value.set_sensitive(true);
            Some(value)
        };
        Some(Assertion {
            edition: self.edition,
            audience: audience.to_owned(),
            // A request may have begun a moment before the one that signed.
            fresh: now.minus(SKEW)..now.plus(self.lifetime / 2),
            token: value(bearer.slice(BEARER.len()..))?,
            authorization: self.is_bearer.then(|| value(bearer)).flatten(),
        })
    }
}

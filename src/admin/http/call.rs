//! An authenticated request as its route sees it.

use std::fmt::Display;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use axum::extract::{FromRequestParts, RawPathParams};
use http::request::Parts;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde::de::{DeserializeOwned, IntoDeserializer};
use serde_json::Value;

use super::body::Charge;
use crate::admin::access::caller::Caller;
use crate::admin::change::erase::Erasure;
use crate::admin::change::idempotency::Idempotency;
use crate::admin::refusals::{invalid, no_such};
use crate::admin::state::Admin;
use crate::error::{ApiResult, Code};
use crate::keys::time::DAY;
use crate::keys::{Key, KeyId, Mode, Time};
use crate::store::{Lane, Receipt, record};
use crate::text::quote;

/// No route takes this many, so one of them is refused and the rest need not be read.
const MOST_PARAMETERS: usize = 32;

pub struct Details {
    pub admin: Arc<Admin>,
    pub caller: Caller,
    pub request_id: String,
    pub idempotency: Option<Idempotency>,
    pub query: Vec<(String, String)>,
    pub body: String,
    pub charge: Charge,
    /// It takes access away or frees space, so no quota refuses it.
    pub is_exempt: bool,
    /// On the `/v1` routes, whose bodies may name the caller's own tenant.
    is_in_tenant: bool,
    /// What has to follow the route before its answer is sent.
    pub receipts: Mutex<Vec<Receipt>>,
    pub erasure: Mutex<Option<Erasure>>,
}

impl Details {
    pub fn new(
        admin: Arc<Admin>,
        caller: Caller,
        request_id: &str,
        head: &Parts,
        charge: Charge,
    ) -> Self {
        let query = form_urlencoded::parse(head.uri.query().unwrap_or("").as_bytes());
        Self {
            is_exempt: admin.lane == Lane::Revocation || head.method == Method::DELETE,
            is_in_tenant: head.uri.path().starts_with("/v1/"),
            admin,
            caller,
            request_id: request_id.to_owned(),
            idempotency: None,
            query: query
                .take(MOST_PARAMETERS)
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
            body: String::new(),
            charge,
            receipts: Mutex::default(),
            erasure: Mutex::default(),
        }
    }
}

pub fn trimmed_path(head: &Parts) -> &str {
    head.uri.path().strip_suffix('/').unwrap_or(head.uri.path())
}

/// These change nothing. They are POSTs so that a secret need not be in a URL.
pub const SECRET_LOOKUPS: [&str; 2] = ["/v1/keys/validate", "/operator/keys/find"];

pub fn is_write(head: &Parts) -> bool {
    !head.method.is_safe() && !SECRET_LOOKUPS.contains(&trimmed_path(head))
}

#[derive(Clone)]
pub struct Call {
    details: Arc<Details>,
    /// The `{id}` in the path.
    id: String,
}

impl Deref for Call {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.details
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Call {
    type Rejection = StatusCode;

    async fn from_request_parts(head: &mut Parts, state: &S) -> Result<Self, StatusCode> {
        let call = head.extensions.remove::<Self>().ok_or(StatusCode::NOT_FOUND)?;
        let parameters = RawPathParams::from_request_parts(head, state)
            .await
            .map_err(|_| StatusCode::NOT_FOUND)?;
        Ok(Self { id: parameters.iter().map(|(_, id)| id).collect(), ..call })
    }
}

impl Call {
    pub fn new(details: Details) -> Self {
        Self { details: Arc::new(details), id: String::new() }
    }

    /// What is not even an id names nothing.
    pub fn id<T: FromStr>(&self, kind: &str) -> ApiResult<T> {
        self.id.parse().map_err(|_| no_such(kind))
    }

    /// A key beyond the caller's reach is as good as absent.
    pub fn within_reach(&self, key: Option<Key>) -> ApiResult<Key> {
        let tenant = self.caller.tenant()?;
        let is_within = |key: &Key| {
            key.tenant_id == *tenant
                && self.caller.reach.covers(key.mode, key.workspace_id.as_ref())
        };
        key.filter(is_within).ok_or_else(|| no_such("key"))
    }

    /// The key in the path, for reading.
    pub async fn key(&self) -> ApiResult<Key> {
        let mut key = self.within_reach(
            self.admin.store.get(&record::key(self.id::<KeyId>("key")?.as_str())).await?,
        )?;
        key.settle(Time::now());
        Ok(key)
    }

    /// Refuses other parameters, since a misspelled filter would otherwise be ignored.
    pub fn expect_query(&self, known: &[&str]) -> ApiResult<()> {
        for (at, (name, _)) in self.query.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
                let message =
                    format!("Unknown query parameter {}; this route takes: {known}.", quote(name));
                return Err(Code::InvalidParameter.because(message));
            }
            if self.query[..at].iter().any(|(earlier, _)| earlier == name) {
                return Err(invalid(name, "given twice"));
            }
        }
        Ok(())
    }

    pub fn parameter<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> ApiResult<Option<T>> {
        let value = self.query.iter().find(|(given, _)| given == name);
        value.map(|(_, value)| parse(value).map_err(|error| invalid(name, error))).transpose()
    }

    /// A parameter that is one of an enum's names.
    pub fn choice<T: DeserializeOwned>(&self, name: &str) -> ApiResult<Option<T>> {
        self.parameter(name, |text| {
            T::deserialize(text.into_deserializer())
                .map_err(|error: serde::de::value::Error| expectation(&error.to_string()))
        })
    }

    /// `from` and `to`, both included. A date alone as `to` takes in its whole day.
    pub fn time_range(&self) -> ApiResult<(Option<Time>, Option<Time>)> {
        // In a query, an offset's unescaped `+` arrives as a space.
        let time = |text: &str| {
            text.parse::<Time>().or_else(|fault| match text.rsplit_once(' ') {
                Some((time, offset)) => format!("{time}+{offset}").parse(),
                None => Err(fault),
            })
        };
        let end = |text: &str| {
            time(text).map(|time| if text.contains(':') { time } else { time.plus(DAY - 1) })
        };
        match (self.parameter("from", time)?, self.parameter("to", end)?) {
            (Some(from), Some(to)) if from > to => Err(invalid("from", "is after `to`")),
            range => Ok(range),
        }
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(given, _)| given == name).map(|(_, value)| value.trim())
    }

    /// The one that the parameter names, or else `all`.
    pub fn one_or_all<T: DeserializeOwned + Copy>(
        &self,
        name: &str,
        all: &[T],
    ) -> ApiResult<Vec<T>> {
        Ok(self.choice(name)?.map_or_else(|| all.to_vec(), |chosen| vec![chosen]))
    }

    /// Those within the caller's reach that `mode` leaves.
    pub fn modes(&self) -> ApiResult<Vec<Mode>> {
        let within = self.caller.reach.modes();
        match self.one_or_all("mode", within)? {
            modes if modes.iter().all(|mode| within.contains(mode)) => Ok(modes),
            _ => Err(Code::InsufficientScope
                .because("A test key sees test keys only: `mode` cannot be live.")),
        }
    }

    pub fn flag(&self, name: &str) -> ApiResult<bool> {
        let flag = self.parameter(name, |text| {
            text.to_lowercase().parse().map_err(|_| "expected true or false")
        });
        Ok(flag?.unwrap_or(false))
    }

    pub fn number(&self, name: &str, most: u64) -> ApiResult<Option<u64>> {
        self.parameter(name, |text| {
            let number = text.parse().ok().filter(|number| (1..=most).contains(number));
            number.ok_or_else(|| format!("expected a whole number from 1 to {most}"))
        })
    }

    /// For a PATCH, where no body is a mistake, such as `-d @file` with the wrong name.
    pub fn changes<T: DeserializeOwned>(&self) -> ApiResult<T> {
        match self.body.trim() {
            "" => {
                Err(Code::MissingParameter.because("The body is empty: send the fields to change."))
            }
            _ => self.json(),
        }
    }

    /// No body counts as `{}`.
    pub fn json<T: DeserializeOwned>(&self) -> ApiResult<T> {
        let text = if self.body.trim().is_empty() { "{}" } else { &self.body };
        let value = serde_json::from_str(text);
        let value = value.map_err(|error| {
            Code::InvalidJson.because(format!("The body is not valid JSON: {error}."))
        })?;
        fields(self.without_own_ids(value)?)
    }

    /// Fibric's clients may send their ids with any request. Another tenant's are refused.
    pub fn without_own_ids(&self, mut object: Value) -> ApiResult<Value> {
        let tenant = self.caller.tenant.as_ref().filter(|_| self.is_in_tenant);
        let (Some(tenant), Some(fields)) = (tenant, object.as_object_mut()) else {
            return Ok(object);
        };
        for (name, own) in
            [("tenant_id", Some(tenant.as_str())), ("reseller_id", self.caller.reseller.as_deref())]
        {
            let given = fields.shift_remove(name).filter(|given| !given.is_null());
            if given.is_some_and(|given| own.is_none_or(|own| given != own)) {
                return Err(Code::TenantMismatch
                    .because(format!("`{name}` in the body is not the caller's.")));
            }
        }
        Ok(object)
    }
}

/// Reads an object's fields. A message names the field, and never repeats its value.
pub fn fields<T: DeserializeOwned>(object: Value) -> ApiResult<T> {
    if !object.is_object() {
        return Err(Code::InvalidParameter.because("Expected a JSON object."));
    }
    serde_path_to_error::deserialize(object).map_err(|error| {
        let (path, message) = (error.path().to_string(), error.inner().to_string());
        match message.strip_prefix("missing field ") {
            Some(field) => Code::MissingParameter.because(format!("{field} is required.")),
            None if message.starts_with("unknown field") => {
                invalid(&path, format!("unknown field; {}", expectation(&message)))
            }
            None => invalid(&path, expectation(&message)),
        }
    })
}

/// The end of a serde message, after the value that it quotes.
fn expectation(message: &str) -> String {
    match message.rsplit_once(", expected ") {
        _ if message.ends_with("there are no fields") => "expected none".to_owned(),
        Some((_, expected)) => format!(
            "expected {}",
            expected.replace("a sequence", "a list").replace("a map", "an object")
        ),
        None => message.to_owned(),
    }
}

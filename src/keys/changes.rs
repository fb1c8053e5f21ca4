//! What a change did to a key, a role or a tenant, for the audit log.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::{Key, Rate, Role, Tenant, Time, Timestamp};

/// In JSON. Metadata and resources can be a hundred times this, and events are read in batches.
const LONGEST_VALUE: usize = 2048;

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Changes(BTreeMap<String, FieldChange>);

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FieldChange {
    from: Value,
    to: Value,
    /// Present, and true, for a large list or map: only entries that differ are shown, as many as fit.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    partial: bool,
}

/// Whatever the audit log follows.
pub trait Described {
    /// The fields that can change, as the API shows them. None is a secret, or made from one.
    fn fields(&self) -> Value;

    fn changes_to(&self, new: &Self) -> Changes {
        let (Value::Object(old), mut new) = (self.fields(), new.fields()) else {
            return Changes::default();
        };
        let change = |(field, from): (String, Value)| {
            let to = new[&field].take();
            (from != to).then(|| (field, FieldChange::new(from, to)))
        };
        Changes(old.into_iter().filter_map(change).collect())
    }
}

impl Changes {
    pub fn note(&mut self, field: &str, from: Value, to: Value) {
        self.0.insert(field.to_owned(), FieldChange::new(from, to));
    }

    pub fn has(&self, field: &str) -> bool {
        self.0.contains_key(field)
    }
}

impl FieldChange {
    fn new(from: Value, to: Value) -> Self {
        if length(&from).max(length(&to)) <= LONGEST_VALUE {
            return Self { from, to, partial: false };
        }
        let side = |one, other| difference(one, other, &mut { LONGEST_VALUE });
        Self { from: side(&from, &to), to: side(&to, &from), partial: true }
    }
}

fn length(value: &Value) -> usize {
    value.to_string().len()
}

/// The entries of `one` that `other` lacks, while there is `room`.
fn difference(one: &Value, other: &Value, room: &mut usize) -> Value {
    let fits = |room: &mut usize, bytes: usize| {
        room.checked_sub(bytes + 4).map(|left| *room = left).is_some()
    };
    match one {
        Value::Array(items) => {
            let is_new =
                |item: &&Value| !other.as_array().is_some_and(|others| others.contains(item));
            items.iter().filter(is_new).filter(|item| fits(room, length(item))).cloned().collect()
        }
        Value::Object(entries) => {
            let mut kept = Map::new();
            for (name, value) in entries.iter().filter(|(name, value)| other[name] != **value) {
                let own = if value.is_array() { 0 } else { length(value) };
                if fits(room, name.len() + own) {
                    kept.insert(name.clone(), difference(value, &other[name], room));
                }
            }
            kept.into()
        }
        value => value.clone(),
    }
}

fn rate(rate: &Rate) -> Value {
    json!({"max": rate.max, "window": rate.window.to_string()})
}

fn time(time: Option<Time>) -> Value {
    json!(time.map(Timestamp))
}

impl Described for Key {
    fn fields(&self) -> Value {
        json!({
            "name": self.name,
            "status": self.status,
            "suspended_by": self.suspension.map(|suspension| suspension.by),
            "role": self.preset(),
            "role_id": self.role_id,
            "scopes": self.scopes,
            "expires_at": time(self.expires_at),
            "valid_until": time(self.valid_until),
            "ip_allowlist": self.ip_allowlist,
            "rate_limit": self.rate_limit.as_ref().map(rate),
            "resources": self.resources,
            "metadata": self.metadata,
        })
    }
}

impl Described for Role {
    fn fields(&self) -> Value {
        json!({"name": self.name, "description": self.description, "scopes": self.scopes})
    }
}

impl Described for Tenant {
    fn fields(&self) -> Value {
        let rates: Map<_, _> =
            self.rate_limits.iter().map(|(class, own)| (class.clone(), rate(own))).collect();
        json!({
            "name": self.name,
            "status": self.status(),
            "reseller_id": self.reseller_id,
            "rate_limits": rates,
            "quotas": {"stored_bytes": self.quotas.stored_bytes, "admin_writes": self.quotas.admin_writes.as_ref().map(rate)},
            "totp": self.totp.is_some(),
        })
    }
}

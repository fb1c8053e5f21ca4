//! `keygate keys`.

mod flags;
mod leaks;

use std::io;

use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::{Value, json};

use self::flags::{Changes, MODES, NewKey, TYPES};
use super::client::{Call, Client, Paging};
use super::connection::{Connection, Subject};
use super::failure::{Exit, Failure};
use super::import::Import;
use super::output::Output;
use super::usage::Usage;
use super::values::{self, Fields};
use crate::cli::terminal::{ask, remark};

const COLUMNS: &[&str] = &["id", "name", "hint", "mode", "status", "access", "last_used_at"];
const DORMANT_COLUMNS: &[&str] = &["id", "name", "hint", "mode", "created_at", "last_used_at"];
const EVENT_COLUMNS: &[&str] =
    &["created_at", "type", "key_id", "role_id", "actor", "request_id", "changes"];
const EXPIRING_COLUMNS: &[&str] = &["id", "name", "hint", "mode", "expires_at", "last_used_at"];
/// More scopes than this would push a list's rows past the edge of a terminal.
const SCOPES_IN_A_ROW: usize = 2;

#[derive(Subcommand)]
pub(in crate::cli) enum Action {
    /// Make a key, and print its secret
    Create {
        #[command(flatten)]
        key: NewKey,
        #[command(flatten)]
        once: Once,
    },
    /// List keys, newest first
    List {
        /// Only keys in this state
        #[arg(long, value_parser = ["active", "rotating", "suspended", "revoked", "expired"])]
        status: Option<String>,
        /// Only keys of this mode
        #[arg(long, value_parser = MODES)]
        mode: Option<String>,
        /// Only keys of this type
        #[arg(long = "type", value_name = "TYPE", value_parser = TYPES)]
        kind: Option<String>,
        /// Only keys with this id or hint, or with words in their name that begin so
        #[arg(long, value_name = "TEXT", conflicts_with = "all_tenants")]
        search: Option<String>,
        /// Every tenant's, as the operator
        #[arg(long)]
        all_tenants: bool,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show who is calling, and the scopes and presets that a key can have
    #[command(name = "self")]
    Caller,
    /// Show one key
    Show { id: String },
    /// Change a key; each flag replaces the whole of its setting
    Update {
        id: String,
        #[command(flatten)]
        changes: Changes,
    },
    /// Replace a key with a new one, and print its secret
    Rotate {
        id: String,
        /// How long the old key goes on working, as in 24h [default: not at all]
        #[arg(long, alias = "grace", value_name = "DURATION")]
        grace_period: Option<String>,
        /// The new key's name [default: the old key's]
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        once: Once,
    },
    /// Revoke a key for good, on every replica
    Revoke {
        id: String,
        /// Also remove its record and usage
        #[arg(long)]
        purge: bool,
    },
    /// Stop a key, on every replica, until it is resumed
    Suspend { id: String },
    /// Let a suspended key work again
    Resume { id: String },
    /// Find a key and its tenant, as the operator: by id or hint, or by the secret on standard input
    Find {
        #[arg(value_name = "ID_OR_HINT")]
        clue: Option<String>,
    },
    /// Revoke the keys whose secrets are on standard input, one a line, in any tenant, as the operator
    RevokeLeaked {
        /// Only say whose they are
        #[arg(long)]
        dry_run: bool,
    },
    /// Make a key expire now
    Expire { id: String },
    /// Print a retrievable key's secret
    Reveal { id: String },
    /// Say whether the secret on standard input is a working key
    Validate,
    /// List working keys that have gone unused, longest idle first
    Dormant {
        /// Neither used nor made within this many days [default: 90]
        #[arg(long, value_name = "N")]
        days: Option<u32>,
        #[command(flatten)]
        paging: Paging,
    },
    /// List keys that will expire soon, soonest first
    Expiring {
        /// Within this many days [default: 30]
        #[arg(long, value_name = "N")]
        days: Option<u32>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show the requests, errors and latency of a key or, with no id, of the tenant
    Usage {
        id: Option<String>,
        #[command(flatten)]
        usage: Usage,
    },
    /// Show the audit log, newest first
    Events {
        /// Only this key's events
        #[arg(long, value_name = "ID")]
        key_id: Option<String>,
        /// Only these types, or families such as 'role.*', separated by commas
        #[arg(long = "type", value_name = "TYPES")]
        kind: Option<String>,
        /// Only what this key's id, `operator`, a JWT's subject or `system` did
        #[arg(long)]
        actor: Option<String>,
        /// The start of the range: a date or an RFC 3339 time
        #[arg(long, value_name = "TIME")]
        from: Option<String>,
        /// Its end
        #[arg(long, value_name = "TIME")]
        to: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Bring in existing keys from another gateway or a spreadsheet, as the operator
    Import(Import),
}

#[derive(Args)]
pub(in crate::cli) struct Once {
    /// Makes the command safe to repeat for 24 hours; a repeat prints no secret
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
}

impl Action {
    pub(super) async fn run(self, connection: &Connection, output: Output) -> Result<(), Failure> {
        let client = connection.open(match self {
            Self::Import(_) => Subject::Import,
            Self::Find { .. }
            | Self::RevokeLeaked { .. }
            | Self::List { all_tenants: true, .. } => Subject::Tenants,
            // The operator need name no tenant for this.
            Self::Caller => Subject::Roles,
            _ => Subject::Keys,
        })?;
        let call = match self {
            Self::Show { id } => on_key(Method::GET, &id, &[])?,
            Self::Update { id, changes } => {
                on_key(Method::PATCH, &id, &[])?.body(changes.fields()?)
            }
            Self::Revoke { id, purge } => {
                on_key(Method::DELETE, &id, &[])?.query("purge", purge.then_some(true))
            }
            Self::Expire { id } => on_key(Method::POST, &id, &["expire"])?,
            Self::Suspend { id } => on_key(Method::POST, &id, &["suspend"])?,
            Self::Resume { id } => on_key(Method::POST, &id, &["resume"])?,
            Self::Find { clue } => return leaks::find(&client, clue, output).await,
            Self::RevokeLeaked { dry_run } => return leaks::revoke(&client, dry_run, output).await,
            Self::Reveal { id } => on_key(Method::POST, &id, &["reveal"])?,
            Self::Create { key, once } => {
                let call = Call::new(Method::POST, &["v1", "keys"]).body(key.fields());
                return issue(&client, call, once, output).await;
            }
            Self::Rotate { id, grace_period, name, once } => {
                let body = Fields::default().with("name", name).with("grace_period", grace_period);
                let call = on_key(Method::POST, &id, &["rotate"])?.body(body);
                return issue(&client, call, once, output).await;
            }
            Self::List { status, mode, kind, search, all_tenants, paging } => {
                let search = search.as_deref().map(leaks::no_secret).transpose()?;
                let call = Call::get(&[if all_tenants { "operator" } else { "v1" }, "keys"])
                    .query("q", search);
                let call = call.query("status", status).query("mode", mode).query("type", kind);
                return list(client.list(call, paging).await?, all_tenants, output);
            }
            Self::Dormant { days, paging } => {
                let call = Call::get(&["v1", "keys", "dormant"]).query("days", days);
                return output.list(DORMANT_COLUMNS, client.list(call, paging).await?);
            }
            Self::Expiring { days, paging } => {
                let call = Call::get(&["v1", "keys", "expiring"]).query("days", days);
                return output.list(EXPIRING_COLUMNS, client.list(call, paging).await?);
            }
            Self::Events { key_id, kind, actor, from, to, paging } => {
                let key_id = key_id.as_deref().map(|id| values::id("key_", id)).transpose()?;
                let call = Call::get(&["v1", "keys", "events"])
                    .query("key_id", key_id)
                    .query("type", kind);
                let call = call.query("actor", actor).query("from", from).query("to", to);
                return output.list(EVENT_COLUMNS, client.list(call, paging).await?);
            }
            Self::Usage { id, usage } => {
                let call = id.map_or(Ok(Call::get(&["v1", "keys", "usage"])), |id| {
                    on_key(Method::GET, &id, &["usage"])
                })?;
                return usage.run(&client, call, output).await;
            }
            Self::Caller => return caller(&client, output).await,
            Self::Validate => return validate(&client, output).await,
            Self::Import(import) => return import.run(&client, connection, output).await,
        };
        output.object(&client.send(call).await?)
    }
}

pub(super) fn on_key(method: Method, id: &str, rest: &[&str]) -> Result<Call, Failure> {
    Ok(Call::new(method, &[&["v1", "keys", values::id("key_", id)?], rest].concat()))
}

async fn issue(client: &Client, call: Call, once: Once, output: Output) -> Result<(), Failure> {
    let key = client.send(call.idempotency_key(once.idempotency_key)).await?;
    output.object(&key)?;
    if key["secret"].is_null() {
        remark("note: an earlier run made this key, and only that run showed its secret");
    } else if !output.json && key["retrievable"] != true {
        remark("note: save the secret now; it is not shown again");
    }
    Ok(())
}

fn list(mut keys: Vec<Value>, has_tenants: bool, output: Output) -> Result<(), Failure> {
    if !output.json {
        for key in keys.iter_mut().filter(|key| key.is_object()) {
            key["access"] = access(key);
        }
    }
    output.list(&[if has_tenants { &["tenant_id"][..] } else { &[] }, COLUMNS].concat(), keys)
}

/// The shortest true account of what a key may do. A custom role overrides the rest.
fn access(key: &Value) -> Value {
    let role = key["role_id"].as_str().or(key["role"].as_str());
    match (role, key["scopes"].as_array()) {
        (Some(role), _) => role.into(),
        (None, Some(all)) if all.len() > SCOPES_IN_A_ROW => format!("{} scopes", all.len()).into(),
        (None, _) => key["scopes"].clone(),
    }
}

async fn caller(client: &Client, output: Output) -> Result<(), Failure> {
    let mut caller = client.send(Call::get(&["v1", "keys", "self"])).await?;
    if !output.json
        && let Some(presets) = caller.get_mut("presets").and_then(Value::as_array_mut)
    {
        presets.iter_mut().for_each(|preset| *preset = preset["name"].clone());
    }
    output.object(&caller)
}

async fn validate(client: &Client, output: Output) -> Result<(), Failure> {
    let secret = match ask("Secret: ")? {
        Some(typed) => typed,
        None => io::read_to_string(io::stdin())?,
    };
    let body = json!({"key": secret.trim()});
    let verdict =
        client.send(Call::new(Method::POST, &["v1", "keys", "validate"]).body(body)).await?;
    output.object(&verdict)?;
    if verdict["valid"] != true {
        return Err(Failure::new(Exit::Refused, "that is not a working key"));
    }
    Ok(())
}

//! `keygate tenants`.

use clap::{Subcommand, ValueEnum};
use reqwest::Method;
use serde_json::{Map, Value, json};

use super::client::{Call, Client, Paging};
use super::connection::{Connection, Subject};
use super::failure::Failure;
use super::output::Output;
use super::usage::Usage;
use super::values::{Fields, pair, rate_limit};
use crate::cli::terminal::{ask, remark};

const COLUMNS: &[&str] =
    &["id", "name", "reseller_id", "totp", "created_at", "deleted_at", "status"];

#[derive(Subcommand)]
pub(in crate::cli) enum Action {
    /// Make a tenant, and print its first admin key
    Create {
        /// What people call it
        #[arg(long)]
        name: String,
        /// The id that your upstream knows it by [default: a new one]
        #[arg(long)]
        id: Option<String>,
        /// The reseller that it belongs to
        #[arg(long, value_name = "ID")]
        reseller_id: Option<String>,
    },
    /// List tenants, newest first
    List(Paging),
    /// Show one tenant
    Show { id: String },
    /// Show the quotas in force for a tenant, and what it has stored
    Quotas { id: String },
    /// Change a tenant
    Update {
        id: String,
        /// A new name
        #[arg(long)]
        name: Option<String>,
        /// A new reseller
        #[arg(long, value_name = "ID")]
        reseller_id: Option<String>,
        /// Its own limit for a route class, as in read=600/minute; repeat to give them all
        #[arg(long, value_name = "CLASS=LIMIT", value_parser = class_limit)]
        rate_limit: Option<Vec<(String, Value)>>,
        /// Its own quota, as in stored_bytes=64MiB or admin_writes=600/minute; repeat to give both
        #[arg(long, value_name = "NAME=VALUE", value_parser = quota)]
        quota: Option<Vec<(String, Value)>>,
        /// Remove a setting
        #[arg(long, value_name = "FIELD", value_delimiter = ',')]
        #[arg(value_parser = ["reseller_id", "rate_limits", "quotas"])]
        clear: Vec<String>,
    },
    /// Stop all a tenant's keys, on every replica, until it is resumed
    Suspend { id: String },
    /// Let a suspended tenant's keys work again
    Resume { id: String },
    /// Show the requests and errors of all tenants; --by tenant gives each one's
    Usage(Usage),
    /// Delete a tenant, which revokes all its keys for good
    Delete {
        id: String,
        /// Also remove its keys' records and usage, and its audit log
        #[arg(long)]
        purge: bool,
        /// Do not ask first
        #[arg(long)]
        yes: bool,
    },
    /// Turn a tenant's second factor on or off
    Totp { id: String, state: Switch },
}

#[derive(Clone, Copy, ValueEnum)]
pub(in crate::cli) enum Switch {
    On,
    Off,
}

impl Action {
    pub(super) async fn run(self, connection: &Connection, output: Output) -> Result<(), Failure> {
        let client = connection.open(Subject::Tenants)?;
        let call = match self {
            Self::Create { name, id, reseller_id } => {
                let fields = Fields::default()
                    .with("name", Some(name))
                    .with("id", id)
                    .with("reseller_id", reseller_id);
                return create(&client, fields, output).await;
            }
            Self::List(paging) => {
                let tenants = client.list(Call::get(&["operator", "tenants"]), paging).await?;
                return output.list(COLUMNS, tenants);
            }
            Self::Show { id } => on_tenant(Method::GET, &id, &[])?,
            Self::Suspend { id } => on_tenant(Method::POST, &id, &["suspend"])?,
            Self::Resume { id } => on_tenant(Method::POST, &id, &["resume"])?,
            Self::Usage(usage) => return usage.of_all_tenants(&client, output).await,
            Self::Quotas { id } => on_tenant(Method::GET, &id, &["quotas"])?,
            Self::Update { id, name, reseller_id, rate_limit, quota, clear } => {
                let fields = Fields::default()
                    .with("name", name)
                    .with("reseller_id", reseller_id)
                    .with("rate_limits", rate_limit.map(Map::from_iter))
                    .with("quotas", quota.map(Map::from_iter));
                on_tenant(Method::PATCH, &id, &[])?.body(fields.changes(clear)?)
            }
            Self::Delete { id, purge, yes } => {
                let question = format!("This revokes every key of {id}. Type its id to go on: ");
                if !yes && ask(&question)?.as_ref() != Some(&id) {
                    return Err(Failure::usage("not confirmed, so not deleted; --yes confirms"));
                }
                on_tenant(Method::DELETE, &id, &[])?.query("purge", purge.then_some("true"))
            }
            Self::Totp { id, state: Switch::On } => on_tenant(Method::POST, &id, &["totp"])?,
            Self::Totp { id, state: Switch::Off } => on_tenant(Method::DELETE, &id, &["totp"])?,
        };
        output.object(&client.send(call).await?)
    }
}

async fn create(client: &Client, fields: Fields, output: Output) -> Result<(), Failure> {
    let call = Call::new(Method::POST, &["operator", "tenants"]).body(fields);
    let mut tenant = client.send(call).await?;
    if output.json {
        return output.object(&tenant);
    }
    let key = tenant["admin_key"].take();
    tenant["admin_key_id"] = json!(key["id"]);
    tenant["admin_key_secret"] = json!(key["secret"]);
    output.object(&tenant)?;
    remark("note: save the admin key's secret now; it is not shown again");
    Ok(())
}

fn on_tenant(method: Method, id: &str, rest: &[&str]) -> Result<Call, Failure> {
    // A URL drops such segments, which would leave the call on another route.
    if matches!(id, "" | "." | "..") {
        return Err(Failure::usage("expected a tenant's id"));
    }
    Ok(Call::new(method, &[&["operator", "tenants", id], rest].concat()))
}

fn class_limit(text: &str) -> Result<(String, Value), &'static str> {
    let (class, limit) = pair(text)?;
    Ok((class, rate_limit(&limit)?))
}

fn quota(text: &str) -> Result<(String, Value), &'static str> {
    match pair(text)? {
        (name, limit) if name == "admin_writes" => Ok((name, rate_limit(&limit)?)),
        (name, size) => Ok((name, size.into())),
    }
}

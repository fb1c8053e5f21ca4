//! The flags that describe a key, and the request bodies that they make.

use std::collections::BTreeMap;

use clap::{ArgGroup, Args};
use serde_json::{Value, json};

use crate::cli::remote::failure::Failure;
use crate::cli::remote::values::{Fields, pair, rate_limit};

pub(super) const MODES: [&str; 2] = ["live", "test"];
pub(super) const TYPES: [&str; 3] = ["secret", "restricted", "publishable"];

#[derive(Args)]
#[command(group = ArgGroup::new("grant").args(["role", "scopes"]).required(true))]
pub(in crate::cli) struct NewKey {
    /// Unique among the tenant's active keys
    #[arg(long)]
    name: String,
    /// A preset such as read_only, or a custom role's name; `keys self` lists the presets
    #[arg(long)]
    role: Option<String>,
    /// Which of the tenant's data it works on
    #[arg(long, value_parser = MODES)]
    mode: Option<String>,
    /// The kind of key
    #[arg(long = "type", value_name = "TYPE", value_parser = TYPES)]
    kind: Option<String>,
    /// Pin it to a workspace
    #[arg(long, value_name = "ID")]
    workspace_id: Option<String>,
    /// Keep the secret, encrypted, for `keys reveal`
    #[arg(long)]
    retrievable: bool,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
pub(in crate::cli) struct Changes {
    /// A new name
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    settings: Settings,
    /// Remove a setting
    #[arg(long, value_name = "FIELD", value_delimiter = ',')]
    #[arg(value_parser = ["expires_at", "ip_allowlist", "rate_limit", "resources", "metadata"])]
    clear: Vec<String>,
}

/// What can be set both when a key is made and later.
#[derive(Args)]
struct Settings {
    /// What it may do, separated by commas
    #[arg(long, alias = "scope", value_delimiter = ',')]
    scopes: Option<Vec<String>>,
    /// When it stops working: a date (00:00 UTC) or an RFC 3339 time
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
    /// The addresses and ranges that may use it, separated by commas
    #[arg(long, value_name = "RANGES", value_delimiter = ',')]
    ip_allowlist: Option<Vec<String>>,
    /// Requests a minute, or in a window, as in 1000/hour, 50/10s or 1000000/calendar-month
    #[arg(long, value_name = "LIMIT", value_parser = rate_limit)]
    rate_limit: Option<Value>,
    /// Confine a scope to some ids, as in operators:write=op_1,op_2; repeatable
    #[arg(long, value_name = "SCOPE=IDS", value_parser = pair)]
    resource: Option<Vec<(String, String)>>,
    /// A note of your own; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    metadata: Option<Vec<(String, String)>>,
}

impl NewKey {
    pub(super) fn fields(self) -> Fields {
        self.settings
            .fields()
            .with("name", Some(self.name))
            .with("role", self.role)
            .with("mode", self.mode)
            .with("type", self.kind)
            .with("workspace_id", self.workspace_id)
            .with("retrievable", self.retrievable.then_some(true))
    }
}

impl Changes {
    pub(super) fn fields(self) -> Result<Fields, Failure> {
        self.settings.fields().with("name", self.name).changes(self.clear)
    }
}

impl Settings {
    fn fields(self) -> Fields {
        Fields::default()
            .with("scopes", self.scopes)
            .with("expires_at", self.expires_at)
            .with("ip_allowlist", self.ip_allowlist)
            .with("rate_limit", self.rate_limit)
            .with("resources", self.resource.as_deref().map(resources))
            .with("metadata", self.metadata.map(Value::from_iter))
    }
}

fn resources(flags: &[(String, String)]) -> Value {
    let mut by_scope = BTreeMap::<&str, Vec<&str>>::new();
    for (scope, ids) in flags {
        by_scope.entry(scope).or_default().extend(ids.split(',').map(str::trim));
    }
    json!(by_scope)
}

//! `keygate roles`.

use clap::Subcommand;
use reqwest::Method;
use serde_json::json;

use super::client::{Call, Client, Paging};
use super::connection::{Connection, Subject};
use super::failure::{Exit, Failure};
use super::keys::on_key;
use super::output::Output;
use super::values::{self, Fields};

const COLUMNS: &[&str] = &["id", "name", "global", "scopes"];
const ROLE: &str = "The role's name or id";

#[derive(Subcommand)]
pub(in crate::cli) enum Action {
    /// Make a role; the operator, naming no tenant, makes a global one
    Create {
        /// Unique in the tenant
        #[arg(long)]
        name: String,
        /// What its keys may do, separated by commas
        #[arg(long, alias = "scope", value_delimiter = ',', required = true)]
        scopes: Vec<String>,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
    },
    /// List the tenant's roles and the global ones
    List(Paging),
    /// Show one role
    Show {
        #[arg(value_name = "ROLE", help = ROLE)]
        id: String,
    },
    /// Change a role, and with it every key that has it
    Update {
        #[arg(value_name = "ROLE", help = ROLE)]
        id: String,
        /// A new name
        #[arg(long)]
        name: Option<String>,
        /// All its new scopes, separated by commas
        #[arg(long, alias = "scope", value_delimiter = ',')]
        scopes: Option<Vec<String>>,
        /// A new description
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
        /// Remove a setting
        #[arg(long, value_name = "FIELD", value_parser = ["description"])]
        clear: Vec<String>,
    },
    /// Delete a role that no key has
    Delete {
        #[arg(value_name = "ROLE", help = ROLE)]
        id: String,
    },
    /// Give a key a role, in place of its own scopes
    Assign {
        #[arg(value_name = "ROLE", help = ROLE)]
        role_id: String,
        key_id: String,
    },
    /// Give a key its own scopes back
    Unassign { key_id: String },
}

impl Action {
    pub(super) async fn run(self, connection: &Connection, output: Output) -> Result<(), Failure> {
        let on_a_key = matches!(self, Self::Assign { .. } | Self::Unassign { .. });
        let client = connection.open(if on_a_key { Subject::Keys } else { Subject::Roles })?;
        let call = match self {
            Self::Create { name, scopes, description } => {
                let fields = fields(Some(name), Some(scopes), description);
                Call::new(Method::POST, &["v1", "roles"]).body(fields)
            }
            Self::List(paging) => {
                let roles = client.list(Call::get(&["v1", "roles"]), paging).await?;
                return output.list(COLUMNS, roles);
            }
            Self::Show { id } => on_role(&client, Method::GET, &id).await?,
            Self::Update { id, name, scopes, description, clear } => {
                on_role(&client, Method::PATCH, &id)
                    .await?
                    .body(fields(name, scopes, description).changes(clear)?)
            }
            Self::Delete { id } => on_role(&client, Method::DELETE, &id).await?,
            Self::Assign { role_id, key_id } => {
                let body = json!({"role_id": id_of(&client, &role_id).await?});
                on_key(Method::PUT, &key_id, &["role"])?.body(body)
            }
            Self::Unassign { key_id } => on_key(Method::DELETE, &key_id, &["role"])?,
        };
        output.object(&client.send(call).await?)
    }
}

fn fields(name: Option<String>, scopes: Option<Vec<String>>, text: Option<String>) -> Fields {
    Fields::default().with("name", name).with("scopes", scopes).with("description", text)
}

async fn on_role(client: &Client, method: Method, role: &str) -> Result<Call, Failure> {
    Ok(Call::new(method, &["v1", "roles", &id_of(client, role).await?]))
}

/// The tenant's own role goes before a global one of the same name.
async fn id_of(client: &Client, role: &str) -> Result<String, Failure> {
    if let Ok(id) = values::id("role_", role) {
        return Ok(id.to_owned());
    }
    let roles = client.list(Call::get(&["v1", "roles"]), Paging::default()).await?;
    let named = roles.iter().filter(|known| known["name"] == role.trim());
    let id =
        named.min_by_key(|known| known["global"] == true).and_then(|known| known["id"].as_str());
    let unknown = || {
        Failure::new(Exit::NotFound, "no role has that name or id; `keygate roles list` shows them")
    };
    id.map(str::to_owned).ok_or_else(unknown)
}

//! The commands that manage a running gateway through its admin API.

mod client;
mod connection;
mod failure;
mod import;
mod keys;
mod output;
mod roles;
mod tenants;
mod usage;
mod values;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Subcommand};

use self::client::Call;
use self::connection::{Connection, Subject};
use self::failure::{Exit, Failure};
use self::output::Output;

const LONGEST_SILENCE: Duration = Duration::from_secs(120);

const SECRETS: &str = "\
Secrets are read from variables, or from the files that their _FILE twins name:
  KEYGATE_TOKEN           A tenant's admin key
  KEYGATE_OPERATOR_TOKEN  The operator token
  KEYGATE_OTP             A second-factor code; a terminal is asked for one when needed";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Manage tenants, as the operator
    #[command(after_help = SECRETS)]
    Tenants(Box<Remote<tenants::Action>>),
    /// Manage a tenant's API keys
    #[command(after_help = SECRETS)]
    Keys(Box<Remote<keys::Action>>),
    /// Manage custom roles
    #[command(after_help = SECRETS)]
    Roles(Box<Remote<roles::Action>>),
}

#[derive(Args)]
pub(super) struct Remote<A: Subcommand> {
    #[command(subcommand)]
    action: A,
    #[command(flatten)]
    connection: Connection,
    #[command(flatten)]
    output: Output,
}

/// As the operator.
pub(super) async fn download_backup(
    url: String,
    ca: Option<PathBuf>,
    take: &mut impl FnMut(&[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let failed = |failure: Failure| anyhow::anyhow!(failure.message);
    let client = Connection::to(url, ca).open(Subject::Tenants).map_err(failed)?;
    let mut file = client.download(&Call::get(&["operator", "backup"])).await.map_err(failed)?;
    loop {
        match tokio::time::timeout(LONGEST_SILENCE, file.chunk()).await {
            Ok(Ok(Some(bytes))) => take(&bytes)?,
            Ok(Ok(None)) => return Ok(()),
            _ => anyhow::bail!("the backup was cut short; the gateway's log says why"),
        }
    }
}

impl Command {
    pub(super) fn run(self) -> ExitCode {
        let outcome = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime.block_on(self.perform()),
            Err(error) => Err(Failure::new(Exit::Refused, format!("cannot start: {error}"))),
        };
        outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
    }

    async fn perform(self) -> Result<(), Failure> {
        match self {
            Self::Tenants(remote) => remote.action.run(&remote.connection, remote.output).await,
            Self::Keys(remote) => remote.action.run(&remote.connection, remote.output).await,
            Self::Roles(remote) => remote.action.run(&remote.connection, remote.output).await,
        }
    }
}

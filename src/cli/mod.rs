//! The command line.

mod backup;
mod demo;
mod doctor;
mod explain;
mod local;
mod openapi;
mod remote;
mod terminal;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::local::{ConfigFile, DrainFlags, ListenFlags, RouteFlags, ServeFlags, StoreFlags};
use self::terminal::{print, remark};
use crate::config::{FIBRIC, Mistakes};

/// An API key gateway: authenticates, scopes, stamps and forwards requests.
#[derive(Parser)]
#[command(name = "keygate", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try keygate with a throwaway store and a built-in upstream
    Demo(ListenFlags),
    /// Run the gateway
    Serve(ServeFlags),
    /// Have the gateway that runs here turn unready and ask its clients to leave, while it still serves
    Drain(DrainFlags),
    /// Validate a configuration without starting
    Check {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        routes: RouteFlags,
    },
    /// Try what keygate needs of its store, and say what to mend
    Doctor(StoreFlags),
    /// Say which route and scope apply to a request
    Explain(explain::Request),
    /// Print the built-in route table, or draft one
    Routes {
        /// An OpenAPI 2.0 to 3.1 document to draft from: JSON or YAML, - for standard input
        #[arg(long, value_name = "FILE_OR_URL")]
        from_openapi: Option<openapi::Input>,
    },
    #[command(flatten)]
    Remote(remote::Command),
    /// Write tenants, keys, roles and the audit log to a new file
    Backup(backup::BackupFlags),
    /// Fill an empty store from a backup
    Restore {
        /// The backup, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        store: StoreFlags,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Remote(command) => return command.run(),
        Command::Demo(listen) => demo::run(listen),
        Command::Serve(flags) => local::serve(flags),
        Command::Drain(flags) => local::drain(flags),
        Command::Check { file, routes } => local::check(file, routes),
        Command::Explain(request) => explain::run(request),
        Command::Routes { from_openapi: Some(input) } => openapi::draft(&input),
        Command::Routes { from_openapi: None } => print(FIBRIC.trim_end()).map_err(Into::into),
        Command::Doctor(store) => doctor::run(store),
        Command::Backup(flags) => backup::backup(flags),
        Command::Restore { file, store } => backup::restore(store, &file),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "keygate", &mut script);
            print(&String::from_utf8_lossy(&script)).map_err(Into::into)
        }
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    match error.downcast_ref::<Mistakes>() {
        Some(mistakes) => mistakes.0.iter().for_each(|mistake| remark(mistake)),
        None => remark(&format!("error: {error:#}")),
    }
    ExitCode::FAILURE
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_subcommand_is_well_formed() {
        super::Arguments::command().debug_assert();
    }
}

//! The commands that read a configuration and work on this machine.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::app::App;
use crate::cli::terminal::{print, remark};
use crate::config::{Config, Sources};
use crate::control::ask_to_drain;
use crate::policy::Origin;
use crate::telemetry::init_logs;

#[derive(Args)]
pub(super) struct ConfigFile {
    /// The configuration file
    #[arg(long, short, env = "KEYGATE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct RouteFlags {
    /// Ask for a key on every path: api:read to read, api:write for the rest
    #[arg(long)]
    protect_all: bool,
}

#[derive(Args)]
pub(super) struct StoreFlags {
    #[command(flatten)]
    file: ConfigFile,
    /// A folder for the embedded store, or a Redis URL [default: keygate-data]
    #[arg(long, value_name = "DIR_OR_REDIS_URL")]
    store: Option<String>,
}

#[derive(Args)]
pub(super) struct ListenFlags {
    /// The address for API traffic [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The address for key management, or "off" [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<String>,
    /// The address for metrics and probes [default: 127.0.0.1:8082]
    #[arg(long, value_name = "ADDRESS")]
    ops_listen: Option<String>,
}

#[derive(Args)]
pub(super) struct ServeFlags {
    /// The service to forward to
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    #[command(flatten)]
    routes: RouteFlags,
    #[command(flatten)]
    store: StoreFlags,
    #[command(flatten)]
    listen: ListenFlags,
    /// Threads that serve API traffic [default: one per core]
    #[arg(long, value_name = "N")]
    workers: Option<String>,
}

#[derive(Args)]
pub(super) struct DrainFlags {
    #[command(flatten)]
    file: ConfigFile,
    /// Which gateway, by its ops listener [default: the configuration's]
    #[arg(long, env = "KEYGATE_OPS_LISTEN", value_name = "ADDRESS")]
    ops_listen: Option<String>,
}

impl ConfigFile {
    pub fn sources(self) -> Sources {
        Sources::with_environment(self.config)
    }
}

impl RouteFlags {
    pub fn add_to(self, sources: Sources) -> Sources {
        with_flags(sources, [("--protect-all", self.protect_all.then(|| "true".to_owned()))])
    }
}

impl StoreFlags {
    pub fn sources(self) -> Sources {
        with_flags(self.file.sources(), [("--store", self.store)])
    }
}

impl ListenFlags {
    pub fn add_to(self, sources: Sources) -> Sources {
        with_flags(
            sources,
            [
                ("--listen", self.listen),
                ("--admin-listen", self.admin_listen),
                ("--ops-listen", self.ops_listen),
            ],
        )
    }
}

fn with_flags<const N: usize>(
    mut sources: Sources,
    flags: [(&'static str, Option<String>); N],
) -> Sources {
    sources.flags.extend(flags.into_iter().filter_map(|(flag, value)| Some((flag, value?))));
    sources
}

/// Makes the calling thread the control thread.
pub(super) fn block_on<T>(task: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(32)
        .build()?;
    let result = runtime.block_on(task);
    runtime.shutdown_timeout(std::time::Duration::from_secs(2));
    result
}

pub(super) fn serve(flags: ServeFlags) -> Result<()> {
    let sources = flags.listen.add_to(Sources { serves: true, ..flags.store.sources() });
    let sources = with_flags(
        flags.routes.add_to(sources),
        [("--upstream", flags.upstream), ("--workers", flags.workers)],
    );
    let config = Config::load(&sources)?;
    let _logs = init_logs(config.log.format, config.log.level);
    block_on(async { App::start(config, sources).await?.run().await })
}

pub(super) fn drain(DrainFlags { file, ops_listen }: DrainFlags) -> Result<()> {
    let sources = match ops_listen.filter(|address| !address.is_empty()) {
        // Nothing else is read: a gateway outlives a mistake in its file, and must still be drained.
        ops_listen @ Some(_) => {
            let (listen, admin_listen) = (Some("0".into()), Some("off".into()));
            ListenFlags { listen, admin_listen, ops_listen }.add_to(Sources::default())
        }
        None => file.sources(),
    };
    block_on(ask_to_drain(Config::load(&sources)?.listeners.ops.address))?;
    Ok(print("the gateway is unready, and serves until it is stopped")?)
}

pub(super) fn check(file: ConfigFile, routes: RouteFlags) -> Result<()> {
    let sources = routes.add_to(Sources { is_strict: true, ..file.sources() });
    let Some(path) = &sources.file else {
        anyhow::bail!("name the file to check with --config FILE")
    };
    let policy = Config::load(&sources)?.policy;
    let routes = policy.router.routes().len();
    print(&format!(
        "{}: ok, {routes} route{}",
        path.display(),
        if routes == 1 { "" } else { "s" }
    ))?;
    if policy.router.origin != Origin::Own {
        remark(&format!("note: {}", policy.describe()));
    }
    Ok(())
}

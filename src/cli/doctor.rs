//! `keygate doctor`.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::local::{StoreFlags, block_on};
use crate::cli::terminal::print;
use crate::config::Config;
use crate::store::{Finding, Holder, Location, Position, Store, Verdict};
use crate::telemetry::Metrics;

pub(super) fn run(flags: StoreFlags) -> Result<()> {
    let config = Config::load(&flags.sources())?;
    let location = &config.storage.store.location;
    print(&format!("Trying the store in {location}"))?;
    let findings = match location {
        Location::Folder(folder) if !location.exists() => vec![new_folder(folder)],
        _ => block_on(examine(&config))?,
    };
    for finding in &findings {
        let verdict = match finding.verdict {
            Verdict::Fine => "ok",
            Verdict::Unknown => "unknown",
            Verdict::Warning => "warning",
            Verdict::Fatal => "FAILED",
        };
        print(&format!("{verdict:8} {:12} {finding}", finding.topic))?;
    }
    ensure!(!findings.iter().any(Finding::is_fatal), "keygate cannot work with this store");
    Ok(())
}

fn new_folder(folder: &Path) -> Finding {
    let above = folder.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."));
    match tempfile::tempfile_in(above) {
        Ok(_) => Finding::fine("folder", "There is no store yet, and one can be made"),
        Err(error) => Finding::fatal(
            "folder",
            format!("Cannot write in {}: {error}", above.display()),
            "Fix its permissions, or name another folder with --store",
        ),
    }
}

async fn examine(config: &Config) -> Result<Vec<Finding>> {
    let store = match Store::open(config.storage.store.clone(), Arc::new(Metrics::new()?)) {
        Ok(store) => store,
        Err(error) => {
            let remedy = "A gateway that is running has logged these findings at its start";
            return Ok(vec![Finding::fatal("folder", format!("{error:#}"), remedy)]);
        }
    };
    let mut findings = store.diagnose(config.manages_keys()).await.unwrap_or_else(|error| {
        let remedy = "Check that it is running, and that --store, its credentials and its TLS settings are right";
        vec![Finding::fatal("connection", error.to_string(), remedy)]
    });
    if !findings.iter().any(Finding::is_fatal) {
        let holder = Holder::generate();
        let lease = store.renew(&holder, &Position::default()).await;
        findings.push(match lease.and(store.release(&holder).await) {
            Ok(()) => Finding::fine("lease", "Taken and returned"),
            Err(error) => Finding::fatal("lease", error.to_string(), "See docs/redis.md"),
        });
    }
    Ok(findings)
}

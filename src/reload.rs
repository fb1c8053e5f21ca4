//! Following the configuration file, secrets and certificates while running.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::budgets::Budgets;
use crate::config::{Config, Live, Mistakes, Sources};
use crate::keys::{Digest, Time};
use crate::proxy::Gate;
use crate::server::Certificates;
use crate::telemetry::{Metrics, outcome};

/// Contents are polled: file events miss a ConfigMap's link swap, and do not cross all mounts.
const INTERVAL: Duration = Duration::from_millis(500);
/// A file that is still being written can be a valid configuration, with routes missing.
const SETTLING: Duration = Duration::from_millis(150);
/// A configuration that failed may name a file that comes later, as a Secret does after a ConfigMap.
const RETRY: Duration = Duration::from_secs(2);

type Contents = Vec<(PathBuf, Option<Digest>)>;

pub struct Reloader {
    pub sources: Sources,
    pub config: Live,
    pub gates: Vec<Arc<Gate>>,
    pub certificates: Vec<(&'static str, Arc<Certificates>)>,
    pub budgets: Arc<Budgets>,
    pub metrics: Arc<Metrics>,
}

impl Reloader {
    pub async fn run(self, mut hangups: Signal) {
        let at_start = self.config.load_full();
        let mut seen = as_loaded(&at_start);
        let mut failure: Option<(Vec<String>, Instant)> = None;
        loop {
            let is_asked = timeout(INTERVAL, hangups.recv()).await.is_ok();
            self.refresh_certificates().await;
            let now = contents(seen.clone()).await;
            let is_retry = !is_asked && now == seen;
            if !is_asked {
                if is_retry && failure.as_ref().is_none_or(|(_, at)| at.elapsed() < RETRY) {
                    continue;
                }
                sleep(SETTLING).await;
                if contents(seen.clone()).await != now {
                    continue;
                }
            }
            let loaded = self.load().await;
            let faults = loaded.as_ref().err().map(|mistakes| mistakes.0.clone());
            let is_repeat = is_retry && failure.map(|(faults, _)| faults) == faults;
            failure = faults.map(|faults| (faults, Instant::now()));
            if is_repeat {
                continue;
            }
            self.metrics.config_reloads_total.with_label_values(&[outcome(&loaded)]).inc();
            seen = loaded.as_ref().map_or(now, as_loaded);
            match loaded {
                Ok(config) => self.install(&at_start, config),
                Err(mistakes) => tracing::error!(
                    "the configuration was not reloaded; the old one stays: {}",
                    mistakes.0.join("; ")
                ),
            }
        }
    }

    async fn load(&self) -> Result<Config, Mistakes> {
        let sources = self.sources.clone();
        let config = spawn_blocking(move || Config::load(&sources))
            .await
            .map_err(|error| Mistakes(vec![error.to_string()]))??;
        let is_blank = |config: &Config| {
            config.files.first().is_some_and(|(_, digest)| *digest == Digest::of(b""))
        };
        if is_blank(&config) && !is_blank(&self.config.load()) {
            return Err(Mistakes(vec![
                "the file is empty; put a comment in it if that is meant".to_owned(),
            ]));
        }
        Ok(config)
    }

    fn install(&self, at_start: &Config, mut config: Config) {
        if let Some((signer, former)) =
            config.signer.as_mut().zip(self.config.load().signer.as_ref())
        {
            signer.succeed(former, Time::now());
        }
        let config = Arc::new(config);
        self.budgets.configure(&config);
        self.gates.iter().for_each(|gate| gate.reconfigure(config.clone()));
        self.config.store(config.clone());
        for setting in at_start.fixed_changes(&config) {
            tracing::warn!("{setting} has changed, and needs a restart");
        }
        config.announce();
        tracing::info!("reloaded the configuration");
    }

    async fn refresh_certificates(&self) {
        for (listener, certificates) in &self.certificates {
            let certificates = certificates.clone();
            for result in spawn_blocking(move || certificates.refresh()).await.unwrap_or_default() {
                self.metrics.certificate_reloads_total.with_label_values(&[outcome(&result)]).inc();
                match result {
                    Ok(()) => tracing::info!("reloaded the {listener} certificate"),
                    Err(error) => tracing::error!(
                        "the {listener} certificate was not reloaded; the old one stays: {error}"
                    ),
                }
            }
        }
    }
}

fn as_loaded(config: &Config) -> Contents {
    config
        .files
        .iter()
        .chain(&config.secret_files)
        .map(|(path, digest)| (path.clone(), Some(*digest)))
        .collect()
}

async fn contents(mut files: Contents) -> Contents {
    for (path, digest) in &mut files {
        *digest = tokio::fs::read(path).await.ok().map(|bytes| Digest::of(&bytes));
    }
    files
}

//! The calls that an import makes. Each is safe to repeat, and waits out a busy gateway.

use std::time::Duration;

use indicatif::ProgressBar;
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::names::tenant_name;
use super::row::{Destination, Row};
use crate::cli::remote::client::{Call, Client, data};
use crate::cli::remote::failure::{Exit, Failure};
use crate::cli::terminal::remark;

/// For one call: longer than a failover, or a rolling update of the gateway.
const PATIENCE: Duration = Duration::from_secs(300);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Gateway<'a> {
    pub client: &'a Client,
    pub progress: ProgressBar,
}

/// Where rows are sent, and whether in earnest.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub tenant: Option<&'a str>,
    pub is_dry_run: bool,
}

impl Target<'_> {
    /// Tries rows as if in a tenant that has no keys yet.
    pub const NEW_TENANT: Self = Self { tenant: None, is_dry_run: true };
}

impl Gateway<'_> {
    /// One `{status, key, error}` for each row, in order.
    pub async fn import(&self, target: Target<'_>, rows: &[&Row]) -> Result<Vec<Value>, Failure> {
        let keys: Vec<_> = rows.iter().map(|row| &row.fields).collect();
        let call = Call::new(Method::POST, &["v1", "keys", "import"]).tenant(target.tenant);
        let call = call.query("dry_run", target.is_dry_run.then_some(true));
        let mut answer = self.send(call.body(json!({"keys": keys}))).await?;
        let results = std::mem::take(data(&mut answer)?);
        if results.len() != rows.len() {
            return Err(Failure::new(Exit::Unavailable, "the answer lacks a result for each row"));
        }
        Ok(results)
    }

    /// With no admin key, whose secret an interrupted import would lose.
    pub async fn make_tenant(&self, tenant: &Destination) -> Result<(), Failure> {
        let name = tenant_name(&tenant.name).unwrap_or_else(|| tenant.id.clone());
        let fields = json!({"id": tenant.id, "name": name, "admin_key": false});
        match self.send(Call::new(Method::POST, &["operator", "tenants"]).body(fields)).await {
            // An attempt that was not confirmed may have made it.
            Err(failure) if failure.exit != Exit::Conflict => Err(failure),
            _ => Ok(()),
        }
    }

    async fn send(&self, call: Call) -> Result<Value, Failure> {
        let (deadline, mut pause) = (Instant::now() + PATIENCE, FIRST_PAUSE);
        let busy = [StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE];
        loop {
            let failure = match self.client.send(call.clone()).await {
                Err(failure) if failure.status.is_some_and(|status| busy.contains(&status)) => {
                    failure
                }
                outcome => return outcome,
            };
            let wait = failure.retry_after.unwrap_or_default().max(pause);
            if wait > deadline.saturating_duration_since(Instant::now()) {
                return Err(failure);
            }
            if pause == FIRST_PAUSE {
                self.progress.suspend(|| remark(&format!("note: waiting: {}", failure.message)));
            }
            sleep(wait).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

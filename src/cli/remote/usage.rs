//! `keygate keys usage` and `keygate tenants usage`.

use clap::{Args, ValueEnum};
use serde_json::{Value, json};

use super::client::{Call, Client, Paging, data};
use super::failure::Failure;
use super::output::Output;

const PERIOD_COLUMNS: &[&str] =
    &["start", "requests", "errors", "latency_p50_ms", "latency_p99_ms"];
const KEY_COLUMNS: &[&str] = &["key_id", "tenant_id", "name", "requests", "errors"];
const TENANT_COLUMNS: &[&str] = &["tenant_id", "name", "requests", "errors"];
const LIMIT_COLUMNS: &[&str] = &["class", "used", "max", "window", "resets_at"];

#[derive(Args)]
#[group(skip)]
pub(in crate::cli) struct Usage {
    /// What each row is of
    #[arg(long, value_enum, default_value = "period")]
    by: Rows,
    /// The size of each period [default: daily]
    #[arg(long, value_parser = ["hourly", "daily", "monthly"])]
    period: Option<String>,
    /// The start of the range: a date or an RFC 3339 time
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Its end
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Only keys of this mode
    #[arg(long, value_parser = ["live", "test"])]
    mode: Option<String>,
    /// Print CSV instead of a table
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Rows {
    Period,
    /// The errors, by code
    Error,
    /// The ten busiest keys
    Key,
    /// Every tenant; for `tenants usage`
    Tenant,
    /// Each rate limit, in its present window
    Limit,
}

impl Usage {
    pub(super) async fn of_all_tenants(
        self,
        client: &Client,
        output: Output,
    ) -> Result<(), Failure> {
        if self.by != Rows::Tenant {
            return self.run(client, Call::get(&["operator", "usage"]), output).await;
        }
        let call = self.in_range(Call::get(&["operator", "usage", "tenants"]));
        self.print(TENANT_COLUMNS, client.list(call, Paging::default()).await?, output)
    }

    pub(super) async fn run(
        self,
        client: &Client,
        call: Call,
        output: Output,
    ) -> Result<(), Failure> {
        let mut report = client.send(self.in_range(call)).await?;
        let list = |field: &str, advice: &str| {
            report[field].as_array().cloned().ok_or_else(|| Failure::usage(advice))
        };
        let (columns, rows) = match self.by {
            Rows::Period if output.json => return output.object(&report),
            Rows::Period => {
                let mut rows = std::mem::take(data(&mut report)?);
                let totals = &report["totals"];
                // A spreadsheet would count it twice.
                rows.extend((!self.csv).then(|| json!({"start": "total", "requests": totals["requests"], "errors": totals["errors"]})));
                (PERIOD_COLUMNS, rows)
            }
            Rows::Error => {
                let codes = report["errors_by_code"].as_object().into_iter().flatten();
                let mut rows: Vec<_> =
                    codes.map(|(code, count)| json!({"code": code, "errors": count})).collect();
                rows.sort_by_key(|row| std::cmp::Reverse(row["errors"].as_u64()));
                (&["code", "errors"][..], rows)
            }
            Rows::Key => (
                KEY_COLUMNS,
                list("busiest_keys", "--by key is for a tenant: leave out the key's id")?,
            ),
            Rows::Limit => {
                (LIMIT_COLUMNS, list("limits", "--by limit is for `keygate keys usage`")?)
            }
            Rows::Tenant => {
                return Err(Failure::usage("--by tenant is for `keygate tenants usage`"));
            }
        };
        self.print(columns, rows, output)
    }

    fn in_range(&self, call: Call) -> Call {
        let call = call.query("period", self.period.as_ref()).query("mode", self.mode.as_ref());
        call.query("from", self.from.as_ref()).query("to", self.to.as_ref())
    }

    fn print(&self, columns: &[&str], rows: Vec<Value>, output: Output) -> Result<(), Failure> {
        if self.csv { Output::csv(columns, &rows) } else { output.list(columns, rows) }
    }
}

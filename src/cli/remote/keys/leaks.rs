//! `keygate keys find` and `keygate keys revoke-leaked`. No secret is ever printed.

use std::io::{self, Read};

use reqwest::Method;
use serde_json::{Value, json};

use crate::cli::remote::client::{Call, Client, Paging};
use crate::cli::remote::failure::{Exit, Failure};
use crate::cli::remote::output::{Output, ask, remark};
use crate::keys::Secret;
use crate::text::decode;

const FOUND_COLUMNS: &[&str] =
    &["tenant_id", "id", "name", "hint", "mode", "status", "last_used_at"];
const RESULT_COLUMNS: &[&str] = &["line", "result", "tenant_id", "key_id", "name"];
const LONGEST_INPUT: u64 = 64 << 20;

/// An argument would end up in a URL, the shell's history and `ps`.
pub(super) fn no_secret(text: &str) -> Result<&str, Failure> {
    match Secret::has_checksum(text.trim().as_bytes()) {
        true => Err(Failure::usage(
            "that is a whole secret: give it to `keygate keys find` on standard input",
        )),
        false => Ok(text.trim()),
    }
}

pub(super) async fn find(
    client: &Client,
    clue: Option<String>,
    output: Output,
) -> Result<(), Failure> {
    let Some(clue) = clue else {
        let secret = match ask("Secret: ")? {
            Some(typed) => typed,
            None => standard_input()?,
        };
        let mut owner = owner(client, secret.trim()).await?;
        if output.json {
            return output.object(&owner);
        }
        owner["key"]["tenant_name"] = owner["tenant"]["name"].take();
        return output.object(&owner["key"]);
    };
    let clue = no_secret(&clue)?;
    let call = Call::get(&["operator", "keys"])
        .query(if clue.starts_with("key_") { "id" } else { "hint" }, Some(clue));
    match client.list(call, Paging::default()).await? {
        keys if keys.is_empty() => Err(Failure::new(Exit::NotFound, "no key has that id or hint")),
        keys => output.list(FOUND_COLUMNS, keys),
    }
}

/// One that fails does not stop the rest, since every key that is left alive is a risk.
pub(super) async fn revoke(
    client: &Client,
    is_dry_run: bool,
    output: Output,
) -> Result<(), Failure> {
    let (text, mut rows, mut last_failure) = (standard_input()?, Vec::new(), None);
    let lines =
        (1..).zip(text.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r')));
    for (line, text) in lines.filter(|(_, text): &(usize, _)| !text.trim().is_empty()) {
        let mut row = json!({"line": line});
        row["result"] = match revoke_one(client, text, is_dry_run, &mut row).await {
            Ok(result) => result.into(),
            // Nothing will work with this token.
            Err(failure) if failure.exit == Exit::Denied => return Err(failure),
            Err(failure) => {
                remark(&format!("line {line}: {}", failure.message));
                last_failure = Some(failure.exit);
                "failed".into()
            }
        };
        rows.push(row);
    }
    if rows.is_empty() {
        return Err(Failure::usage("standard input has no secrets; give one a line"));
    }
    let unknown = rows.iter().filter(|row| row["result"] == "unknown").count();
    output.list(RESULT_COLUMNS, rows)?;
    match last_failure {
        Some(exit) => {
            Err(Failure::new(exit, "some keys may still work; it is safe to run this again"))
        }
        None if unknown > 0 => Err(Failure::new(
            Exit::NotFound,
            format!("{unknown} of the lines are no key's secret; the rest are done"),
        )),
        None => Ok(()),
    }
}

async fn revoke_one(
    client: &Client,
    line: &str,
    is_dry_run: bool,
    row: &mut Value,
) -> Result<&'static str, Failure> {
    let mut result = "unknown";
    for secret in secrets_in(line) {
        let found = match owner(client, secret).await {
            Err(failure)
                if failure.exit == Exit::NotFound && failure.message.contains("No key has") =>
            {
                continue;
            }
            found => found?,
        };
        let (key, tenant) = (&found["key"], &found["tenant"]);
        (row["tenant_id"], row["key_id"], row["name"]) =
            (tenant["id"].clone(), key["id"].clone(), key["name"].clone());
        let was_revoked = key["status"] == "revoked" || tenant["status"] == "deleted";
        // Repeated for a revoked key too, since the first revoke may not have reached every replica.
        if !is_dry_run && tenant["status"] != "deleted" {
            let call =
                Call::new(Method::DELETE, &["v1", "keys", key["id"].as_str().unwrap_or_default()]);
            client.send(call.tenant(tenant["id"].as_str())).await?;
        }
        result = match (was_revoked, is_dry_run) {
            (true, _) => "already revoked",
            (false, true) => "would be revoked",
            (false, false) => "revoked",
        };
    }
    Ok(result)
}

/// keygate's own secrets wherever they stand, as in `API_KEY="sk_live_…"`; or else the whole line,
/// with and without quotes.
fn secrets_in(line: &str) -> Vec<&str> {
    let words = line.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let mut secrets: Vec<_> =
        words.filter(|word| word.len() > 8 && Secret::has_checksum(word.as_bytes())).collect();
    if secrets.is_empty() {
        secrets = vec![line.trim(), line.trim().trim_matches(['"', '\'', ','])];
    }
    secrets.dedup();
    secrets
}

async fn owner(client: &Client, secret: &str) -> Result<Value, Failure> {
    client
        .send(Call::new(Method::POST, &["operator", "keys", "find"]).body(json!({"key": secret})))
        .await
}

fn standard_input() -> Result<String, Failure> {
    let mut bytes = Vec::new();
    if io::stdin().take(LONGEST_INPUT + 1).read_to_end(&mut bytes)? as u64 > LONGEST_INPUT {
        return Err(Failure::new(Exit::Refused, "standard input is over 64 MiB; give it in parts"));
    }
    let text = decode(&bytes)
        .map_err(|error| Failure::new(Exit::Refused, format!("standard input: {error}")))?;
    Ok(text.into_owned())
}

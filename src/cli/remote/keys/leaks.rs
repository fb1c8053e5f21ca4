//! `keygate keys find` and `keygate keys revoke-leaked`. No secret is ever printed.

use std::collections::HashSet;
use std::io::{self, Read};

use reqwest::Method;
use serde_json::{Value, json};

use crate::cli::remote::client::{Call, Client, Paging};
use crate::cli::remote::failure::{Exit, Failure};
use crate::cli::remote::output::Output;
use crate::cli::terminal::{ask, remark};
use crate::keys::search::hint_ending;
use crate::keys::{KeyId, Secret};

const FOUND_COLUMNS: &[&str] =
    &["tenant_id", "id", "name", "hint", "mode", "status", "last_used_at"];
const RESULT_COLUMNS: &[&str] = &["line", "result", "tenant_id", "key_id", "name"];
const LONGEST_INPUT: u64 = 64 << 20;
/// Each guess at an imported secret is a call.
const MOST_IN_A_LINE: usize = 1000;
const SHORTEST_GUESS: usize = 8;
const LONGEST_GUESS: usize = 16 << 10;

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
    let call = Call::get(&["operator", "keys"]);
    let call = match clue.starts_with("key_") && clue.len() <= KeyId::generate().as_str().len() {
        true => call.query("id", Some(clue)),
        false => call.query("hint", Some(&as_hint(clue))),
    };
    match client.list(call, Paging::default()).await? {
        keys if keys.is_empty() => Err(Failure::new(Exit::NotFound, "no key has that id or hint")),
        keys => output.list(FOUND_COLUMNS, keys),
    }
}

/// No more than a hint shows, since the clue may be a whole secret that was imported.
fn as_hint(clue: &str) -> String {
    let prefix =
        clue.get(..8).filter(|start| start.ends_with("_live_") || start.ends_with("_test_"));
    [prefix.unwrap_or(""), "…", hint_ending(clue).unwrap_or("")].concat()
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
        let (candidates, rows_before) = (secrets_in(text), rows.len());
        for (tried, secret) in candidates.into_iter().enumerate() {
            let mut row = json!({"line": line});
            let result = match tried < MOST_IN_A_LINE {
                true => revoke_one(client, secret, is_dry_run, &mut row).await,
                false => Err(Failure::new(
                    Exit::Refused,
                    "too many words to try; give one secret a line",
                )),
            };
            row["result"] = match result {
                Ok(None) => continue,
                Ok(Some(result)) => result.into(),
                // Nothing will work with this token.
                Err(failure) if failure.exit == Exit::Denied => return Err(failure),
                Err(failure) => {
                    remark(&format!("line {line}: {}", failure.message));
                    last_failure = Some(failure.exit);
                    "failed".into()
                }
            };
            rows.push(row);
            if tried == MOST_IN_A_LINE {
                break;
            }
        }
        if rows.len() == rows_before && !text.trim_start().starts_with('#') {
            rows.push(json!({"line": line, "result": "unknown"}));
        }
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

/// `None` if it is no key's secret.
async fn revoke_one(
    client: &Client,
    secret: &str,
    is_dry_run: bool,
    row: &mut Value,
) -> Result<Option<&'static str>, Failure> {
    let found = match owner(client, secret).await {
        Err(failure)
            if failure.exit == Exit::NotFound && failure.message.contains("No key has") =>
        {
            return Ok(None);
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
    Ok(Some(match (was_revoked, is_dry_run) {
        (true, _) => "already revoked",
        (false, true) => "would be revoked",
        (false, false) => "revoked",
    }))
}

/// keygate's own secrets wherever they stand. An imported one can look like anything, so then come
/// the whole line, each word, and what follows each `=` or `:` in a word.
fn secrets_in(line: &str) -> Vec<&str> {
    let words =
        line.split(|c: char| c.is_whitespace() || c.is_control() || "\"'`,;&<>()[]{}".contains(c));
    let tails = words.flat_map(|word| {
        let starts = word.match_indices(['=', ':']).map(|(at, _)| at + 1);
        std::iter::once(0).chain(starts).map(move |start| &word[start..])
    });
    let whole = [line.trim(), line.trim().trim_matches(['"', '\'', ','])];
    let guesses = whole.into_iter().chain(tails.filter(|tail| tail.len() >= SHORTEST_GUESS));
    let mut seen = HashSet::new();
    let all = Secret::all_in(line)
        .chain(guesses.filter(|guess| (1..=LONGEST_GUESS).contains(&guess.len())));
    all.filter(|secret| seen.insert(*secret)).take(MOST_IN_A_LINE + 1).collect()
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
    // A stray byte must not keep the secrets around it alive. NULs are UTF-16 without its mark.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.replace('\0', ""))
}

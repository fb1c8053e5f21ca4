//! Says what an import did, or would do.

use std::collections::HashSet;
use std::io::IsTerminal;

use serde_json::{Value, json};

use super::options::Import;
use super::outcome::{Outcome, Verdict};
use super::row::{Destination, Mistake, Row};
use super::upload::Uploaded;
use crate::cli::remote::failure::{Exit, Failure};
use crate::cli::remote::output::Output;
use crate::cli::terminal::{print, remark};

/// One cause often spoils every row; the first few lines say all there is to say.
const LINES_SHOWN: usize = 20;
const LONGEST_NAME_SHOWN: usize = 100;
const TENANTS_SHOWN: usize = 10;
const PLAN_COLUMNS: &[&str] =
    &["line", "result", "tenant", "name", "status", "access", "expires_at", "limits", "remark"];

pub(super) fn finish(
    import: &Import,
    rows: &[Row],
    Uploaded { outcomes, new_tenants }: Uploaded,
    output: Output,
) -> Result<(), Failure> {
    let results = || rows.iter().zip(&outcomes);
    let count = |verdict| outcomes.iter().filter(|outcome| outcome.verdict == verdict).count();
    let [created, exists, failed] =
        [Verdict::Created, Verdict::Exists, Verdict::Refused].map(count);

    // A log has room for every change.
    let most = if std::io::stderr().is_terminal() { LINES_SHOWN } else { usize::MAX };
    list(import, &changes(rows, &outcomes), most);
    let refusal =
        |(row, outcome): (&Row, &Outcome)| Some(Mistake::new(row.line, outcome.message()?));
    let refusals: Vec<_> = results().filter_map(refusal).collect();
    list_mistakes(import, &refusals);
    if refusals.iter().any(|refusal| refusal.message.contains("is not a known scope")) {
        remark(
            "hint: add such scopes to the gateway's catalogue, or leave the column out with --ignore and give --role or --scopes",
        );
    }
    note_tenants(&new_tenants, import.dry_run);

    if output.json {
        let rows: Value =
            results().map(|(row, outcome)| entry(row, outcome, import.dry_run)).collect();
        let tenants: Value = new_tenants.iter().map(|tenant| &*tenant.id).collect();
        let mut report = json!({
            "created": created, "exists": exists, "failed": failed, "dry_run": import.dry_run,
            "tenants_created": tenants,
        });
        report["rows"] = rows;
        output.object(&report)?;
    } else if import.dry_run {
        let new: HashSet<_> = new_tenants.iter().map(|tenant| &*tenant.id).collect();
        output.list(
            PLAN_COLUMNS,
            results().map(|(row, outcome)| plan(row, outcome, &new)).collect(),
        )?;
        print(&format!(
            "dry run, nothing was changed: {created} would be created, {exists} already there, {failed} would fail"
        ))?;
    } else {
        print(&format!("{created} created, {exists} already there, {failed} failed"))?;
    }
    let message = match import.dry_run {
        _ if failed == 0 => return Ok(()),
        true => "some rows would be refused",
        false => "some rows were refused; correct them and import the whole file again",
    };
    Err(Failure::new(Exit::PartlyImported, message))
}

pub(super) fn list_mistakes(import: &Import, mistakes: &[Mistake]) {
    list(import, mistakes, LINES_SHOWN);
}

fn list(import: &Import, lines: &[Mistake], most: usize) {
    for Mistake { line, message } in lines.iter().take(most) {
        remark(&format!("{}:{line}: {message}", import.file.display()));
    }
    if lines.len() > most {
        remark(&format!("… and {} more", lines.len() - most));
    }
}

/// Where a key is not as the file has it. Also for keys that were there, since the run that
/// brought them may have been cut off before it could say so.
fn changes(rows: &[Row], outcomes: &[Outcome]) -> Vec<Mistake> {
    let (mut changes, mut tenants) = (Vec::new(), HashSet::new());
    for (row, outcome) in
        rows.iter().zip(outcomes).filter(|(_, one)| one.verdict != Verdict::Refused)
    {
        let tenant =
            row.tenant.as_ref().filter(|one| one.id != one.name && tenants.insert(&one.id));
        let tenant = tenant.map(|Destination { id, name, .. }| {
            format!("{name:?} is not a valid tenant id, so its tenant is {id}")
        });
        let said = [tenant, renaming(row, outcome), outcome.difference.clone()];
        changes.extend(said.into_iter().flatten().map(|message| Mistake::new(row.line, message)));
    }
    changes
}

fn renaming(row: &Row, outcome: &Outcome) -> Option<String> {
    let name = outcome.name.as_ref().filter(|name| row.given_name.as_ref() != Some(name))?;
    let given = row.given_name.as_ref().map_or("a key with no name".to_owned(), |name| {
        let start: String = name.chars().take(LONGEST_NAME_SHOWN).collect();
        format!("{start:?}{}", if start.len() < name.len() { "…" } else { "" })
    });
    Some(match outcome.verdict {
        Verdict::Created => format!("{given} is renamed {name:?}"),
        _ => format!("{given} is already here as {name:?}"),
    })
}

fn note_tenants(tenants: &[Destination], is_dry_run: bool) {
    if tenants.is_empty() {
        return;
    }
    let mut ids = Vec::from_iter(tenants.iter().take(TENANTS_SHOWN).map(|tenant| &*tenant.id));
    ids.extend((tenants.len() > TENANTS_SHOWN).then_some("…"));
    let (plural, verb) = (
        if tenants.len() == 1 { "" } else { "s" },
        if is_dry_run { "would be created" } else { "created" },
    );
    remark(&format!("note: {} tenant{plural} {verb}: {}", tenants.len(), ids.join(", ")));
    remark(
        "note: a new tenant has no admin key; for one that is to manage its own keys, run \
         keygate keys create --tenant ID --name Admin --role admin",
    );
}

fn entry(row: &Row, outcome: &Outcome, is_dry_run: bool) -> Value {
    let mut key = outcome.key();
    let status = match outcome.verdict {
        Verdict::Created => "created",
        Verdict::Exists => "exists",
        Verdict::Refused => "error",
    };
    if let Some(id) =
        key.get_mut("id").filter(|_| is_dry_run && (status == "created" || row.twin.is_some()))
    {
        *id = Value::Null;
    }
    let renamed_from =
        renaming(row, outcome).map(|_| row.given_name.as_deref().unwrap_or_default());
    json!({
        "line": row.line, "status": status, "key": key, "error": outcome.error,
        "tenant_id": row.tenant_id(), "renamed_from": renamed_from,
    })
}

fn plan(row: &Row, outcome: &Outcome, new_tenants: &HashSet<&str>) -> Value {
    let key = outcome.key();
    let result = match outcome.verdict {
        Verdict::Created => "create",
        Verdict::Exists => "exists",
        Verdict::Refused => "refuse",
    };
    let tenant = row
        .tenant_id()
        .map(|id| if new_tenants.contains(id) { format!("{id} (new)") } else { id.to_owned() });
    let limits =
        [&key["rate_limit"], &key["ip_allowlist"]].into_iter().filter(|one| !one.is_null());
    let remark = outcome.message().map(str::to_owned).or_else(|| renaming(row, outcome));
    json!({
        "line": row.line, "result": result, "tenant": tenant,
        "name": outcome.name.as_ref().or(row.given_name.as_ref()), "status": key["status"],
        "access": if key["role"].is_null() { &key["scopes"] } else { &key["role"] },
        "expires_at": key["expires_at"], "limits": Vec::from_iter(limits), "remark": remark,
    })
}

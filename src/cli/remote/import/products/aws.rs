//! AWS API Gateway: its CSV format, and the answers of `get-api-keys` and `get-usage-plan-keys`.

use std::collections::HashSet;

use serde_json::Value;

use crate::cli::remote::import::columns::plain;
use crate::cli::remote::import::row::{Notes, Record, is_blank};

/// An empty name leaves out what is only AWS's bookkeeping.
const RENAMES: &[(&str, &str)] = &[
    ("description", "metadata.description"),
    ("usageplanids", "metadata.usage_plans"),
    ("stagekeys", "metadata.stages"),
    ("customerid", "metadata.customer_id"),
    ("lastupdateddate", ""),
    ("responsemetadata", ""),
];

pub(super) fn wrote(names: &HashSet<String>, cells: &[&(String, Value)]) -> bool {
    let has = |name: &str| names.contains(name);
    let is_csv = |name: &String| matches!(&**name, "name" | "key" | "description" | "enabled");
    ["usageplanids", "stagekeys", "lastupdateddate"].into_iter().any(has)
        || (has("createddate") && has("id") && has("enabled"))
        || (has("name") && has("key") && names.iter().all(is_csv))
        || cells.iter().any(|cell| is_of_plan(cell))
}

fn is_of_plan((name, value): &(String, Value)) -> bool {
    value == "API_KEY" && plain(name) == "type"
}

pub(super) fn translate(
    record: &mut Record,
    notes: &mut Notes,
) -> &'static [(&'static str, &'static str)] {
    if record.cells.iter().any(is_of_plan) {
        record.take("type");
        notes.add(
            "get-usage-plan-keys does not say which keys are disabled, so ALL of these will work; \
             get-api-keys --include-values does say",
        );
    }
    let is_confined = |(name, value): &(String, Value)| {
        matches!(&*plain(name), "usageplanids" | "stagekeys")
            && !is_blank(value)
            && !value.as_array().is_some_and(Vec::is_empty)
    };
    if record.cells.iter().any(is_confined) {
        notes.add(
            "usage plans and stages are kept as metadata only: their APIs, throttles and quotas \
             are not in the file, so set scopes and rate limits to match them",
        );
    }
    RENAMES
}

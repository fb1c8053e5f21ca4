//! Other gateways give a key several rate limits. keygate gives it one.

use serde_json::{Value, json};

use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::row::{Record, text_of};
use crate::keys::time::{DAY, show_seconds};

/// Stands for a calendar month. It is longer than any, and than any other window that a key can have.
pub(super) const MONTH: u64 = 32 * DAY;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Limit {
    pub max: u64,
    pub seconds: u64,
}

impl Limit {
    pub fn new(max: Option<u64>, seconds: Option<u64>) -> Option<Self> {
        Some(Self { max: max?, seconds: seconds.filter(|seconds| *seconds > 0)? })
    }

    fn window(self) -> String {
        if self.seconds == MONTH { "calendar month".to_owned() } else { show_seconds(self.seconds) }
    }

    /// Its name for `--ignore`: `rate_limit.minute`, `rate_limit.30_seconds`.
    fn waiver(self) -> String {
        let window = self.window();
        format!("rate_limit.{}", window.strip_prefix("1 ").unwrap_or(&window).replace(' ', "_"))
    }

    /// Whether traffic within this limit is always within the other too.
    fn implies(self, other: Self) -> bool {
        self.max.saturating_mul(other.seconds.div_ceil(self.seconds)) <= other.max
    }
}

pub(super) fn whole(value: &Value) -> Option<u64> {
    let text = text_of(value);
    text.strip_suffix(".0").unwrap_or(&text).parse().ok()
}

/// Gives the record the limit that implies all the others. None stands for one that cannot be read.
pub(super) fn apply(record: &mut Record, limits: &[Option<Limit>], import: &Import) {
    if limits.is_empty() || import.ignores("rate_limit") {
        return;
    }
    let Some(mut limits) = limits.iter().copied().collect::<Option<Vec<Limit>>>() else {
        return record.refuse(
            "its rate limit is not a whole number in whole seconds; --ignore rate_limit imports \
             every key with none",
        );
    };
    limits.sort_by_key(|limit| limit.seconds);
    // A waiver is for choosing among several, so a key's last limit stays.
    while let Some(at) = limits.iter().position(|limit| import.ignores(&limit.waiver()))
        && limits.len() > 1
    {
        limits.remove(at);
    }
    match limits.iter().find(|limit| limits.iter().all(|other| limit.implies(*other))) {
        Some(limit) => {
            record.add("rate_limit", json!({"max": limit.max, "window": limit.window()}))
        }
        None => {
            let choices = limits.iter().map(|limit| format!("--ignore {}", limit.waiver()));
            record.refuse(format!(
                "it has several rate limits, and a key here has one; leave out all but one with {}",
                choices.collect::<Vec<_>>().join(" or ")
            ));
        }
    }
}

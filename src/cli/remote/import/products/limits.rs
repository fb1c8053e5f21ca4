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
    let limits: Option<Vec<Limit>> = limits.iter().copied().collect();
    let tightest = limits
        .as_ref()
        .map(|limits| limits.iter().find(|limit| limits.iter().all(|other| limit.implies(*other))));
    let fault = match tightest {
        Some(Some(&Limit { max, seconds })) => {
            let window =
                if seconds == MONTH { "calendar month".to_owned() } else { show_seconds(seconds) };
            return record.add("rate_limit", json!({"max": max, "window": window}));
        }
        Some(None) => "it has several rate limits, and a key here has one",
        None => "its rate limit is not a whole number in whole seconds",
    };
    record.refuse(format!("{fault}; --ignore rate_limit imports it with none"));
}

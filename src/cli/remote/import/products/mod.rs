//! Other gateways' exports, put into keygate's own columns.

mod aws;
pub(super) mod kong;
mod limits;
mod unkey;

use std::collections::HashSet;

use super::columns::plain;
use super::options::Import;
use super::row::{Notes, Record};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Product {
    Aws,
    Kong,
    Unkey,
}

impl Product {
    /// By the columns that only it has. Kong's files are known by their outline instead.
    pub fn of<'a>(records: impl Iterator<Item = &'a Record>) -> Option<Self> {
        let cells: Vec<_> = records.flat_map(|record| &record.cells).collect();
        let names: HashSet<&str> = cells.iter().map(|(name, _)| &**name).collect();
        let names: HashSet<String> = names.into_iter().map(plain).collect();
        if unkey::wrote(&names, &cells) {
            return Some(Self::Unkey);
        }
        aws::wrote(&names, &cells).then_some(Self::Aws)
    }

    pub fn introduction(self) -> &'static str {
        match self {
            Self::Aws => {
                "read as an export of AWS API Gateway; for its clients, the gateway's auth.sources \
                 needs header:X-API-Key"
            }
            Self::Kong => {
                "read as an export of Kong; for its clients, the gateway's auth.sources needs \
                 header:apikey"
            }
            Self::Unkey => "read as an export of Unkey",
        }
    }

    /// What to do about a row without its secret.
    pub fn no_secret(self) -> &'static str {
        match self {
            Self::Aws => {
                "the key's value is missing: export with aws apigateway get-api-keys --include-values"
            }
            Self::Kong => {
                "the credential has no key, so Kong made one up: export with deck gateway dump"
            }
            Self::Unkey => {
                "the key has neither plaintext nor hash: list the keys with decrypt set to true, \
                 which gives the recoverable ones, or get their hashes from Unkey"
            }
        }
    }

    pub fn translate(self, record: &mut Record, import: &Import, notes: &mut Notes) {
        let renames = match self {
            Self::Aws => aws::translate(record, notes),
            Self::Kong => kong::RENAMES,
            Self::Unkey => unkey::translate(record, import, notes),
        };
        record.cells.retain_mut(|(name, _)| {
            let from = plain(name);
            if let Some((_, to)) = renames.iter().find(|(known, _)| *known == from) {
                *name = (*to).to_owned();
                return !to.is_empty();
            }
            true
        });
    }
}

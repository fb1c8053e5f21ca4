//! The command's flags.

use std::path::PathBuf;

use clap::Args;
use encoding_rs::Encoding;

use super::columns::{self, Column, plain};

#[derive(Args)]
pub(in crate::cli) struct Import {
    /// CSV, JSON or YAML, such as an export of AWS API Gateway, Kong or Unkey; - is standard input
    pub(super) file: PathBuf,
    /// Show what would happen to each row, and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// The preset or custom role for rows that have neither role nor scopes
    #[arg(long, conflicts_with = "scopes")]
    pub(super) role: Option<String>,
    /// The scopes for such rows, separated by commas
    #[arg(long, alias = "scope", value_delimiter = ',')]
    pub(super) scopes: Option<Vec<String>>,
    /// Make the tenants that do not exist yet
    #[arg(long)]
    pub(super) create_tenants: bool,
    /// Read a column as another, as in customer=tenant_id or plan=metadata.plan; repeatable
    #[arg(long, value_name = "FROM=TO", value_parser = mapping)]
    pub(super) map: Vec<(String, String)>,
    /// A column, or a Kong plugin, to leave out; repeatable
    #[arg(long, value_name = "COLUMN")]
    pub(super) ignore: Vec<String>,
    /// How the file writes dates that could be read two ways, as in %d/%m/%Y
    #[arg(long, value_name = "FORMAT")]
    pub(super) date_format: Option<String>,
    /// The file's encoding, as in windows-1251 [default: UTF-8, or failing that windows-1252]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub(super) encoding: Option<&'static Encoding>,
}

impl Import {
    pub(super) fn ignores(&self, name: &str) -> bool {
        self.ignore.iter().any(|ignored| plain(ignored) == plain(name))
    }

    /// What `--map` makes of a column.
    pub(super) fn target(&self, name: &str) -> Option<&str> {
        self.map.iter().find(|(from, _)| plain(from) == plain(name)).map(|(_, to)| &**to)
    }

    /// Whether `--map` names this column, or something inside it.
    pub(super) fn maps_from(&self, name: &str) -> bool {
        self.map.iter().any(|(from, _)| {
            let mut starts = from.match_indices('.').map(|(at, _)| &from[..at]).chain([&**from]);
            starts.any(|start| plain(start) == plain(name))
        })
    }

    /// What a column means once it is mapped.
    pub(super) fn meaning(&self, name: &str) -> Option<Column> {
        columns::meaning(self.target(name).unwrap_or(name))
    }
}

fn mapping(text: &str) -> Result<(String, String), String> {
    let (from, to) = text.rsplit_once('=').ok_or("expected a column, = and what it holds")?;
    match columns::meaning(to.trim()) {
        Some(_) => Ok((from.trim().to_owned(), to.trim().to_owned())),
        None => Err(format!("after = comes one of {}", columns::TARGETS)),
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("expected a name such as windows-1250, shift_jis or macintosh")
}

//! Tables for people and JSON for scripts. Results go to standard output, all else to standard
//! error, and no text that someone else chose can send the terminal a command.

use std::io;

use clap::Args;
use comfy_table::{Table, presets};
use serde_json::Value;

use super::failure::Failure;
use crate::cli::terminal::{escape_controls, print, printable};

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Output")]
pub(super) struct Output {
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    /// One line for each field that has a value.
    pub fn object(self, object: &Value) -> Result<(), Failure> {
        if self.json {
            return print_json(object);
        }
        let fields = object.as_object().into_iter().flatten();
        let shown = fields.filter(|(name, value)| *name != "object" && !value.is_null());
        print_table(shown.map(|(name, value)| vec![printable(name), cell(value)]))
    }

    pub fn list(self, columns: &[&str], items: Vec<Value>) -> Result<(), Failure> {
        if self.json {
            return print_json(&items.into());
        }
        let header = columns.iter().map(|name| name.to_uppercase()).collect();
        let row = |item: &Value| columns.iter().map(|&name| cell(&item[name])).collect();
        print_table(std::iter::once(header).chain(items.iter().map(row)))
    }

    pub fn csv(columns: &[&str], items: &[Value]) -> Result<(), Failure> {
        let field = |value: &Value| match value {
            Value::Null => String::new(),
            // A spreadsheet would run it as a formula.
            Value::String(text) if text.starts_with(['=', '+', '-', '@']) => {
                format!("'{}", cell(value))
            }
            value => cell(value),
        };
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(columns).map_err(io::Error::other)?;
        for item in items {
            writer
                .write_record(columns.iter().map(|&name| field(&item[name])))
                .map_err(io::Error::other)?;
        }
        let text = writer.into_inner().map_err(io::Error::other)?;
        Ok(print(String::from_utf8_lossy(&text).trim_end_matches('\n'))?)
    }
}

fn print_json(value: &Value) -> Result<(), Failure> {
    // JSON escapes only the controls below U+0020. The others can occur only inside its strings.
    let escape = |c: char| if c == '\n' { c.into() } else { format!("\\u{:04x}", u32::from(c)) };
    Ok(print(&escape_controls(&format!("{value:#}"), escape))?)
}

fn print_table(rows: impl Iterator<Item = Vec<String>>) -> Result<(), Failure> {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    Ok(print(&table.trim_fmt())?)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::Bool(true) => "yes".to_owned(),
        Value::Bool(false) => "no".to_owned(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => printable(text),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        Value::Object(fields) if fields.is_empty() => "-".to_owned(),
        Value::Object(_) if value["max"].is_number() => {
            format!("{}/{}", value["max"], cell(&value["window"]))
        }
        Value::Object(fields) if fields.contains_key("from") && fields.contains_key("to") => {
            format!("{} → {}", cell(&value["from"]), cell(&value["to"]))
        }
        Value::Object(fields) => {
            let pair = |(name, value): (&String, _)| format!("{}={}", printable(name), cell(value));
            fields.iter().map(pair).collect::<Vec<_>>().join(", ")
        }
    }
}

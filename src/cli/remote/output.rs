//! Tables for people and JSON for scripts. Results go to standard output, all else to standard
//! error, and no text that someone else chose can send the terminal a command.

use std::io::{self, IsTerminal, Write};

use clap::Args;
use comfy_table::{Table, presets};
use serde_json::Value;

use super::failure::Failure;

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

fn printable(text: &str) -> String {
    escape_controls(text, |c| c.escape_default().to_string())
}

/// Line separators and the marks that reorder text count too: they can disguise a row.
fn escape_controls(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe.push_str(&escape(c));
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Writes a result. A reader that has seen enough, such as `head`, is not a failure.
pub(in crate::cli) fn print(text: &str) -> io::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Writes one line to standard error.
pub(in crate::cli) fn remark(line: &str) {
    // With standard error closed there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

/// Puts a question to the person at the terminal, if there is one.
pub(super) fn ask(question: &str) -> io::Result<Option<String>> {
    if !io::stdin().is_terminal() {
        return Ok(None);
    }
    write!(io::stderr(), "{}", printable(question))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(Some(answer.trim().to_owned()))
}

//! From a record's cells to a row's fields.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::cells::{self, State};
use super::columns::{self, Column, TARGETS, plain, shown};
use super::row::{Mistake, Notes, Record, is_blank, text_of};
use crate::keys::Time;
use crate::keys::time::DAY;

const COLUMNS_SHOWN: usize = 20;

pub(super) struct Reader<'a> {
    date_format: Option<&'a str>,
    notes: &'a mut Notes,
    unknown: BTreeSet<String>,
    /// When a key that the file only calls expired is said to have ended: past on any clock.
    yesterday: Time,
}

/// One record, understood.
#[derive(Default)]
pub(super) struct Reading {
    pub fields: Map<String, Value>,
    pub tenant: Option<String>,
    pub refusal: Option<String>,
    is_expired: bool,
}

impl<'a> Reader<'a> {
    pub fn new(date_format: Option<&'a str>, notes: &'a mut Notes) -> Self {
        let yesterday = Time::now().minus(DAY).floor(DAY);
        Self { date_format, notes, unknown: BTreeSet::new(), yesterday }
    }

    pub fn read(&mut self, record: Record) -> Result<Reading, Mistake> {
        let mut reading = Reading { refusal: record.refusal, ..Reading::default() };
        for (column, value) in record.cells.into_iter().filter(|(_, value)| !is_blank(value)) {
            self.place(&column, value, &mut reading)
                .map_err(|cause| Mistake::new(record.line, format!("{column}: {cause}")))?;
        }
        let expiry = reading.fields.get("expires_at").and_then(|time| time.as_str()?.parse().ok());
        if reading.is_expired && expiry.is_none_or(|time: Time| time > Time::now()) {
            self.notes.add("expired keys with no date in the past are given yesterday's");
            reading.fields.insert("expires_at".to_owned(), self.yesterday.to_string().into());
        }
        Ok(reading)
    }

    /// Any of them may be meant to restrict a key, which would then come in with more power than it had.
    pub fn unknown_columns(&self) -> Option<String> {
        let names: Vec<_> = self.unknown.iter().map(|name| shown(name)).collect();
        (!names.is_empty()).then(|| {
            format!(
                "unknown column {}: leave it out with --ignore COLUMN, or say what it holds with \
                 --map COLUMN=FIELD, where FIELD is {TARGETS}",
                names.join(", ")
            )
        })
    }

    fn place(&mut self, name: &str, value: Value, row: &mut Reading) -> Result<(), &'static str> {
        let Some(column) = columns::meaning(name) else {
            if cells::remark(&value).is_some() && self.unknown.len() < COLUMNS_SHOWN {
                self.unknown.insert(name.to_owned());
            }
            return Ok(());
        };
        let text = text_of(&value);
        match column {
            Column::Field("metadata") => {
                let Value::Object(pairs) = cells::convert("metadata", value)? else {
                    return Err("expected a JSON object");
                };
                pairs.iter().for_each(|(name, value)| row.keep(name, value));
            }
            Column::Field(field) if column.is_time() => {
                row.set(field, cells::time(&text, self.date_format, self.notes)?)?;
            }
            // The API refuses an empty list. Under other systems' names it means no restriction.
            Column::Field("ip_allowlist")
                if matches!(&*text, "[]" | "{}") && plain(name) != "ipallowlist" =>
            {
                self.notes.add(&format!("an empty {name} is read as any address"));
            }
            Column::Field(field) => {
                if field == "sha256" && plain(name) != field {
                    self.notes.add(&format!(
                        "the column {name} is taken for the SHA-256 of the whole key"
                    ));
                }
                row.set(field, cells::convert(field, value)?)?;
            }
            Column::Tenant if value.is_array() || value.is_object() => {
                return Err("expected an id");
            }
            Column::Tenant => {
                cells::convert("secret", value)?;
                if *row.tenant.get_or_insert_with(|| text.clone()) != text {
                    return Err(TWICE);
                }
            }
            Column::Enabled => row.enter(match cells::switch(&text) {
                Ok(true) => State::Working,
                Ok(false) => State::Suspended,
                Err(cause) => cells::state(&text).or(Err(cause))?,
            }),
            Column::Stopped(field) if self.is_so(&text)? => row.set(field, true.into())?,
            Column::Expired if self.is_so(&text)? => row.enter(State::Expired),
            Column::Stopped(_) | Column::Expired => {}
            Column::Status => row.enter(cells::state(&text)?),
            Column::Environment => match cells::mode(&text) {
                Some(mode) => {
                    row.set("mode", mode.into())?;
                    row.keep("environment", &value);
                }
                None => {
                    row.refusal.get_or_insert(format!(
                        "its {name} is neither live nor test; --map {name}=metadata.{name} keeps it as a remark"
                    ));
                }
            },
            Column::Pair => row.keep(columns::pair_name(name).unwrap_or(name), &value),
            Column::Kept(kept) => {
                self.notes.add(&format!("the column {name} is kept as metadata.{kept}"));
                row.keep(kept, &value);
            }
            Column::Remark => self.notes.add(&format!("the column {name} is left out")),
        }
        Ok(())
    }

    /// True or false, or the time since when it has been true.
    fn is_so(&mut self, text: &str) -> Result<bool, &'static str> {
        cells::switch(text).or_else(|cause| {
            let time = cells::time(text, self.date_format, self.notes).or(Err(cause))?;
            Ok(!time.is_null())
        })
    }
}

const TWICE: &str = "given twice, by this column and another; --ignore leaves one out";

impl Reading {
    fn set(&mut self, field: &str, value: Value) -> Result<(), &'static str> {
        match value.is_null() || *self.fields.entry(field).or_insert_with(|| value.clone()) == value
        {
            true => Ok(()),
            false => Err(TWICE),
        }
    }

    /// No column can make a key work that another has stopped.
    fn enter(&mut self, state: State) {
        match state {
            State::Working => {}
            State::Suspended => drop(self.fields.insert("suspended".to_owned(), true.into())),
            State::Revoked => drop(self.fields.insert("revoked".to_owned(), true.into())),
            State::Expired => self.is_expired = true,
        }
    }

    fn keep(&mut self, name: &str, value: &Value) {
        if let Some(value) = cells::remark(value) {
            self.fields.entry("metadata").or_insert_with(|| json!({}))[name] = value;
        }
    }
}

//! The file's lines, and checking that it is whole.
//!
//! The first release wrote no checksums and ignores them, so either reads the other's files.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::keys::{Digest, Event, Key, Role, Tenant, Time};
use crate::store::FORMAT;

/// Several times the largest key.
const LONGEST_LINE: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    keygate_backup: u64,
    #[serde(default)]
    created_at: Time,
    /// Of the two fields above. It also says that the closing line has one.
    sha256: Option<Digest>,
}

impl Header {
    /// `format` is the store's.
    pub fn at(format: u64, created_at: Time) -> String {
        let sha256 = Some(Digest::of(format!("{format} {}", created_at.0).as_bytes()));
        serde_json::to_string(&Self { keygate_backup: format, created_at, sha256 })
            .unwrap_or_default()
    }
}

/// Each line has one of these, and a key's line its last use.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<Tenant>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Key>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<Event>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<End>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct End {
    records: u64,
    /// Of the records' lines, without their line endings.
    sha256: Option<String>,
}

/// The records so far.
#[derive(Default)]
pub(super) struct Sum {
    pub records: u64,
    hasher: Sha256,
}

impl Sum {
    pub fn add(&mut self, line: &str) {
        self.records += 1;
        self.hasher.update(line);
    }

    pub fn closing_line(&self) -> String {
        let end = End {
            records: self.records,
            sha256: Some(hex::encode(self.hasher.clone().finalize())),
        };
        serde_json::to_string(&Line { end: Some(end), ..Line::default() }).unwrap_or_default()
    }
}

/// Reads a file in pieces of any size. It does not mind what editors do to line endings.
pub struct Checker {
    name: String,
    unfinished: Vec<u8>,
    number: u64,
    has_checksums: bool,
    sum: Sum,
    closing_line: Option<String>,
}

impl Checker {
    pub fn new(name: &str) -> Self {
        let (unfinished, sum) = Default::default();
        Self {
            name: name.to_owned(),
            unfinished,
            number: 0,
            has_checksums: false,
            sum,
            closing_line: None,
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        self.records(bytes).map(drop)
    }

    /// The records in the lines that these bytes complete.
    pub(super) fn records(&mut self, bytes: &[u8]) -> Result<Vec<Line>> {
        let mut records = Vec::new();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.unfinished.extend(piece);
            if piece.ends_with(b"\n") || self.unfinished.len() > LONGEST_LINE {
                let line = std::mem::take(&mut self.unfinished);
                records.extend(self.line(
                    line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(&line),
                )?);
            }
        }
        Ok(records)
    }

    /// Gives the number of records, and what tells this file from any other.
    pub fn finish(mut self) -> Result<(u64, String)> {
        let rest = std::mem::take(&mut self.unfinished);
        if !rest.is_empty() || self.number == 0 {
            self.line(&rest)?;
        }
        let name = self.name;
        let last = self
            .closing_line
            .with_context(|| format!("{name} is incomplete: its closing line is missing"))?;
        Ok((self.sum.records, hex::encode(self.sum.hasher.chain_update(last).finalize())))
    }

    pub(super) fn read_all(mut self, mut file: impl BufRead) -> Result<(u64, String)> {
        loop {
            let bytes = file.fill_buf().with_context(|| format!("cannot read {}", self.name))?;
            let length @ 1.. = bytes.len() else { return self.finish() };
            self.feed(bytes)?;
            file.consume(length);
        }
    }

    fn line(&mut self, bytes: &[u8]) -> Result<Option<Line>> {
        self.number += 1;
        if self.number == 1 {
            return self.header(str::from_utf8(bytes).unwrap_or("")).map(|()| None);
        }
        let name = &self.name;
        let damaged = || format!("{name}:{}: the line is damaged or incomplete", self.number);
        let text = str::from_utf8(bytes).with_context(damaged)?;
        if text.trim().is_empty() {
            return Ok(None);
        }
        ensure!(self.closing_line.is_none(), "{name} goes on after its closing line");
        let line: Line = serde_json::from_str(text).with_context(damaged)?;
        let Some(end) = &line.end else {
            self.sum.add(text);
            return Ok(Some(line));
        };
        ensure!(end.records == self.sum.records, "{name} is incomplete: some records are missing");
        let is_intact =
            if self.has_checksums { text == self.sum.closing_line() } else { end.sha256.is_none() };
        ensure!(is_intact, "{name} is damaged: it does not match its checksum");
        self.closing_line = Some(text.to_owned());
        Ok(None)
    }

    fn header(&mut self, text: &str) -> Result<()> {
        let (name, text) = (&self.name, text.trim_start_matches('\u{feff}'));
        let Ok(header) = serde_json::from_str::<Header>(text) else {
            bail!("{name} is not a keygate backup in UTF-8");
        };
        let version = header.keygate_backup;
        ensure!(
            version <= FORMAT,
            "{name} has backup format {version}, newer than {FORMAT}: upgrade keygate"
        );
        self.has_checksums = header.sha256.is_some();
        let is_intact = !self.has_checksums || text == Header::at(version, header.created_at);
        ensure!(is_intact, "{name}:1: the line does not match its checksum");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file() -> String {
        let fixture = std::fs::read_to_string("tests/fixtures/format-1/backup.jsonl").unwrap();
        let (mut text, mut sum) = (Header::at(1, Time(1_700_000_000)) + "\n", Sum::default());
        for line in fixture.lines().skip(1).take(2) {
            sum.add(line);
            text += &format!("{line}\n");
        }
        text + &sum.closing_line() + "\n"
    }

    fn is_accepted(bytes: &[u8]) -> bool {
        Checker::new("file").read_all(bytes).is_ok()
    }

    #[test]
    fn any_changed_or_missing_byte_is_refused() {
        let whole = file().into_bytes();
        assert!(is_accepted(&whole));
        for at in 0..whole.len() {
            let others = [whole[at] ^ 1, whole[at] ^ 0x20, b' ', b'\r', b'\n', b'0'];
            for other in others.into_iter().filter(|other| *other != whole[at]) {
                assert!(
                    !is_accepted(&[&whole[..at], &[other], &whole[at + 1..]].concat()),
                    "{other} at {at}"
                );
            }
            let is_last = at + 1 == whole.len();
            assert_eq!(
                is_accepted(&[&whole[..at], &whole[at + 1..]].concat()),
                is_last,
                "without {at}"
            );
        }
    }

    #[test]
    fn line_endings_and_a_byte_order_mark_are_no_change() {
        assert!(is_accepted(format!("\u{feff}{}\r\n", file().replace('\n', "\r\n")).as_bytes()));
    }
}

//! CSV as spreadsheets save it: any usual separator, a title above the header, empty rows.

use std::collections::HashSet;

use csv::ReaderBuilder;

use crate::cli::remote::import::columns::{Column, plain, shown};
use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::row::{Mistake, Notes, Record, Unreadable};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down a title and export details may push the header.
const HEADER_WITHIN: usize = 50;
const NO_HEADER: &str = "no header row: one must name the columns, with secret, key or sha256 \
    among them; --map COLUMN=secret names another";

struct Header {
    line: usize,
    separator: u8,
    names: Vec<String>,
    /// The column of AWS's usage plans, whose list may stand in single quotes.
    plans: Option<usize>,
}

pub(super) fn read(
    text: &str,
    import: &Import,
    notes: &mut Notes,
) -> Result<Vec<Result<Record, Mistake>>, Unreadable> {
    let header = Header::find(text, import).ok_or_else(|| Unreadable::File(NO_HEADER.into()))?;
    let above = text.lines().take(header.line - 1);
    if above.filter(|line| !line.starts_with("sep=")).any(|line| !line.trim().is_empty()) {
        notes.add(&format!("the header is on line {}; what is above it is left out", header.line));
    }
    if let Some(mistake) = header.repeated_column(import) {
        return Err(mistake.into());
    }
    let body = (1..).zip(text.split_inclusive('\n')).skip(header.line);
    let rows = join_quoted(body, header.separator.into());
    let record = |row: Result<(usize, String), Mistake>| {
        row.and_then(|(line, text)| header.record(line, &text)).transpose()
    };
    Ok(rows.into_iter().filter_map(record).collect())
}

impl Header {
    /// The first line that, split at some separator, names a credential and another known column.
    /// Failing that, the first that names a credential.
    fn find(text: &str, import: &Import) -> Option<Self> {
        let readings = || {
            (1..).zip(text.lines()).take(HEADER_WITHIN).flat_map(|(line, text)| {
                SEPARATORS.map(|separator| {
                    let mut tidy = String::new();
                    Quoting::FieldStart.scan(text, separator.into(), &mut tidy);
                    let names = cells(&tidy, separator);
                    let plans = names.iter().position(|name| plain(name) == "usageplanids");
                    Self { line, separator, names, plans }
                })
            })
        };
        let names = |header: &Self, least| {
            let known: Vec<_> =
                header.names.iter().filter_map(|name| import.meaning(name)).collect();
            known.len() >= least && known.into_iter().any(Column::is_credential)
        };
        readings().find(|header| names(header, 2)).or_else(|| {
            let lone = readings().filter(|header| names(header, 1));
            lone.min_by_key(|header| (header.line, usize::MAX - header.names.len()))
        })
    }

    fn repeated_column(&self, import: &Import) -> Option<Mistake> {
        let identity = |name: &str| match import.meaning(name) {
            Some(Column::Pair) | None => name.to_owned(),
            Some(_) => plain(name),
        };
        let mut seen = HashSet::new();
        let mut names = self.names.iter().filter(|name| !name.is_empty());
        let name = shown(names.find(|name| !seen.insert(identity(name)))?).replace('"', "");
        Some(Mistake::new(self.line, format!("the column {name} appears twice")))
    }

    /// None for a row with nothing in it, and for the header again, as in files that were joined.
    fn record(&self, line: usize, text: &str) -> Result<Option<Record>, Mistake> {
        let mut cells = cells(text, self.separator);
        if cells.iter().all(String::is_empty) || cells == self.names {
            return Ok(None);
        }
        if let Some(at) = self.plans {
            join_single_quoted(&mut cells, at);
        }
        cells.resize(cells.len().max(self.names.len()), String::new());
        let mut record = Record { line, ..Record::default() };
        for (index, cell) in cells.into_iter().enumerate() {
            match self.names.get(index).filter(|name| !name.is_empty()) {
                Some(name) => record.add(name, cell),
                None if cell.is_empty() => {}
                None => {
                    let message = format!(
                        "column {} has a value but no header; a value that holds {:?} needs quotes",
                        index + 1,
                        char::from(self.separator)
                    );
                    return Err(Mistake { line, message });
                }
            }
        }
        Ok(Some(record))
    }
}

fn cells(row: &str, separator: u8) -> Vec<String> {
    let tidy = |cell: &str| cell.trim().to_owned();
    // Setting up the csv crate costs far more than reading one row.
    if !row.contains('"') {
        return row.split(char::from(separator)).map(tidy).collect();
    }
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).delimiter(separator).buffer_capacity(row.len() + 1);
    let record = builder.from_reader(row.as_bytes()).into_records().flatten().next();
    record.iter().flatten().map(tidy).collect()
}

fn join_single_quoted(cells: &mut Vec<String>, at: usize) {
    let rest =
        cells.get(at..).filter(|rest| rest.first().is_some_and(|cell| cell.starts_with('\'')));
    if let Some(more) = rest.and_then(|rest| rest.iter().position(|cell| cell.ends_with('\''))) {
        let list = cells.drain(at..=at + more).collect::<Vec<_>>().join(",");
        cells.insert(at, list.trim_matches('\'').to_owned());
    }
}

/// Groups lines into rows, each with the line it starts on. The csv crate would let an unclosed
/// quote swallow the rest of the file without a word.
fn join_quoted<'a>(
    lines: impl Iterator<Item = (usize, &'a str)>,
    separator: char,
) -> Vec<Result<(usize, String), Mistake>> {
    let (mut rows, mut open) = (Vec::new(), None);
    for (line, text) in lines {
        let quoting = if open.is_some() { Quoting::Quoted } else { Quoting::FieldStart };
        let (start, mut row) = open.take().unwrap_or((line, String::new()));
        match quoting.scan(text, separator, &mut row) {
            Quoting::Quoted => open = Some((start, row)),
            _ => rows.push(Ok((start, row))),
        }
    }
    let unclosed = |(line, _)| Err(Mistake { line, message: "a quote is never closed".to_owned() });
    rows.extend(open.map(unclosed));
    rows
}

#[derive(Clone, Copy)]
enum Quoting {
    FieldStart,
    Bare,
    Quoted,
    /// After a quote that either closes the field or is the first of a pair.
    AfterQuote,
}

impl Quoting {
    /// Copies `text` but for spaces that start a field, behind which csv would not see a quote.
    fn scan(mut self, text: &str, separator: char, tidy: &mut String) -> Self {
        for c in text.chars() {
            self = match (self, c) {
                (Self::FieldStart, ' ') => continue,
                (Self::FieldStart | Self::AfterQuote, '"') => Self::Quoted,
                (Self::Quoted, '"') => Self::AfterQuote,
                (Self::Quoted, _) => Self::Quoted,
                _ if c == separator => Self::FieldStart,
                _ => Self::Bare,
            };
            tidy.push(c);
        }
        self
    }
}

//! CSV as spreadsheets save it: any usual separator, a title above the header, empty rows.

use std::collections::HashSet;

use csv::ReaderBuilder;

use crate::cli::remote::import::cells::NOT_A_KEY;
use crate::cli::remote::import::columns::{Column, plain, shown};
use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::row::{Mistake, Notes, Record, Unreadable};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down a title and export details may push the header.
const HEADER_WITHIN: usize = 50;
const NO_HEADER: &str = "no header row: one must name the columns, with secret, key or sha256 \
    among them; --map COLUMN=secret names another";
/// Among keys of an ordinary length, so short a cell is a word in some language, such as `Summe`.
const WORD: usize = 8;
const ORDINARY_KEY: usize = 16;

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
    let mut header =
        Header::find(text, import).ok_or_else(|| Unreadable::File(NO_HEADER.into()))?;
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
        let read = |(line, text): (usize, String)| {
            if text.starts_with('#') {
                notes.add("CSV has no comments, so rows that start with # are read like any other");
            }
            header.read(line, &text, import)
        };
        row.and_then(read).transpose()
    };
    let mut records: Vec<_> = rows.into_iter().filter_map(record).collect();
    refuse_words(&mut records, import);
    Ok(records)
}

fn refuse_words(records: &mut [Result<Record, Mistake>], import: &Import) {
    let length = |record: &Record| {
        let is_secret = |name| import.meaning(name) == Some(Column::Field("secret"));
        let (_, secret) = record.cells.iter().find(|(name, _)| is_secret(name))?;
        secret.as_str().map(|secret| secret.chars().count())
    };
    if records.iter().flatten().filter_map(length).any(|length| length >= ORDINARY_KEY) {
        for record in records.iter_mut().flatten() {
            if length(record).is_some_and(|length| length < WORD) {
                record.refuse(NOT_A_KEY);
            }
        }
    }
}

impl Header {
    fn new(line: usize, separator: u8, names: Vec<String>) -> Self {
        let plans = names.iter().position(|name| plain(name) == "usageplanids");
        Self { line, separator, names, plans }
    }

    /// The first line that, split at some separator, names a credential and another known column.
    /// Failing that, the first that names a credential.
    fn find(text: &str, import: &Import) -> Option<Self> {
        let readings = || {
            (1..).zip(text.lines()).take(HEADER_WITHIN).flat_map(|(line, text)| {
                SEPARATORS.map(|separator| {
                    let mut tidy = String::new();
                    Quoting::FieldStart.scan(text, separator.into(), &mut tidy);
                    Self::new(line, separator, cells(&tidy, separator))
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

    /// None for a row with nothing in it, and for the header of a file that was joined on, which
    /// takes this one's place.
    fn read(
        &mut self,
        line: usize,
        text: &str,
        import: &Import,
    ) -> Result<Option<Record>, Mistake> {
        let cells = cells(text, self.separator);
        let mut filled = cells.iter().filter(|cell| !cell.is_empty()).peekable();
        if filled.peek().is_none() {
            return Ok(None);
        }
        let is_credential = |name: &String| import.meaning(name).is_some_and(Column::is_credential);
        if !cells.iter().any(is_credential) {
            return self.record(line, cells).map(Some);
        }
        let is_known = |name: &String| {
            import.meaning(name).is_some() || import.ignores(name) || self.names.contains(name)
        };
        if filled.all(is_known) {
            *self = Self::new(line, self.separator, cells);
            return self.repeated_column(import).map_or(Ok(None), Err);
        }
        if self
            .names
            .iter()
            .zip(&cells)
            .any(|(name, cell)| is_credential(name) && is_known(cell) && !cell.is_empty())
        {
            return Err(Mistake::new(
                line,
                "a second header, with other columns; import each part by itself",
            ));
        }
        self.record(line, cells).map(Some)
    }

    fn record(&self, line: usize, mut cells: Vec<String>) -> Result<Record, Mistake> {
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
        Ok(record)
    }
}

fn cells(row: &str, separator: u8) -> Vec<String> {
    // Exports write `="007"` to keep a spreadsheet from reading a number.
    let tidy = |cell: &str| {
        let text = cell.trim().strip_prefix("=\"").and_then(|text| text.strip_suffix('"'));
        text.filter(|text| !text.contains('"')).unwrap_or(cell).trim().to_owned()
    };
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

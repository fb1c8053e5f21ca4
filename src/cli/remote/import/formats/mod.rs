//! From a file's bytes to a sheet's rows, or to JSON or YAML documents.

mod json;
mod sheet;
pub(super) mod tree;
mod yaml;

use std::io::Read;
use std::path::Path;
use std::str::Utf8Chunk;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use self::tree::Node;
use super::options::Import;
use super::row::{Mistake, Notes, Record, Unreadable};

/// How `.xlsx` and `.ods` (both zip archives) and `.xls` files begin.
const WORKBOOK_MARKS: [&[u8]; 2] = [b"PK\x03\x04", b"\xD0\xCF\x11\xE0"];

pub(super) enum Contents {
    Sheet(Vec<Result<Record, Mistake>>),
    Documents(Vec<Node>),
}

pub(super) fn read(import: &Import, notes: &mut Notes) -> Result<Contents, Unreadable> {
    let text = text(import, notes).map_err(Unreadable::File)?;
    let extension = import.file.extension().unwrap_or_default().to_ascii_lowercase();
    let (start, extension) = (text.trim_start(), extension.to_str().unwrap_or_default());
    let as_json = || json::read(&text).map(Contents::Documents).map_err(Unreadable::Lines);
    let as_yaml = || Ok(Contents::Documents(yaml::read(&text)?));
    let mut as_sheet = || sheet::read(&text, import, notes).map(Contents::Sheet);
    match extension {
        "csv" | "tsv" if !start.trim_start_matches('[').starts_with("{\"") => {
            as_json().or_else(|_| as_sheet())
        }
        "yaml" | "yml" => as_json().or_else(|_| as_yaml()),
        _ if start.starts_with(['{', '[']) || start.starts_with("//") => as_json(),
        // A sheet's title can look like YAML too.
        _ if starts_as_yaml(start) => as_yaml().or_else(|fault| as_sheet().or(Err(fault))),
        "json" | "jsonl" | "ndjson" => as_json(),
        _ => as_sheet(),
    }
}

fn starts_as_yaml(text: &str) -> bool {
    let mut lines = text.lines().map(str::trim);
    lines.find(|line| !line.is_empty() && !line.starts_with('#')).is_some_and(|line| {
        ["---", "- ", "%YAML"].iter().any(|mark| line.starts_with(mark))
            || line.split_whitespace().next().is_some_and(|word| word.ends_with(':'))
    })
}

/// The file's text, with each line ending as `\n`.
fn text(import: &Import, notes: &mut Notes) -> Result<String, String> {
    let bytes = if import.file == Path::new("-") {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes).map(|_| bytes)
    } else {
        std::fs::read(&import.file)
    };
    let bytes = bytes.map_err(|error| error.to_string())?;
    if WORKBOOK_MARKS.iter().any(|mark| bytes.starts_with(mark)) {
        return Err("this is a workbook or an archive: save the sheet as CSV UTF-8".to_owned());
    }
    let text = decode(&bytes, import.encoding, notes)?;
    // Files that were joined end to end each bring their mark. DOS ends a file with Ctrl-Z.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    if text.trim().is_empty() {
        return Err("it is empty".to_owned());
    }
    Ok(text.to_owned())
}

fn decode(
    bytes: &[u8],
    named: Option<&'static Encoding>,
    notes: &mut Notes,
) -> Result<String, String> {
    let encoding = match (named, crate::text::decode(bytes), bytes) {
        (Some(encoding), ..) => encoding,
        (None, Ok(text), _) => return Ok(text.into_owned()),
        (None, Err(fault), _) if Encoding::for_bom(bytes).is_some() => {
            return Err(fault.to_string());
        }
        (None, Err(_), [1..=255, 0, 1..=255, 0, ..]) => UTF_16LE,
        (None, Err(_), [0, 1..=255, 0, 1..=255, ..]) => UTF_16BE,
        (None, Err(_), _) if is_western(bytes) => WINDOWS_1252,
        (None, Err(fault), _) => {
            return Err(format!(
                "{fault}, or name its code page with --encoding, as in windows-1251"
            ));
        }
    };
    let (text, encoding, is_malformed) = encoding.decode(bytes);
    let name = encoding.name().replace("windows", "Windows");
    if is_malformed || text.contains('\0') {
        return Err(format!("it is not text in {name}: save it as UTF-8"));
    }
    if named.is_none() {
        notes.add(&format!(
            "the file is not UTF-8, so its encoding is assumed to be {name}; if names look \
             wrong, give another with --encoding"
        ));
    }
    Ok(text.into_owned())
}

/// Western text has its accents here and there. Other scripts run on, or use bytes that it has no
/// use for; and UTF-8 with one damaged byte is still UTF-8.
fn is_western(bytes: &[u8]) -> bool {
    let accents = |chunk: Utf8Chunk<'_>| chunk.valid().chars().filter(|c| !c.is_ascii()).count();
    let damaged = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    bytes.utf8_chunks().map(accents).sum::<usize>() < damaged
        && bytes.split(u8::is_ascii).all(|run| run.len() < 4)
        && !bytes.iter().any(|byte| matches!(byte, 0 | 0x81 | 0x83 | 0x8d | 0x8f | 0x90 | 0x9d))
}

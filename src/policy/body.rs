//! The tenancy check on a body, and the stamp.

use std::ops::Range;

use encoding_rs::{Encoding, UTF_8, UTF_16BE};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::field::{Field, Name};
use super::json::{Fault, Scanner, unquote};
use super::single_header;
use super::tenancy::{Tenancy, mismatch};
use crate::error::{ApiError, ApiResult, Code};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Json,
    Lines,
    /// No `Content-Type`: it has to be JSON, and an upstream may still take it for a form.
    Undeclared,
}

impl Format {
    pub fn of(headers: &HeaderMap) -> ApiResult<Self> {
        let value = match single_header(headers, CONTENT_TYPE, || {
            unsupported("has more than one Content-Type")
        })? {
            None => return Ok(Self::Undeclared),
            Some(value) if value == "application/json" => return Ok(Self::Json),
            Some(value) => value.to_str().unwrap_or("").to_ascii_lowercase(),
        };
        let mut parts = value.split(';').map(str::trim);
        let format = match parts.next().and_then(|essence| essence.split_once('/')) {
            _ if value.contains(',') => None,
            Some(("application" | "text", "json")) => Some(Self::Json),
            Some(("application", name)) if name.ends_with("+json") && !name.contains(' ') => {
                Some(Self::Json)
            }
            Some(("application", name)) => {
                let names = ["ndjson", "jsonl", "jsonlines", "json-lines"];
                names.contains(&name.trim_start_matches("x-")).then_some(Self::Lines)
            }
            _ => None,
        };
        // In UTF-7 or EBCDIC the same bytes would spell other names.
        const READABLE: [&str; 8] = [
            "utf-8",
            "utf8",
            "us-ascii",
            "iso-8859-1",
            "windows-1252",
            "utf-16",
            "utf-16le",
            "utf-16be",
        ];
        let mut charsets = parts.filter_map(|part| part.strip_prefix("charset"));
        if !charsets.all(|name| READABLE.contains(&name.trim_matches(['=', '"', ' ']))) {
            return Err(unsupported("is in a charset other than UTF-8 or UTF-16"));
        }
        format.ok_or_else(not_json)
    }
}

pub fn is_gzipped(headers: &HeaderMap) -> ApiResult<bool> {
    let value = single_header(headers, CONTENT_ENCODING, || {
        unsupported("has more than one Content-Encoding")
    })?;
    match value.map(|value| value.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"" | b"identity") => Ok(false),
        Some(b"gzip" | b"x-gzip") => Ok(true),
        _ => Err(unsupported("has a Content-Encoding other than gzip")),
    }
}

fn not_json() -> ApiError {
    unsupported("is not JSON or NDJSON by its Content-Type")
}

fn unsupported(fault: &str) -> ApiError {
    Code::UnsupportedMediaType.because(format!(
        "The body {fault}, so its tenant cannot be checked. Send application/json or \
         application/x-ndjson; other bodies need a route with body = \"stream\"."
    ))
}

pub fn cut_short() -> ApiError {
    Code::InvalidJson.because("The body was cut short, or badly framed.")
}

pub fn too_late() -> ApiError {
    Code::InvalidJson.because("The body did not arrive in time.")
}

pub fn too_large(limit: usize) -> ApiError {
    Code::BodyTooLarge.because(format!("The body is larger than {limit} bytes."))
}

#[derive(Clone, Copy)]
pub struct Inspection<'a> {
    pub tenancy: Tenancy<'a>,
    pub format: Format,
    pub depth: usize,
    /// To stamp: how many bytes that may add.
    pub stamp: Option<usize>,
}

impl Inspection<'_> {
    /// Checks a body, and gives the stamped one if stamping changed anything.
    pub fn run(&self, body: &[u8]) -> ApiResult<Option<Vec<u8>>> {
        if self.format == Format::Undeclared {
            self.tenancy.check_query(body)?;
        }
        let not_text = || self.invalid("is not valid UTF-8, nor UTF-16 with a byte-order mark");
        let (encoding, mark) = Encoding::for_bom(body).unwrap_or((UTF_8, 0));
        let text = encoding.decode_without_bom_handling_and_without_replacement(body);
        let text = text.ok_or_else(not_text)?;
        // The mark, decoded, is three bytes whatever the encoding.
        let stamped = self.scan(text.as_bytes(), if mark > 0 { 3 } else { 0 })?;
        if encoding == UTF_8 {
            return Ok(stamped);
        }
        let order = if encoding == UTF_16BE { u16::to_be_bytes } else { u16::to_le_bytes };
        Ok(stamped
            .map(|text| String::from_utf8_lossy(&text).encode_utf16().flat_map(order).collect()))
    }

    fn scan(&self, text: &[u8], mut start: usize) -> ApiResult<Option<Vec<u8>>> {
        let mut pass = Pass { inspection: self, text, stamped: Vec::new(), copied: 0 };
        while start < text.len() {
            let line =
                (self.format == Format::Lines).then(|| memchr::memchr(b'\n', &text[start..]));
            let end = line.flatten().map_or(text.len(), |length| start + length);
            // JSON takes a CR for a space, and many line readers for the end of a record.
            if line.is_some() && memchr::memchr(b'\r', text[start..end].trim_ascii()).is_some() {
                let line = line_at(text, start);
                return Err(self.invalid(&format!("has a carriage return inside line {line}")));
            }
            pass.document(&mut Scanner::new(&text[..end], start))
                .map_err(|stop| self.explain(stop, text))?;
            start = end + 1;
        }
        Ok((!pass.stamped.is_empty()).then(|| {
            pass.stamped.extend(&text[pass.copied..]);
            pass.stamped
        }))
    }

    fn explain(&self, stop: Stop, text: &[u8]) -> ApiError {
        match stop {
            Stop::Mismatch(name) => mismatch(&name, "body"),
            Stop::Grown => Code::BodyTooLarge.because("The body would be too large once stamped."),
            Stop::Json(Fault::TooDeep) => {
                Code::InvalidJson.because(format!("The body is nested deeper than {}.", self.depth))
            }
            Stop::Json(Fault::Syntax(at)) => {
                let line = line_at(text, at);
                self.invalid(&format!("is not valid JSON at byte {at}, on line {line}"))
            }
        }
    }

    fn invalid(&self, fault: &str) -> ApiError {
        match self.format {
            Format::Undeclared => unsupported(&format!("has no Content-Type and {fault}")),
            _ => Code::InvalidJson.because(format!("The body {fault}.")),
        }
    }
}

fn line_at(text: &[u8], at: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', text.get(..at).unwrap_or(text)).count()
}

enum Stop {
    Json(Fault),
    Mismatch(String),
    Grown,
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Json(fault)
    }
}

/// One walk over a body. `stamped` holds the result up to `copied`, once there is an edit.
struct Pass<'a> {
    inspection: &'a Inspection<'a>,
    text: &'a [u8],
    stamped: Vec<u8>,
    copied: usize,
}

impl Pass<'_> {
    fn document(&mut self, scanner: &mut Scanner<'_>) -> Result<(), Stop> {
        let depth = self.inspection.depth;
        if scanner.peek().is_none() {
            return Ok(());
        }
        if !scanner.eat(b'[') {
            self.element(scanner, depth)?;
        } else if !scanner.eat(b']') {
            self.element(scanner, depth.saturating_sub(1))?;
            while scanner.eat(b',') {
                self.element(scanner, depth.saturating_sub(1))?;
            }
            scanner.expect(b']')?;
        }
        match scanner.peek() {
            None => Ok(()),
            Some(_) => Err(Fault::Syntax(scanner.at).into()),
        }
    }

    fn element(&mut self, scanner: &mut Scanner<'_>, depth: usize) -> Result<(), Stop> {
        if depth == 0 || !scanner.eat(b'{') {
            return Ok(scanner.value(depth).map(drop)?);
        }
        let mut present = [false; Field::ALL.len()];
        let mut end = scanner.at;
        let mut is_empty = scanner.eat(b'}');
        if !is_empty {
            loop {
                let (name, value) = (scanner.name()?, scanner.value(depth - 1)?);
                end = value.end;
                if let Some(field) = self.member(name, value)? {
                    present[field as usize] = true;
                }
                if !scanner.eat(b',') {
                    break;
                }
            }
            scanner.expect(b'}')?;
        }
        let tenancy = self.inspection.tenancy;
        for Name { text, field, .. } in tenancy.names.stamped() {
            if let Some(id) = tenancy.id(*field).filter(|_| !present[*field as usize]) {
                let lead: &[u8] = if is_empty { b"\"" } else { b",\"" };
                self.edit(end..end, &[lead, text.as_bytes(), b"\":\"", id, b"\""])?;
                is_empty = false;
            }
        }
        Ok(())
    }

    /// Checks one member. Gives its field if every parser will see it under its stamped name.
    fn member(&mut self, name: Range<usize>, value: Range<usize>) -> Result<Option<Field>, Stop> {
        let (text, tenancy) = (self.text, self.inspection.tenancy);
        // With its quotes.
        if name.len() < tenancy.names.shortest + 2 {
            return Ok(None);
        }
        let Some(name) = unquote(&text[name]) else { return Ok(None) };
        let Some(known) = tenancy.names.find(&name).filter(|known| tenancy.guards(known.field))
        else {
            return Ok(None);
        };
        let field = known.field;
        match &text[value.clone()] {
            b"null" => {
                if let Some(id) = tenancy.id(field) {
                    self.edit(value, &[b"\"", id, b"\""])?;
                }
            }
            value if unquote(value).is_some_and(|id| tenancy.allows(field, &id)) => {}
            _ => return Err(Stop::Mismatch(known.text.clone())),
        }
        Ok((known.is_stamped && *name == *known.text.as_bytes()).then_some(field))
    }

    /// Ids need no escaping, so `pieces` go in as they are.
    fn edit(&mut self, replaced: Range<usize>, pieces: &[&[u8]]) -> Result<(), Stop> {
        let Some(growth) = self.inspection.stamp else { return Ok(()) };
        if self.stamped.is_empty() {
            self.stamped.reserve(self.text.len() + 256);
        }
        self.stamped.extend(&self.text[self.copied..replaced.start]);
        pieces.iter().for_each(|piece| self.stamped.extend(*piece));
        self.copied = replaced.end;
        if self.stamped.len() > self.copied.saturating_add(growth) {
            Err(Stop::Grown)
        } else {
            Ok(())
        }
    }
}

//! Text as people save it, and as it may be shown back to them.

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

#[derive(Debug, thiserror::Error)]
#[error("line {line} is not UTF-8: save it as UTF-8, or as UTF-16 with a byte-order mark")]
pub struct NotText {
    pub line: usize,
}

/// Reads UTF-8, or UTF-16 by its byte-order mark. The mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // NUL bytes are how UTF-16 looks without its mark.
    match text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(at) => Err(NotText { line: line_of(&text, at) }),
        None => Ok(text),
    }
}

pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// Quotes a user's word for a message, unless it could be a secret pasted in the wrong place.
pub fn quote(word: &str) -> String {
    let longest_run = word.split(|c: char| !c.is_ascii_alphanumeric()).map(str::len).max();
    if word.len() > 64 || longest_run > Some(19) {
        return "(a long value, not shown)".to_owned();
    }
    format!("`{}`", word.escape_debug())
}

/// Appends a JSON string. Most text needs no escape, and is only copied.
pub fn write_json(out: &mut Vec<u8>, text: &[u8]) {
    let is_odd = |byte: u8| !(b' '..0x7f).contains(&byte) | (byte == b'"') | (byte == b'\\');
    // With no early exit, this compiles to vector instructions.
    if text.iter().fold(0, |found, byte| found | u8::from(is_odd(*byte))) != 0 {
        let _ = serde_json::to_writer(out, &String::from_utf8_lossy(text));
    } else {
        out.push(b'"');
        out.extend_from_slice(text);
        out.push(b'"');
    }
}

/// An error names the path, unless that looks like the key or certificate itself.
pub fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| {
        let shown = path.to_string_lossy();
        let is_base64 = |c: &char| c.is_ascii_alphanumeric() || "+/".contains(*c);
        let is_encoded =
            shown.ends_with('=') || shown.chars().rev().take_while(is_base64).count() > 120;
        match is_encoded || shown.contains("-----") || shown.contains('\n') {
            true => "expected a file's path, not its contents".to_owned(),
            false => format!("cannot read {shown}: {error}"),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_decide_the_encoding_and_are_dropped() {
        assert_eq!(decode(b"\xEF\xBB\xBFa").unwrap(), "a");
        assert_eq!(decode(b"\xFF\xFEa\0\xE9\0").unwrap(), "aé");
        assert_eq!(decode(b"\xFE\xFF\0a").unwrap(), "a");
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"one\ncaf\xE9").unwrap_err().line, 2);
    }

    #[test]
    fn a_key_that_is_given_in_place_of_its_path_is_not_repeated() {
        let body = "MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQg/+0123456789";
        for given in [
            format!("-----BEGIN PRIVATE KEY-----\n{body}"),
            body.repeat(3),
            format!("/etc/{body}="),
        ] {
            assert!(!read_file(given.as_ref()).unwrap_err().contains("MIGH"));
        }
        assert!(read_file("no/such.pem".as_ref()).unwrap_err().contains("no/such.pem"));
    }

    #[test]
    fn secrets_are_not_quoted() {
        assert_eq!(quote("events:reed"), "`events:reed`");
        assert!(!quote("sk_live_0123456789abcdefghij0123456789").contains("0123"));
    }
}

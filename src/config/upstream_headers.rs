//! `[upstreams.NAME.headers]`: what an upstream is sent with every request.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use secrecy::ExposeSecret;

use super::reader::Table;
use super::values::{Value, text};

/// Each header makes every request's map larger, and a map has a limit.
const MOST: usize = 64;

/// These frame a message, or are keygate's word.
const FORBIDDEN: [&str; 9] = [
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-request-id",
];

pub(super) fn read(table: &Table<'_>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if table.names().len() > MOST {
        table.complain(&format!("expected at most {MOST} headers"));
    }
    for written in table.names().into_iter().take(MOST) {
        let value = value(table, written);
        let fault = match written.parse::<HeaderName>() {
            Err(_) => "is not a header's name",
            Ok(name) if is_forbidden(&name) => "keygate sets this header itself",
            Ok(name) if headers.contains_key(&name) => "is given twice",
            Ok(name) => {
                headers.extend(value.map(|value| (name, value)));
                continue;
            }
        };
        table.complain_of(written, fault);
    }
    headers
}

fn is_forbidden(name: &HeaderName) -> bool {
    let name = name.as_str().replace(['_', '.'], "-");
    FORBIDDEN.contains(&name.as_str()) || name.starts_with("x-keygate-")
}

fn value(table: &Table<'_>, name: &str) -> Option<HeaderValue> {
    let text = if table.is_table(name) {
        let table = table.table(name);
        if table.has("file") == table.has("env") {
            table.complain("expected one of `file` and `env`");
        }
        let prefix = table.get("prefix", |value| match value {
            Value::Text(prefix) | Value::Given(prefix) => Ok(prefix.clone()),
            value => text(value),
        });
        prefix.unwrap_or_default() + table.secret("file", "env")?.expose_secret().trim()
    } else {
        table.get(name, |value| match value {
            Value::Whole(number) => Ok(number.to_string()),
            value => text(value).map_err(|_| {
                r#"expected text in quotes, { file = "PATH" } or { env = "NAME" }"#.into()
            }),
        })?
    };
    let value = HeaderValue::from_maybe_shared(Bytes::from(text));
    let mut value = value.map_err(|_| table.complain_of(name, "expected one line of text")).ok()?;
    // Kept out of `Debug`, and of HTTP/2's compression table.
    value.set_sensitive(true);
    Some(value)
}

//! From what people type to the values that the API takes.

use serde_json::{Map, Value, json};

use super::failure::Failure;

/// A request body that holds only what was asked for.
#[derive(Default)]
pub(super) struct Fields(Map<String, Value>);

impl Fields {
    pub fn with(mut self, name: &str, value: Option<impl Into<Value>>) -> Self {
        self.0.extend(value.map(|value| (name.to_owned(), value.into())));
        self
    }

    /// The body of an update, in which null clears a field.
    pub fn changes(mut self, cleared: Vec<String>) -> Result<Self, Failure> {
        for name in cleared {
            let earlier = self.0.insert(name.clone(), Value::Null);
            if earlier.is_some_and(|value| !value.is_null()) {
                return Err(Failure::usage(format!("{name} is both set and cleared")));
            }
        }
        if self.0.is_empty() {
            return Err(Failure::usage("nothing to change; --help lists what can be"));
        }
        Ok(self)
    }
}

impl From<Fields> for Value {
    fn from(fields: Fields) -> Self {
        fields.0.into()
    }
}

/// Checked here, and never repeated, so that a secret pasted by mistake goes no further.
pub(super) fn id<'a>(prefix: &str, text: &'a str) -> Result<&'a str, Failure> {
    if text.starts_with(prefix) {
        return Ok(text);
    }
    Err(Failure::usage(format!("expected an id that starts with {prefix}, not a name or secret")))
}

pub(super) fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected a name, = and a value")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// `100` (a minute), `100/hour`, `100/month`, `100/15m` or `100 per 15 minutes`.
pub(super) fn rate_limit(text: &str) -> Result<Value, &'static str> {
    let parts = text.split_once('/').or_else(|| text.split_once(" per "));
    let (max, window) = parts.map_or((text, "minute"), |(max, window)| (max, window.trim()));
    let max = whole_number(max.trim())
        .ok_or("expected a whole number with no separators, and maybe a window: 1000/hour")?;
    let is_month = ["month", "1 month"].iter().any(|word| window.eq_ignore_ascii_case(word));
    Ok(json!({"max": max, "window": if is_month { "calendar month" } else { window }}))
}

/// Spreadsheets also write 1000 as `1000.0` or `1.00E+03`. `1.000` may be one or a thousand.
fn whole_number(text: &str) -> Option<u32> {
    let grouped = text.split_once('.').is_some_and(|(_, fraction)| fraction == "000");
    let number = text.parse::<f64>().ok().filter(|_| !grouped)?;
    number.to_string().parse().ok()
}

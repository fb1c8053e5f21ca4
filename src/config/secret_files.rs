//! A secret from a variable, or from the file that its `_FILE` twin names.

use std::path::Path;

use secrecy::SecretString;

use crate::text::decode;
use crate::text::read_file;

/// A variable of this process, or the file that its `_FILE` twin names.
pub fn secret_variable(name: &str) -> Result<Option<SecretString>, String> {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    choose(name, variable(name), variable(&format!("{name}_FILE")))
}

pub(super) fn choose(
    name: &str,
    value: Option<String>,
    file: Option<String>,
) -> Result<Option<SecretString>, String> {
    match (value, file) {
        (Some(_), Some(_)) => Err(format!("{name} and {name}_FILE are both set: keep one")),
        (Some(value), None) => Ok(Some(value.trim_end_matches(['\r', '\n']).into())),
        (None, Some(path)) => {
            secret_file(path.as_ref()).map(Some).map_err(|error| format!("{name}_FILE: {error}"))
        }
        (None, None) => Ok(None),
    }
}

pub fn secret_file(path: &Path) -> Result<SecretString, String> {
    let bytes = read_file(path)?;
    let text = decode(&bytes).map_err(|error| format!("{}: {error}", path.display()))?;
    match text.trim_end_matches(['\r', '\n']) {
        "" => Err(format!("{} is empty", path.display())),
        secret => Ok(secret.into()),
    }
}

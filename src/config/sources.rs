//! What goes into reading a configuration, and what comes out when it fails.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

/// Where a configuration comes from.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// `KEYGATE_*` variables.
    pub variables: BTreeMap<String, String>,
    /// Flags by name, such as `--listen`.
    pub flags: BTreeMap<&'static str, String>,
    /// Whether requests will be served, and so need somewhere to go.
    pub serves: bool,
    /// Whether a setting that can never work is a mistake, rather than a warning.
    pub is_strict: bool,
}

impl Sources {
    pub fn with_environment(file: Option<PathBuf>) -> Self {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            let name = name.into_string().ok().filter(|name| name.starts_with("KEYGATE_"))?;
            Some((name, value.to_string_lossy().into_owned()))
                .filter(|(_, value)| !value.is_empty())
        });
        Self { file, variables: variables.collect(), ..Self::default() }
    }
}

/// Everything that is wrong with a configuration, one line each.
#[derive(Debug, thiserror::Error)]
pub struct Mistakes(pub Vec<String>);

impl fmt::Display for Mistakes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.join("\n"))
    }
}

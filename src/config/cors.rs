//! The origins whose pages may call the API.

use url::Url;

use super::reader::Table;
use super::values::parsed;

const EXPECTED: &str =
    r#"expected an origin such as "https://app.example.com", "https://*.example.com" or "*""#;

pub struct Origins(Vec<Origin>);

/// As a browser would send it.
enum Origin {
    Any,
    Exact(String),
    /// What stands before and after the `*` of `https://*.example.com`.
    Subdomains(String, String),
}

impl Origins {
    pub(super) fn read(table: &Table<'_>) -> Self {
        let origins = table.list("allowed_origins", parsed(Origin::parse)).unwrap_or_default();
        for origin in &origins {
            if matches!(origin, Origin::Exact(text) if text.contains('*')) {
                table.warn_of(
                    "allowed_origins",
                    "`*` can only stand for the subdomains, as in \"https://*.example.com\"",
                );
            }
        }
        Self(origins)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn allows(&self, origin: &[u8]) -> bool {
        let is_name = |name: &[u8]| {
            !name.is_empty()
                && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
        };
        self.0.iter().any(|allowed| match allowed {
            Origin::Any => true,
            Origin::Exact(text) => text.as_bytes() == origin,
            Origin::Subdomains(before, after) => (origin.strip_prefix(before.as_bytes()))
                .and_then(|rest| rest.strip_suffix(after.as_bytes()))
                .is_some_and(is_name),
        })
    }
}

impl Origin {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = match Url::parse(text) {
            _ if text == "*" => return Ok(Self::Any),
            Ok(url) if url.origin().is_tuple() && url.path() == "/" => {
                url.origin().ascii_serialization()
            }
            Ok(url) if url.has_host() && url.path().is_empty() => text.to_owned(),
            _ => return Err(EXPECTED),
        };
        Ok(match text.split_once("://*.").filter(|(_, domain)| !domain.contains('*')) {
            Some((scheme, domain)) => {
                Self::Subdomains(format!("{scheme}://"), format!(".{domain}"))
            }
            None => Self::Exact(text),
        })
    }
}

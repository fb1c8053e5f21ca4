//! A key's secret, and the digest that stands for it in the store.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{KeyType, Mode, random_text};

/// Of those that keygate makes.
const LENGTH: usize = 48;

#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    /// 32 random characters (165 bits), then the CRC-32 of all before it, by which a secret
    /// scanner can tell a key from noise.
    pub fn generate(kind: KeyType, mode: Mode) -> Self {
        let body = format!("{}_{}_{}", kind.prefix(), mode.name(), random_text(32));
        Self::from(format!("{body}{:08x}", crc32fast::hash(body.as_bytes())))
    }

    /// Whether a token ends in the checksum that keygate's own secrets have.
    pub fn has_checksum(token: &[u8]) -> bool {
        token.split_last_chunk::<8>().is_some_and(|(body, digits)| {
            let mut checksum = [0; 4];
            hex::decode_to_slice(digits, &mut checksum).is_ok()
                && u32::from_be_bytes(checksum) == crc32fast::hash(body)
        })
    }

    /// keygate's own secrets in a text, whatever stands beside them.
    pub fn all_in(text: &str) -> impl Iterator<Item = &str> {
        let starts = text.match_indices("k_").filter_map(|(at, _)| at.checked_sub(1));
        let candidates = starts.filter_map(|start| text.get(start..start + LENGTH));
        candidates.filter(|candidate| Self::has_checksum(candidate.as_bytes()))
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    pub fn digest(&self) -> Digest {
        Digest::of(self.expose().as_bytes())
    }

    /// `sk_live_…41f7`. An imported secret shows only what is safe for its shape and length.
    pub fn hint(&self) -> String {
        let text = self.expose();
        let prefixed = |prefix: &&str| prefix.ends_with("_live_") || prefix.ends_with("_test_");
        match text.len() {
            ..16 => "…".to_owned(),
            length => {
                let prefix = text.get(..8).filter(prefixed).filter(|_| length >= 24);
                format!("{}…{}", prefix.unwrap_or(""), text.get(length - 4..).unwrap_or(""))
            }
        }
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

/// SHA-256. Secrets are random, so a slow hash would add cost and no safety.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// The first half, which is enough to tell things apart in memory.
    pub fn short(&self) -> u128 {
        self.0.first_chunk().map_or(0, |half| u128::from_le_bytes(*half))
    }
}

impl Hash for Digest {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(self.short());
    }
}

impl FromStr for Digest {
    type Err = &'static str;

    /// Hex in either case, or base64 in either alphabet.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let bytes = match text.len() {
            64 => hex::decode(text).ok(),
            _ => {
                let standard = text.trim_end_matches('=').replace('-', "+").replace('_', "/");
                STANDARD_NO_PAD.decode(standard).ok()
            }
        };
        let digest = bytes.and_then(|bytes| bytes.try_into().ok());
        digest.map(Self).ok_or("expected a SHA-256 digest: 64 hex digits, or 32 bytes in base64")
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        digest.to_string()
    }
}

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_ends_in_the_checksum_of_the_rest() {
        let secret = Secret::generate(KeyType::Restricted, Mode::Test);
        let (body, checksum) = secret.expose().split_at(40);
        assert!(body.starts_with("rk_test_"));
        assert_eq!(u32::from_str_radix(checksum, 16), Ok(crc32fast::hash(body.as_bytes())));
        assert_eq!(secret.hint(), format!("rk_test_…{}", &checksum[4..]));
        assert!(!format!("{secret:?}").contains(checksum));
    }

    #[test]
    fn a_short_imported_secret_has_no_telling_hint() {
        assert_eq!(Secret::from("hunter2-hunter2".to_owned()).hint(), "…");
    }
}

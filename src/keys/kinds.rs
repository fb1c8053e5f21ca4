//! A key's mode, type and status.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

macro_rules! named {
    ($name:ident { $($variant:ident $text:literal),+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "lowercase")]
        pub enum $name { $($variant),+ }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text),+ }
            }
        }
    };
}

named!(Mode { Live "live", Test "test" });
named!(KeyType { Secret "secret", Restricted "restricted", Publishable "publishable" });
named!(Status { Active "active", Rotating "rotating", Suspended "suspended", Revoked "revoked", Expired "expired" });

impl Mode {
    /// The mode that a secret names in its first words, as in `sk_test_…` or `acme_sk_live_…`.
    pub fn of_prefix(secret: &str) -> Option<Self> {
        let (prefix, _) = secret.trim().rsplit_once('_')?;
        let is_word = |word: &&str| word.len() <= 16;
        let mut words = prefix.split('_').take(4).take_while(is_word);
        words
            .find_map(|word| Self::ALL.iter().find(|mode| word.eq_ignore_ascii_case(mode.name())))
            .copied()
    }
}

impl KeyType {
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Secret => "sk",
            Self::Restricted => "rk",
            Self::Publishable => "pk",
        }
    }
}

impl Status {
    pub fn works(self) -> bool {
        matches!(self, Self::Active | Self::Rotating)
    }

    /// For good.
    pub fn is_dead(self) -> bool {
        matches!(self, Self::Revoked | Self::Expired)
    }
}

//! Secrets, which come from variables and never from flags.

use secrecy::ExposeSecret;

use super::document::Document;
use crate::keys::{Digest, Sealer};

const SHORTEST_TOKEN: usize = 16;

#[derive(Clone)]
pub struct Secrets {
    pub operator_token: Option<Digest>,
    pub sealer: Option<Sealer>,
}

impl Secrets {
    pub(super) fn read(document: &Document) -> Self {
        let token = document.secret("KEYGATE_OPERATOR_TOKEN");
        let token = token.as_ref().map(ExposeSecret::expose_secret);
        if token.is_some_and(|token| token.len() < SHORTEST_TOKEN) {
            let advice = format!(
                "expected {SHORTEST_TOKEN} characters or more, as from `openssl rand -hex 32`"
            );
            document.complain(&format!("KEYGATE_OPERATOR_TOKEN: {advice}"));
        }
        Self {
            operator_token: token.map(|token| Digest::of(token.as_bytes())),
            sealer: sealer(document),
        }
    }
}

fn sealer(document: &Document) -> Option<Sealer> {
    let previous = document.secret("KEYGATE_SEALING_KEY_PREVIOUS");
    let Some(current) = document.secret("KEYGATE_SEALING_KEY") else {
        if previous.is_some() {
            document.complain("KEYGATE_SEALING_KEY_PREVIOUS needs KEYGATE_SEALING_KEY");
        }
        return None;
    };
    let current = [current.expose_secret()];
    let previous = previous.iter().flat_map(|keys| keys.expose_secret().split([',', '\n']));
    let sealer =
        Sealer::new(current.into_iter().chain(previous.filter(|key| !key.trim().is_empty())));
    let culprit = if Sealer::new(current).is_ok() {
        "KEYGATE_SEALING_KEY_PREVIOUS"
    } else {
        "KEYGATE_SEALING_KEY"
    };
    sealer.map_err(|message| document.complain(&format!("{culprit}: {message}"))).ok()
}

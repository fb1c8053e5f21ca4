//! A replica's name in the store.

use super::format::FORMAT;
use crate::keys::random_text;

/// This process, among the replicas. Its name ends in the newest format that it knows.
#[derive(Clone, Debug)]
pub struct Holder(pub(super) String);

impl Holder {
    pub fn generate() -> Self {
        Self(format!("{}.{FORMAT}", random_text(16)))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

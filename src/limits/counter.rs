//! A limit's counter in the store.

use crate::keys::{KeyId, Rate, TenantId, Time};
use crate::store::{Claim, Holder, Store, StoreResult};

#[derive(Clone, Copy)]
pub enum Counter<'a> {
    /// By the first key of a line of rotations.
    Key(&'a KeyId),
    Class(&'a str),
}

impl Counter<'_> {
    pub(super) fn name(self) -> String {
        match self {
            Self::Key(owner) => format!("key/{owner}"),
            Self::Class(class) => format!("class/{class}"),
        }
    }

    /// The permits taken in this window, some of which busy replicas may still hold, and its end.
    pub async fn read(
        self,
        store: &Store,
        tenant: &TenantId,
        rate: Rate,
    ) -> StoreResult<(u32, Time)> {
        let start = rate.window.start(Time::now());
        let end = rate.window.end(start);
        let claim = Claim {
            tenant: tenant.clone(),
            counter: self.name(),
            start,
            window: end.0 - start.0,
            max: rate.max,
            needed: 0,
            wanted: 0,
            returned: 0,
            holder: Holder::generate(),
            serial: 0,
        };
        Ok((rate.max - store.claim(&claim).await?.remaining.min(rate.max), end))
    }
}

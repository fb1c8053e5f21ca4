//! Lookups that are waiting to leave for the store, or on their way.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use tokio::sync::SetOnce;

use super::doubt::Asker;
use crate::error::ApiResult;
use crate::keys::{Digest, KeyId, Principal, TenantId};
use crate::shares::Rota;

pub(super) type Found = ApiResult<Option<Arc<Principal>>>;

/// It lasts as long as someone waits for it, or it is in the air.
pub(super) struct Flight {
    pub digest: Digest,
    pub asker: Asker,
    pub has_left: AtomicBool,
    pub tenant: SetOnce<TenantId>,
    pub found: SetOnce<Found>,
}

#[derive(Default)]
pub(super) struct Flights {
    pub table: HashMap<Digest, Weak<Flight>>,
    pub prompt: Rota<Weak<Flight>>,
    pub doubted: Rota<Weak<Flight>>,
    pub located: Rota<(Weak<Flight>, (TenantId, KeyId))>,
}

impl Flights {
    pub fn forget(&mut self, digest: &Digest) {
        self.table.remove(digest);
    }

    /// Those that have not left will read what is true now.
    pub fn forget_departed(&mut self) {
        self.table.retain(|_, flight| flight.upgrade().is_some_and(|flight| !flight.has_left()));
    }

    /// Clients that hang up leave their entries behind.
    pub fn tidy(&mut self, most: usize) {
        if self.table.len().max(self.prompt.len() + self.doubted.len() + self.located.len()) > most
        {
            self.table.retain(|_, flight| flight.strong_count() > 0);
            self.prompt.retain(|flight| flight.strong_count() > 0);
            self.doubted.retain(|flight| flight.strong_count() > 0);
            self.located.retain(|(flight, _)| flight.strong_count() > 0);
        }
    }
}

impl Flight {
    pub fn has_left(&self) -> bool {
        self.has_left.load(Ordering::SeqCst)
    }
}

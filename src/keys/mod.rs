//! Keys, tenants and roles, and the rules about them. No I/O.

mod changes;
mod event;
mod ids;
mod key;
mod kinds;
mod principal;
mod rate;
mod reach;
mod role;
mod scopes;
mod sealing;
pub mod search;
mod secret;
mod tenant;
pub mod time;

pub use changes::{Changes, Described};
pub use event::{Event, EventType, EventView};
pub use ids::{EventId, KeyId, ResellerId, RoleId, TenantId, WorkspaceId, random_text};
pub use key::{Key, MOST_METADATA, Standing, Suspender, fits_metadata, parse_range};
pub use kinds::{KeyType, Mode, Status};
pub use principal::{Assertion, Death, Principal};
pub use rate::{Rate, Window};
pub use reach::Reach;
pub use role::Role;
pub use scopes::{Catalog, Grant, KEYS_READ, KEYS_WRITE, Preset, Scope};
pub use sealing::{Sealed, Sealer};
pub use secret::{Digest, Secret};
pub use tenant::{Quotas, Tenant, TenantStatus};
pub use time::{Time, Timestamp};

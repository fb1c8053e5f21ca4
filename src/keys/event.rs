//! An entry in the audit log.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Changes, EventId, KeyId, Mode, RoleId, TenantId, Time, Timestamp, WorkspaceId};

macro_rules! event_types {
    ($($variant:ident $name:tt,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
        pub enum EventType { $(#[serde(rename = $name)] $variant),+ }

        impl EventType {
            pub const NAMES: &[&str] = &[$($name),+];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }
        }
    };
}

event_types! {
    KeyCreated "api_key.created",
    KeyUpdated "api_key.updated",
    KeyRotated "api_key.rotated",
    KeyRevoked "api_key.revoked",
    KeyExpired "api_key.expired",
    KeyDeleted "api_key.deleted",
    KeyRevealed "api_key.revealed",
    KeySuspended "api_key.suspended",
    KeyResumed "api_key.resumed",
    RoleCreated "role.created",
    RoleUpdated "role.updated",
    RoleDeleted "role.deleted",
    TenantUpdated "tenant.updated",
    TenantDeleted "tenant.deleted",
    TenantSuspended "tenant.suspended",
    TenantResumed "tenant.resumed",
}

impl EventType {
    /// The names that a name, or a family such as `role.*`, stands for.
    pub fn matching(pattern: &str) -> Vec<&'static str> {
        let matches = |name: &&str| {
            pattern.strip_suffix('*').map_or(*name == pattern, |start| name.starts_with(start))
        };
        Self::NAMES.iter().copied().filter(matches).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub id: EventId,
    /// `None` for a global role's events.
    pub tenant_id: Option<TenantId>,
    pub sequence: u64,
    pub kind: EventType,
    pub key_id: Option<KeyId>,
    pub role_id: Option<RoleId>,
    /// With `workspace_id`, decides whose reach the event is within.
    pub mode: Mode,
    pub workspace_id: Option<WorkspaceId>,
    pub actor: String,
    pub request_id: Option<String>,
    pub created_at: Time,
    /// `None` in release ff353ef's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changes: Option<Changes>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Event)]
pub struct EventView {
    id: EventId,
    /// Always `event`.
    object: &'static str,
    r#type: EventType,
    #[schema(required)]
    key_id: Option<KeyId>,
    #[schema(required)]
    role_id: Option<RoleId>,
    /// A key's id, `operator`, an operator JWT's subject, or `system`.
    actor: String,
    #[schema(required)]
    request_id: Option<String>,
    created_at: Timestamp,
    /// By field. Empty where something was made, revealed or removed; null if the event is older
    /// than this field.
    #[schema(required)]
    changes: Option<Changes>,
}

impl From<Event> for EventView {
    fn from(event: Event) -> Self {
        let Event { id, kind, key_id, role_id, actor, request_id, created_at, changes, .. } = event;
        Self {
            id,
            object: "event",
            r#type: kind,
            key_id,
            role_id,
            actor,
            request_id,
            created_at: Timestamp(created_at),
            changes,
        }
    }
}

//! Whether the ids that a request names are its key's own.

use http::HeaderValue;

use super::escapes::spells;
use super::field::{Field, Names};
use super::query;
use super::router::Match;
use crate::error::{ApiError, ApiResult, Code};
use crate::keys::Principal;

/// A key's ids, and the names that a request could give them under.
#[derive(Clone, Copy)]
pub struct Tenancy<'a> {
    pub tenant: &'a [u8],
    pub reseller: Option<&'a [u8]>,
    pub workspace: Option<&'a [u8]>,
    pub names: &'a Names,
}

impl<'a> Tenancy<'a> {
    pub fn of(principal: &'a Principal, names: &'a Names) -> Self {
        Self {
            names,
            tenant: principal.tenant_id.as_bytes(),
            reseller: principal.reseller_id.as_ref().map(HeaderValue::as_bytes),
            workspace: principal.workspace_id.as_ref().map(HeaderValue::as_bytes),
        }
    }

    pub(super) fn id(&self, field: Field) -> Option<&'a [u8]> {
        match field {
            Field::Tenant => Some(self.tenant),
            Field::Reseller => self.reseller,
            Field::Workspace => self.workspace,
        }
    }

    /// An unpinned key may name any workspace.
    pub(super) fn guards(&self, field: Field) -> bool {
        field != Field::Workspace || self.workspace.is_some()
    }

    pub(super) fn allows(&self, field: Field, value: &[u8]) -> bool {
        !self.guards(field) || self.id(field) == Some(value)
    }

    /// Another tenant's id in the path is as good as absent.
    pub fn check_path(&self, found: &Match<'_>) -> ApiResult<()> {
        found.each_claim(|field, value| {
            match !self.guards(field)
                || self.id(field).is_some_and(|id| value.is_some_and(|value| spells(value, id)))
            {
                true => Ok(()),
                false => Err(Code::NotFound.because(format!("No such {}.", field.name()))),
            }
        })
    }

    pub fn check_query(&self, query: &[u8]) -> ApiResult<()> {
        query::claims(query, self.names).try_for_each(|(name, id)| match id {
            Some(id) if self.allows(name.field, id.as_bytes()) => Ok(()),
            Some(_) => Err(mismatch(&name.text, "query")),
            None if !self.guards(name.field) => Ok(()),
            None => Err(Code::TenantMismatch.because(format!(
                "Only `[]` or an index such as `[0]` may follow `{}` in the query.",
                name.text
            ))),
        })
    }
}

pub(super) fn mismatch(name: &str, place: &str) -> ApiError {
    Code::TenantMismatch.because(format!("`{name}` in the {place} is not this key's."))
}

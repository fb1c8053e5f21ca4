//! Custom roles, and giving them to keys.

use serde::Deserialize;
use utoipa::ToSchema;

use super::fields::{self, Patch, not_null, patch};
use super::lifecycle::living;
use super::new_key::NewKey;
use super::views::{KeyView, RoleView};
use crate::admin::change::reply::Reply;
use crate::admin::change::transaction::Transaction;
use crate::admin::http::call::Call;
use crate::admin::http::page::{List, Listing, Page, Paging};
use crate::admin::refusals::{invalid, no_such, required};
use crate::error::{ApiResult, Code};
use crate::keys::{Changes, Described, EventType, Key, KeyType, Role, RoleId, Time};
use crate::store::{Scan, index, record};

/// `name` and `scopes` are required to create a role.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RoleFields {
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = String, min_length = 1, max_length = 100)]
    name: Patch<String>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Option<String>, max_length = 500)]
    description: Patch<String>,
    #[serde(default, deserialize_with = "patch")]
    #[schema(value_type = Vec<String>)]
    scopes: Patch<Vec<String>>,
}

impl RoleFields {
    fn apply(&self, call: &Call, mut role: Role) -> ApiResult<Role> {
        if let Some(name) = not_null("name", self.name.clone())? {
            role.name = fields::line("name", &name, 1..=100)?;
        }
        if let Some(scopes) = not_null("scopes", self.scopes.clone())? {
            role.scopes =
                fields::scopes(&scopes, KeyType::Secret, &call.admin.config().policy.catalog)?;
        }
        if let Some(description) = &self.description {
            if description.as_ref().is_some_and(|text| text.chars().count() > 500) {
                return Err(invalid("description", "expected at most 500 characters"));
            }
            role.description.clone_from(description);
        }
        Ok(role)
    }
}

impl Call {
    /// A role applies across modes and workspaces.
    fn may_edit_roles(&self) -> ApiResult<()> {
        self.expect_query(&[])?;
        match self.caller.reach.is_whole_tenant() {
            true => Ok(()),
            false => {
                Err(Code::InsufficientScope.because("Test and pinned keys cannot edit roles."))
            }
        }
    }

    async fn role(&self, id: &RoleId) -> ApiResult<Option<Role>> {
        let role: Option<Role> = self.admin.store.get(&record::role(id.as_str())).await?;
        Ok(role.filter(|role| role.tenant_id.is_none() || role.tenant_id == self.caller.tenant))
    }

    /// Fails unless the role exists, and makes the commit fail if it is deleted meanwhile.
    pub async fn hold_role(
        &self,
        transaction: &mut Transaction<'_>,
        field: &str,
        id: &RoleId,
    ) -> ApiResult<()> {
        let role = async || self.role(id).await?.ok_or_else(|| invalid(field, "no such role"));
        // Only a global role makes this race with other tenants.
        if role().await?.tenant_id.is_none() {
            transaction.guard_global_roles().await?;
            role().await?;
        }
        Ok(())
    }

    /// If a new key's `role` is no preset but a custom role's name or id, puts the role's scopes in
    /// its place.
    pub async fn take_custom_role(&self, new: &mut NewKey) -> ApiResult<Option<RoleId>> {
        let is_custom = |name: &&String| self.admin.config().policy.catalog.preset(name).is_none();
        let is_plain = new.scopes.is_none() && new.kind() == KeyType::Secret;
        let Some(name) = new.role.as_ref().filter(|_| is_plain).filter(is_custom) else {
            return Ok(None);
        };
        let names =
            [self.caller.tenant.as_ref(), None].map(|owner| record::role_name(owner, name.trim()));
        let named: Vec<Option<RoleId>> = self.admin.store.get_many(&names).await?;
        let Some(id) = named.into_iter().flatten().next().or(name.parse().ok()) else {
            return Ok(None);
        };
        let Some(role) = self.role(&id).await? else { return Ok(None) };
        (new.role, new.scopes) = (None, Some(role.scopes));
        Ok(Some(id))
    }

    async fn role_in_path(&self) -> ApiResult<Role> {
        self.role(&self.id("role")?).await?.ok_or_else(|| no_such("role"))
    }

    async fn own_role(&self) -> ApiResult<Role> {
        let role =
            Some(self.role_in_path().await?).filter(|role| role.tenant_id == self.caller.tenant);
        role.ok_or_else(|| {
            Code::InsufficientScope
                .because("Only the operator, naming no tenant, can change a global role.")
        })
    }
}

async fn claim_name(transaction: &Transaction<'_>, role: &Role) -> ApiResult<()> {
    match transaction
        .store
        .get::<RoleId>(&record::role_name(role.tenant_id.as_ref(), &role.name))
        .await?
    {
        Some(holder) if holder != role.id => {
            Err(Code::StateConflict.because("A role already has this `name`."))
        }
        _ => Ok(()),
    }
}

/// Create a role; a global one if the operator names no tenant
#[utoipa::path(post, path = "/v1/roles", tag = "Roles", request_body = RoleFields, responses((status = 201, body = RoleView, description = "The role")))]
pub async fn create_role(call: Call) -> ApiResult<Reply> {
    call.may_edit_roles()?;
    let given: RoleFields = call.json()?;
    let blank = Role {
        id: RoleId::generate(),
        tenant_id: call.caller.tenant.clone(),
        sequence: 0,
        name: required("name", given.name.clone().flatten())?,
        description: None,
        scopes: required("scopes", given.scopes.clone().flatten())?,
        created_at: Time::default(),
    };
    let role = &given.apply(&call, blank)?;
    call.write(&|transaction| {
        Box::pin(async move {
            let role = Role {
                sequence: transaction.sequence(),
                created_at: transaction.now,
                ..role.clone()
            };
            claim_name(transaction, &role).await?;
            transaction.commit.add_role(&role);
            transaction.audit(EventType::RoleCreated, Some(&role), Changes::default());
            Ok(Reply::created(RoleView::from(role)))
        })
    })
    .await
}

/// List the tenant's roles and the global ones, newest first
#[utoipa::path(get, path = "/v1/roles", tag = "Roles", params(Paging), responses((status = 200, body = List<RoleView>, description = "A page of roles")))]
pub async fn list_roles(call: Call) -> ApiResult<Listing> {
    call.expect_query(&["limit", "cursor"])?;
    let owners = call.caller.tenant.iter().map(Some).chain([None]);
    let page = Page::newest_first(&call, owners.map(index::roles).collect())?;
    page.fill::<Role, RoleView>(record::role).await
}

/// Read a role
#[utoipa::path(get, path = "/v1/roles/{id}", tag = "Roles", responses((status = 200, body = RoleView, description = "The role")))]
pub async fn get_role(call: Call) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    Ok(Reply::ok(RoleView::from(call.role_in_path().await?)))
}

/// Update a role, and so every key that has it
#[utoipa::path(patch, path = "/v1/roles/{id}", tag = "Roles", request_body = RoleFields, responses((status = 200, body = RoleView, description = "The role")))]
pub async fn update_role(call: Call) -> ApiResult<Reply> {
    call.may_edit_roles()?;
    let (call, given) = (&call, &call.changes::<RoleFields>()?);
    call.write(&|transaction| {
        Box::pin(async move {
            let old = call.own_role().await?;
            let role = given.apply(call, old.clone())?;
            transaction.wait_for_fleet();
            if role != old {
                claim_name(transaction, &role).await?;
                transaction.commit.remove_role(&old);
                transaction.commit.add_role(&role);
                transaction.audit(EventType::RoleUpdated, Some(&role), old.changes_to(&role));
            }
            Ok(Reply::ok(RoleView::from(role)))
        })
    })
    .await
}

/// Delete a role that no working key has
#[utoipa::path(delete, path = "/v1/roles/{id}", tag = "Roles", responses((status = 200, body = RoleView, description = "The deleted role")))]
pub async fn delete_role(call: Call) -> ApiResult<Reply> {
    call.may_edit_roles()?;
    let call = &call;
    call.admin.settle_due_keys(call.caller.tenant.as_ref()).await?;
    call.write(&|transaction| {
        Box::pin(async move {
            let role = call.own_role().await?;
            if !transaction.store.scan(&Scan::top(index::holders(&role.id), 1)).await?.is_empty() {
                return Err(Code::StateConflict
                    .because("This role is assigned to a key. Take it off first."));
            }
            transaction.commit.remove_role(&role);
            transaction.audit(EventType::RoleDeleted, Some(&role), Changes::default());
            Ok(Reply::ok(RoleView::from(role)))
        })
    })
    .await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Assignment {
    role_id: RoleId,
}

/// Give a key a role, whose scopes then apply instead of its own
#[utoipa::path(put, path = "/v1/keys/{id}/role", tag = "Roles", request_body = Assignment, responses((status = 200, body = KeyView, description = "The key")))]
pub async fn assign_role(call: Call) -> ApiResult<Reply> {
    set_role(&call, Some(&call.json::<Assignment>()?.role_id)).await
}

/// Take a key's role away, which restores its own scopes
#[utoipa::path(delete, path = "/v1/keys/{id}/role", tag = "Roles", responses((status = 200, body = KeyView, description = "The key")))]
pub async fn unassign_role(call: Call) -> ApiResult<Reply> {
    set_role(&call, None).await
}

async fn set_role(call: &Call, id: Option<&RoleId>) -> ApiResult<Reply> {
    call.expect_query(&[])?;
    call.write(&|transaction| {
        Box::pin(async move {
            let old = call.key_for_change(transaction).await?;
            let key = Key { role_id: id.cloned(), ..living(&old)?.clone() };
            if let Some(id) = id {
                if key.kind != KeyType::Secret {
                    return Err(invalid(
                        "role_id",
                        format!("a {} key takes explicit scopes only", key.kind.name()),
                    ));
                }
                call.hold_role(transaction, "role_id", id).await?;
            }
            call.save(transaction, &old, Some(&key), EventType::KeyUpdated).await?;
            Ok(Reply::ok(call.view(key).await))
        })
    })
    .await
}

//! What each column means, under the names that it commonly has.

use crate::text::quote;

pub(super) const TARGETS: &str = "name, secret, sha256, tenant_id, role, scopes, enabled, \
    disabled, revoked, revoked_at, status, expires_at, ip_allowlist, rate_limit, resources, mode, \
    type, workspace_id, retrievable, hint, created_at, last_used_at, metadata or metadata.NAME";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Column {
    /// A field of the API's row.
    Field(&'static str),
    Tenant,
    /// True means that the key works.
    Enabled,
    /// True, or the time since when, sets this field of the API's row.
    Stopped(&'static str),
    Expired,
    Status,
    Environment,
    /// `metadata.NAME`.
    Pair,
    /// Kept in the metadata under this name.
    Kept(&'static str),
    /// Says nothing about access.
    Remark,
}

impl Column {
    pub fn is_credential(self) -> bool {
        matches!(self, Self::Field("secret" | "sha256"))
    }

    pub fn is_time(self) -> bool {
        matches!(self, Self::Field(field) if field.ends_with("_at"))
    }
}

/// A name without its case and punctuation, so that `Expires At` is `expires_at`.
pub(super) fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A name from the file, for a message. Some files are keyed by their secrets.
pub(super) fn shown(name: &str) -> String {
    let digits = name.chars().filter(char::is_ascii_digit).count();
    match quote(name).starts_with('`') && digits < 5 {
        true => format!("{name:?}"),
        false => "(a name that may be a secret)".to_owned(),
    }
}

pub(super) fn pair_name(column: &str) -> Option<&str> {
    column.split_once('.').filter(|(group, _)| plain(group) == "metadata").map(|(_, name)| name)
}

pub(super) fn meaning(column: &str) -> Option<Column> {
    use Column::*;
    if pair_name(column).is_some() {
        return Some(Pair);
    }
    Some(match &*plain(column) {
        "name" | "keyname" | "apikeyname" | "label" | "displayname" => Field("name"),
        "secret" | "key" | "apikey" | "token" | "apitoken" | "secretkey" | "keyvalue" | "value"
        | "plaintext" => Field("secret"),
        "sha256" | "hash" | "keyhash" | "hashedkey" | "tokenhash" | "secrethash" | "digest" => {
            Field("sha256")
        }
        "role" => Field("role"),
        "scopes" | "scope" | "permissions" => Field("scopes"),
        "mode" => Field("mode"),
        "type" => Field("type"),
        "workspaceid" => Field("workspace_id"),
        "expiresat" | "expires" | "expiry" | "expiration" | "expireat" | "expireson"
        | "expirydate" | "expirationdate" | "expirationtime" | "expiretime" | "expiredat"
        | "validuntil" | "validto" | "notafter" => Field("expires_at"),
        "ipallowlist" | "ipwhitelist" | "allowedips" | "allowedip" | "allowedipaddresses"
        | "allowedaddresses" | "allowedcidrs" | "allowlist" | "whitelist" | "ips"
        | "ipaddresses" | "ipranges" | "cidrs" | "cidr" => Field("ip_allowlist"),
        "ratelimit" => Field("rate_limit"),
        "resources" => Field("resources"),
        "metadata" | "meta" => Field("metadata"),
        "retrievable" => Field("retrievable"),
        "hint" => Field("hint"),
        "createdat" | "created" | "createddate" | "createdon" | "creationdate" | "datecreated"
        | "issuedat" => Field("created_at"),
        "lastusedat" | "lastused" | "lastuseddate" | "lastusedon" | "lastseen" | "lastseenat" => {
            Field("last_used_at")
        }
        "revokedat" | "revokedon" | "deletedat" | "deletedon" => Field("revoked_at"),
        "tenantid" | "tenant" => Tenant,
        "enabled" | "isenabled" | "active" | "isactive" | "valid" | "isvalid" => Enabled,
        "disabled" | "isdisabled" | "disabledat" | "suspended" | "issuspended" | "suspendedat"
        | "inactive" | "isinactive" | "deactivated" | "deactivatedat" | "blocked" | "isblocked"
        | "paused" | "locked" | "banned" | "isbanned" => Stopped("suspended"),
        "revoked" | "isrevoked" | "deleted" | "isdeleted" => Stopped("revoked"),
        "expired" | "isexpired" => Expired,
        "status" | "state" => Status,
        "environment" | "env" => Environment,
        "id" | "keyid" => Kept("old_id"),
        "tags" => Kept("tags"),
        "note" | "notes" | "comment" | "comments" | "remarks" | "description" | "updatedat"
        | "updated" | "modifiedat" | "createdby" => Remark,
        _ => return None,
    })
}

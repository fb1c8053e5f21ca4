//! Whether a key may make a request, decided afresh each time.

use std::net::IpAddr;

use crate::error::{ApiResult, Code};
use crate::keys::{Death, Principal, Scope, Time};

/// What a key must have: all the scopes of any one set. An empty set lets any working key in.
#[derive(Clone, Debug, PartialEq)]
pub struct Needs(Vec<Vec<Scope>>);

impl Needs {
    pub fn new(mut sets: Vec<Vec<Scope>>) -> Self {
        // In one order, so that routes which need the same compare equal.
        sets.iter_mut().for_each(|set| set.sort_by(|one, other| one.name.cmp(&other.name)));
        sets.sort_by_key(|set| set.iter().map(|scope| scope.name.clone()).collect::<Vec<_>>());
        Self(sets)
    }

    /// `a or b and c`, with `quote` around each name.
    pub fn describe(&self, quote: &str) -> String {
        let set = |set: &Vec<Scope>| {
            let names: Vec<_> =
                set.iter().map(|scope| format!("{quote}{}{quote}", scope.name)).collect();
            match names.len() {
                0 => "any working key".to_owned(),
                1 => names.concat(),
                _ if self.0.len() == 1 => names.join(" and "),
                _ => format!("({})", names.join(" and ")),
            }
        };
        self.0.iter().map(set).collect::<Vec<_>>().join(" or ")
    }
}

pub fn check_alive(principal: &Principal, now: Time) -> ApiResult<()> {
    match principal.death(now) {
        None => Ok(()),
        Some(Death::Revoked) => Err(Code::KeyRevoked.because("This API key has been revoked.")),
        Some(Death::Expired) => Err(Code::KeyExpired.because("This API key has expired.")),
        Some(Death::Suspended) => Err(Code::KeySuspended.because("This API key is suspended.")),
        Some(Death::TenantSuspended) => {
            Err(Code::KeySuspended.because("This API key's tenant is suspended."))
        }
    }
}

/// Whether the key may be used from this address.
pub fn admit(principal: &Principal, client: IpAddr) -> ApiResult<()> {
    if principal.allows_address(client) {
        return Ok(());
    }
    Err(Code::IpNotAllowed.because(format!("{client} is not in this key's ip_allowlist.")))
}

/// Whether the key may use a route. `resource` is asked for only if the key is confined.
pub fn authorize(
    principal: &Principal,
    client: IpAddr,
    needs: &Needs,
    resource: impl Fn() -> Option<String>,
) -> ApiResult<()> {
    admit(principal, client)?;
    let mut confined = None;
    let is_confined = |scope: &&Scope| {
        let ids = principal.resources(&scope.name);
        ids.is_some_and(|ids| !resource().is_some_and(|id| ids.contains(&id)))
    };
    for set in needs.0.iter().filter(|set| set.iter().all(|scope| principal.grant.has(scope))) {
        match set.iter().find(is_confined) {
            Some(scope) => confined = Some(&scope.name),
            None => return Ok(()),
        }
    }
    if let Some(scope) = confined {
        let message = format!("This key's `{scope}` scope is confined to other resources.");
        return Err(Code::ResourceNotAllowed.because(message));
    }
    let plural = if needs.0.iter().any(|set| set.len() > 1) { "s" } else { "" };
    let message = format!("This route needs the {} scope{plural}.", needs.describe("`"));
    Err(Code::InsufficientScope.because(message))
}

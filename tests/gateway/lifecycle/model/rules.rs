//! What the manual says that each call does, with no gateway in sight.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::lifecycle::support::HOUR;

pub const TENANTS: usize = 2;

#[derive(Clone, Debug)]
pub struct Record {
    pub tenant: usize,
    pub name: String,
    pub mode: &'static str,
    pub workspace: Option<&'static str>,
    /// As in the API, or `purged`.
    pub status: &'static str,
    pub is_admin: bool,
    pub has_role: bool,
    pub expires_at: Option<i64>,
    valid_until: Option<i64>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Create {
        name: String,
        admin: bool,
        mode: Option<&'static str>,
        workspace: Option<&'static str>,
    },
    List,
    Dormant,
    Events,
    EditRole,
    Get,
    Usage,
    Validate,
    Reveal,
    Rename(String),
    Rescope,
    SetExpiry(Option<i64>),
    Assign,
    Unassign,
    Rotate {
        grace: i64,
    },
    Suspend,
    Resume,
    Expire,
    Revoke,
    Purge,
}

/// Keys are named by their place in [`Model::keys`].
#[derive(Debug)]
pub struct Step {
    pub caller: usize,
    pub target: usize,
    pub action: Action,
}

/// The status and error code.
pub type Refusal = (u16, &'static str);

const CONFLICT: Refusal = (409, "state_conflict");

pub struct Model {
    pub keys: Vec<Record>,
    pub now: i64,
    random: StdRng,
}

impl Record {
    pub fn works(&self) -> bool {
        matches!(self.status, "active" | "rotating")
    }

    fn is_alive(&self) -> bool {
        self.works() || self.status == "suspended"
    }

    fn holds_name(&self) -> bool {
        self.is_alive() && self.valid_until.is_none()
    }

    pub fn manages(&self) -> bool {
        self.works() && self.is_admin && !self.has_role
    }

    pub fn reaches(&self, other: &Self) -> bool {
        self.tenant == other.tenant
            && (self.mode == "live" || other.mode == "test")
            && (self.workspace.is_none() || self.workspace == other.workspace)
    }

    fn is_unconfined(&self) -> bool {
        self.mode == "live" && self.workspace.is_none()
    }

    /// Whether its tenant can count on it to manage the rest.
    pub fn is_owner(&self) -> bool {
        self.manages() && self.is_unconfined() && self.status == "active"
    }

    pub fn death(&self) -> &'static str {
        match self.status {
            "revoked" => "key_revoked",
            "expired" => "key_expired",
            "suspended" => "key_suspended",
            _ => "key_invalid",
        }
    }

    fn settle(&mut self, now: i64) {
        let ends = [(self.valid_until, "revoked"), (self.expires_at, "expired")];
        let first = ends.into_iter().filter(|(time, _)| time.is_some_and(|time| time <= now));
        if let Some((_, status)) = first.min_by_key(|(time, _)| *time).filter(|_| self.is_alive()) {
            self.status = status;
        }
    }
}

impl Model {
    pub fn new(seed: u64, now: i64) -> Self {
        let first = |tenant| Record {
            tenant,
            name: "Initial admin key".into(),
            mode: "live",
            workspace: None,
            status: "active",
            is_admin: true,
            has_role: false,
            expires_at: None,
            valid_until: None,
        };
        Self { keys: (0..TENANTS).map(first).collect(), now, random: StdRng::seed_from_u64(seed) }
    }

    pub fn pass(&mut self, seconds: i64) {
        self.now += seconds;
        self.keys.iter_mut().for_each(|key| key.settle(self.now));
    }

    /// Mostly calls that could succeed, since refusals alone would lead nowhere.
    pub fn next_step(&mut self) -> Step {
        let (keys, random) = (&self.keys, &mut self.random);
        let mut pick = |odds, is_likely: &dyn Fn(&Record) -> bool| {
            let is_free = !random.random_bool(odds);
            let places: Vec<_> =
                (0..keys.len()).filter(|at| is_free || is_likely(&keys[*at])).collect();
            places.choose(random).copied().unwrap_or(0)
        };
        let caller = pick(0.9, &Record::manages);
        let target = pick(0.6, &|key| keys[caller].reaches(key) && key.is_alive());
        let name = format!("name {}", random.random_range(0..25));
        let hours = random.random_range(0..3) * HOUR;
        let action = match random.random_range(0..29) {
            0 => Action::List,
            1 => Action::Dormant,
            2 => Action::Events,
            3 => Action::EditRole,
            4 => Action::Get,
            5 => Action::Usage,
            6 => Action::Validate,
            7 => Action::Reveal,
            8 => Action::Rename(name),
            9 => Action::Rescope,
            10 | 11 => Action::SetExpiry((hours > 0).then_some(self.now + hours)),
            12 => Action::Assign,
            13 => Action::Unassign,
            14 | 15 => Action::Rotate { grace: hours },
            16 => Action::Expire,
            17 => Action::Revoke,
            18 => Action::Purge,
            19 | 20 => Action::Suspend,
            21 | 22 => Action::Resume,
            _ => Action::Create {
                name,
                admin: random.random_bool(0.7),
                mode: *[None, None, Some("live"), Some("test")].choose(random).unwrap(),
                workspace: *[None, None, Some("ws_1"), Some("ws_2")].choose(random).unwrap(),
            },
        };
        Step { caller, target, action }
    }

    /// A change is tried on a copy, and kept if names are still unique and no tenant is locked out.
    pub fn apply(&mut self, step: &Step) -> Result<(), Refusal> {
        let mut keys = self.keys.clone();
        change(&mut keys, step, self.now)?;
        keys.iter_mut().for_each(|key| key.settle(self.now));
        for tenant in 0..TENANTS {
            let active = || keys.iter().filter(|key| key.tenant == tenant && key.holds_name());
            let has_twin =
                |key: &Record| active().filter(|other| other.name == key.name).count() > 1;
            let end = |key: &Record| key.expires_at.unwrap_or(i64::MAX);
            let old = &self.keys[step.target];
            let stands_in = |(at, key): (usize, &Record)| {
                key.tenant == tenant
                    && key.is_owner()
                    && (at != step.target || end(key) >= end(old))
            };
            let is_locked_out =
                old.tenant == tenant && old.is_owner() && !keys.iter().enumerate().any(stands_in);
            if active().any(has_twin) || is_locked_out {
                return Err(CONFLICT);
            }
        }
        self.keys = keys;
        Ok(())
    }
}

fn change(keys: &mut Vec<Record>, step: &Step, now: i64) -> Result<(), Refusal> {
    let caller = keys[step.caller].clone();
    if !caller.works() {
        return Err((401, caller.death()));
    }
    if !caller.manages() || (matches!(step.action, Action::EditRole) && !caller.is_unconfined()) {
        return Err((403, "insufficient_scope"));
    }
    let key = &mut keys[step.target];
    match step.action.clone() {
        Action::Create { name, admin, mode, workspace } => {
            let (mode, workspace) = (mode.unwrap_or(caller.mode), workspace.or(caller.workspace));
            let (status, expires_at, valid_until) = ("active", None, None);
            let made = Record {
                name,
                mode,
                workspace,
                status,
                is_admin: admin,
                expires_at,
                valid_until,
                ..caller
            };
            if (caller.mode, mode) == ("test", "live") {
                return Err((403, "insufficient_scope"));
            }
            if !caller.reaches(&made) {
                return Err((403, "tenant_mismatch"));
            }
            keys.push(made);
        }
        Action::List | Action::Dormant | Action::Events | Action::EditRole | Action::Validate => {}
        _ if !caller.reaches(key) || key.status == "purged" => return Err((404, "not_found")),
        Action::Get | Action::Usage => {}
        Action::Revoke => key.status = "revoked",
        Action::Purge => key.status = "purged",
        Action::Expire if key.status == "expired" => {}
        _ if !key.is_alive() => return Err(CONFLICT),
        Action::Suspend => key.status = "suspended",
        Action::Resume if key.valid_until.is_some() => key.status = "rotating",
        Action::Resume => key.status = "active",
        // None of these keys is retrievable.
        Action::Reveal => return Err(CONFLICT),
        Action::Expire => (key.status, key.expires_at) = ("expired", Some(now)),
        Action::Rename(name) => key.name = name,
        Action::Rescope if key.has_role => return Err(CONFLICT),
        Action::Rescope => key.is_admin = false,
        Action::SetExpiry(time) => key.expires_at = time,
        Action::Assign => key.has_role = true,
        Action::Unassign => key.has_role = false,
        Action::Rotate { .. } if key.status != "active" => return Err(CONFLICT),
        Action::Rotate { grace } => {
            let successor = key.clone();
            (key.status, key.valid_until) = ("rotating", Some(now + grace));
            keys.push(successor);
        }
    }
    Ok(())
}

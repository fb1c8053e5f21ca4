//! Seeded random admin calls, by keys of different tenants, modes and workspaces. Both stores must
//! answer as the model does, and as each other, and hold what the model holds after every call.

mod rules;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use self::rules::{Action, Model, Record, Step, TENANTS};
use super::support::{DAY, HOUR, Scene, each, rfc3339};
use crate::harness::{Call, Key, StoreKind};

const SEEDS: u64 = 8;
const STEPS: usize = 120;

#[tokio::test]
async fn random_admin_calls_stay_within_reach_lock_no_one_out_and_agree_on_both_stores() {
    let scenes = [Scene::start(StoreKind::Embedded).await, Scene::start(StoreKind::Redis).await];
    let mut outcomes = BTreeSet::new();
    for seed in 0..SEEDS {
        let mut model = Model::new(seed, scenes[0].clock.now());
        let (mut embedded, mut redis) = tokio::join!(Run::on(&scenes[0]), Run::on(&scenes[1]));
        for number in 0..STEPS {
            if number % 15 == 14 {
                pass(&mut model, &scenes, if number == 74 { 2 * DAY } else { HOUR });
            }
            let step = model.next_step();
            let outcome = model.apply(&step);
            let context = format!("seed {seed}, step {number}: {step:?}");

            let (first, second) = tokio::join!(
                embedded.follow(&model, &step, outcome.err(), &context),
                redis.follow(&model, &step, outcome.err(), &context),
            );

            assert_eq!(first, second, "the stores differ at {context}");
            outcomes.insert(outcome.err());
        }

        pass(&mut model, &scenes, 400 * DAY);
        for run in [embedded, redis] {
            run.assert_each_tenant_can_make_keys(&model).await;
        }
    }
    assert_eq!(outcomes.len(), 9, "success and every kind of refusal: {outcomes:?}");
}

fn pass(model: &mut Model, scenes: &[Scene], seconds: i64) {
    model.pass(seconds);
    scenes.iter().for_each(|scene| scene.clock.advance(seconds));
}

/// One store's counterparts of the model's tenants and keys.
struct Run<'a> {
    scene: &'a Scene,
    tenants: Vec<String>,
    roles: Vec<String>,
    keys: Vec<Key>,
}

impl<'a> Run<'a> {
    async fn on(scene: &'a Scene) -> Self {
        let mut run = Self { scene, tenants: Vec::new(), roles: Vec::new(), keys: Vec::new() };
        for _ in 0..TENANTS {
            let tenant = scene.tenant().await;
            let role = scene.admin(&tenant.admin, "POST", "/v1/roles");
            let role = role.json(json!({"name": "Role", "scopes": ["events:read"]})).await;
            run.roles.push(role.expect(201)["id"].as_str().unwrap().to_owned());
            run.tenants.push(tenant.id);
            run.keys.push(tenant.admin);
        }
        run
    }

    fn call(&self, model: &Model, step: &Step) -> Call {
        let role = &self.roles[model.keys[step.caller].tenant];
        let at = |method, path: &str| self.scene.admin(&self.keys[step.caller], method, path);
        let target = &self.keys[step.target];
        let on = |method, suffix| at(method, &format!("{}{suffix}", target.path()));
        match &step.action {
            Action::Create { name, admin, mode, workspace } => at("POST", "/v1/keys").json(json!({
                "name": name, "role": if *admin { "admin" } else { "ingest" },
                "mode": mode, "workspace_id": workspace,
            })),
            Action::List => at("GET", "/v1/keys?limit=100"),
            Action::Dormant => at("GET", "/v1/keys/dormant?days=1&limit=100"),
            Action::Events => at("GET", "/v1/keys/events?limit=100"),
            Action::EditRole => {
                at("PATCH", &format!("/v1/roles/{role}")).json(json!({"scopes": ["plans:read"]}))
            }
            Action::Get => on("GET", ""),
            Action::Usage => on("GET", "/usage"),
            Action::Validate => at("POST", "/v1/keys/validate").json(json!({"key": target.secret})),
            Action::Reveal => on("POST", "/reveal"),
            Action::Rename(name) => on("PATCH", "").json(json!({"name": name})),
            Action::Rescope => on("PATCH", "").json(json!({"scopes": ["search:read"]})),
            Action::SetExpiry(time) => {
                on("PATCH", "").json(json!({"expires_at": time.map(rfc3339)}))
            }
            Action::Assign => on("PUT", "/role").json(json!({"role_id": role})),
            Action::Unassign => on("DELETE", "/role"),
            Action::Rotate { grace } => {
                on("POST", "/rotate").json(json!({"grace_period": format!("{grace}s")}))
            }
            Action::Suspend => on("POST", "/suspend"),
            Action::Resume => on("POST", "/resume"),
            Action::Expire => on("POST", "/expire"),
            Action::Revoke => on("DELETE", ""),
            Action::Purge => on("DELETE", "?purge=true"),
        }
    }

    /// Makes the call and checks it. Gives the answer and all that is stored, for comparison.
    async fn follow(
        &mut self,
        model: &Model,
        step: &Step,
        refusal: Option<rules::Refusal>,
        context: &str,
    ) -> Value {
        let mut reply = self.call(model, step).await;
        let code = reply.json["error"]["code"].as_str();
        assert_eq!(code.map(|code| (reply.status, code)), refusal, "{context}: {}", reply.text);
        if reply.status == 201 {
            self.keys.push(Key::of(reply.json.clone()));
        }
        if refusal.is_none() {
            self.check_what_was_read(model, step, &mut reply.json, context);
        }

        if let (None, Action::Suspend | Action::Resume) = (refusal, &step.action) {
            let reply = self.scene.admin(&self.keys[step.target], "GET", "/v1/keys/self").await;
            let is_suspended = reply.json["error"]["code"] == "key_suspended";
            assert_eq!(is_suspended, matches!(step.action, Action::Suspend), "{context}");
        }

        let mut everything = json!({"reply": reply.json});
        for (number, tenant) in self.tenants.iter().enumerate() {
            let list = self.scene.operator("GET", "/v1/keys?limit=100");
            let list = list.header("x-keygate-tenant-id", tenant).await.expect(200);
            let stored: Vec<_> = list["data"].as_array().unwrap().iter().map(summary).collect();
            let modelled = self.listed(model, |key| key.tenant == number);
            assert_eq!(stored, modelled.map(modelled_summary).collect::<Vec<_>>(), "{context}");
            everything[number.to_string()] = list;
        }
        self.anonymous(everything)
    }

    /// Also drops from `answer` what depends on when background work ran.
    fn check_what_was_read(&self, model: &Model, step: &Step, answer: &mut Value, context: &str) {
        let (caller, target) = (&model.keys[step.caller], &model.keys[step.target]);
        // An event within reach names its actor, whoever that was.
        let text = answer.to_string().replace(r#""actor":"key_"#, "");
        for (record, key) in model.keys.iter().zip(&self.keys) {
            assert!(caller.reaches(record) || !text.contains(&key.id), "{context}: {text}");
        }
        match step.action {
            Action::List => {
                let within = self.listed(model, |key| caller.reaches(key));
                let ids: Vec<_> = within.map(|(_, key)| key.id.clone()).collect();
                assert_eq!(each(answer, "id"), ids, "{context}");
            }
            Action::Validate => {
                let expected = match caller.reaches(target) {
                    true => (!target.works()).then(|| target.death()),
                    false => Some("key_invalid"),
                };
                assert_eq!(answer["code"].as_str(), expected, "{context}");
            }
            Action::Events => {
                answer["data"].as_array_mut().unwrap().retain(|event| event["actor"] != "system");
            }
            Action::Dormant => *answer = Value::Null,
            _ => {}
        }
    }

    /// Newest first.
    fn listed<'m>(
        &'m self,
        model: &'m Model,
        keep: impl Fn(&Record) -> bool,
    ) -> impl Iterator<Item = (&'m Record, &'m Key)> {
        let pairs = model.keys.iter().zip(&self.keys).rev();
        pairs.filter(move |(record, _)| record.status != "purged" && keep(record))
    }

    /// With each id replaced by its place, and without what is random or written in batches.
    fn anonymous(&self, value: Value) -> Value {
        match value {
            Value::String(text) if text.starts_with("evt_") => Value::Null,
            Value::String(text) => {
                let mut ids = self
                    .tenants
                    .iter()
                    .chain(&self.roles)
                    .chain(self.keys.iter().map(|key| &key.id));
                ids.position(|id| *id == text).map_or_else(|| text.into(), Value::from)
            }
            Value::Array(items) => items.into_iter().map(|item| self.anonymous(item)).collect(),
            Value::Object(fields) => fields
                .into_iter()
                .filter(|(name, _)| {
                    !["secret", "hint", "request_id", "message", "last_used_at", "doc_url"]
                        .contains(&&**name)
                })
                .map(|(name, field)| (name, self.anonymous(field)))
                .collect(),
            other => other,
        }
    }

    async fn assert_each_tenant_can_make_keys(&self, model: &Model) {
        for tenant in 0..TENANTS {
            let mut owners = self.listed(model, |key| key.tenant == tenant && key.is_owner());
            self.scene.create_key(owners.next().unwrap().1, json!({"role": "admin"})).await;
        }
    }
}

fn summary(key: &Value) -> Value {
    let is_admin = key["scopes"].as_array().unwrap().contains(&json!("keys:write"));
    let plain =
        ["id", "name", "mode", "workspace_id", "status", "expires_at"].map(|name| &key[name]);
    json!([plain, is_admin, key["role_id"].is_string()])
}

fn modelled_summary((record, key): (&Record, &Key)) -> Value {
    let Record { name, mode, workspace, status, is_admin, has_role, expires_at, .. } = record;
    json!([[key.id, name, mode, workspace, status, expires_at.map(rfc3339)], is_admin, has_role])
}

//! Every admin route and every background job, once, to show that a deployment can carry them.

use std::cell::RefCell;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::harness::{Gateway, Key, Setup, Upstream, until};

/// In Cluster these hash to each third of the slots.
const TENANTS: [&str; 3] = ["t_acme", "t_stark", "t_wayne"];

/// Turns on the optional features. Webhooks go to the gateway's own upstream.
pub async fn with_every_feature(setup: Setup) -> Setup {
    let upstream = Upstream::start().await;
    let config = format!(
        r#"
        [usage]
        flush_interval = "200ms"
        [rate_limits]
        default = 100000
        [[webhooks]]
        url = "{}/hook"
        secret = "whsec_c2VjcmV0IGZvciB0aGUgdG91cidzIHdlYmhvb2tz"
        events = ["api_key.expired", "api_key.used"]
        "#,
        upstream.url()
    );
    let sealing_key = "a2V5Z2F0ZSB0ZXN0cyBzZWFsIHdpdGggdGhpcyBrZXk=";
    setup.upstream(upstream).config(&config).env("KEYGATE_SEALING_KEY", sealing_key)
}

/// For a gateway that was set up by [`with_every_feature`].
pub async fn assert_every_feature_works(gateway: &Gateway) {
    let errors = gateway.metric("keygate_store_errors_total").await;
    let tours = TENANTS.map(|tenant| Tour { gateway, tenant, visited: RefCell::default() });
    join_all(tours.iter().map(Tour::run)).await;

    tours[0].assert_no_route_was_missed().await;
    assert_eq!(gateway.metric("keygate_store_errors_total").await, errors);
}

struct Tour<'a> {
    gateway: &'a Gateway,
    tenant: &'a str,
    visited: RefCell<Vec<(String, String)>>,
}

impl Tour<'_> {
    async fn run(&self) {
        let tenant = format!("/operator/tenants/{}", self.tenant);
        self.send("POST", "/operator/tenants", json!({"name": "Acme", "id": self.tenant})).await;
        self.send("PATCH", &tenant, json!({"reseller_id": "r_1"})).await;
        self.keys().await;
        self.roles().await;
        self.background_jobs().await;
        for list in [
            "",
            "/events",
            "/dormant?days=1",
            "/self",
            "/expiring",
            "/usage",
            "?q=busy",
            "/events?from=2020-01-01",
        ] {
            self.call("GET", &format!("/v1/keys{list}")).await;
        }
        for list in ["keys", "keys?hint=abcd", "usage", "usage/tenants"] {
            self.call("GET", &format!("/operator/{list}")).await;
        }
        self.call("POST", &format!("{tenant}/suspend")).await;
        self.call("POST", &format!("{tenant}/resume")).await;
        self.call("GET", &format!("{tenant}/quotas")).await;
        self.call("POST", &format!("{tenant}/totp")).await;
        self.call("DELETE", &format!("{tenant}/totp")).await;
        self.call("GET", "/operator/tenants").await;
        self.call("GET", "/operator/backup").await;
        self.call("GET", &tenant).await;
        self.call("DELETE", &tenant).await;
    }

    async fn keys(&self) {
        let key =
            self.key(json!({"name": "agent", "retrievable": true, "workspace_id": "w_1"})).await;
        let path = key.path();
        self.call("GET", &path).await;
        self.send("PATCH", &path, json!({"metadata": {"team": "blue"}})).await;
        self.call("POST", &format!("{path}/reveal")).await;
        self.send("POST", "/v1/keys/validate", json!({"key": key.secret})).await;
        self.send("POST", "/operator/keys/find", json!({"key": key.secret})).await;
        self.call("POST", &format!("{path}/suspend")).await;
        self.call("POST", &format!("{path}/resume")).await;
        let next =
            self.send("POST", &format!("{path}/rotate"), json!({"grace_period": "1h"})).await;
        self.call("POST", &format!("{}/expire", Key::of(next).path())).await;
        self.call("DELETE", &path).await;
        self.call("DELETE", &format!("{path}?purge=true")).await;

        let row = json!({"name": "old", "role": "ingest", "secret": format!("old-key-of-{}", self.tenant)});
        let imported = self.send("POST", "/v1/keys/import", json!({"keys": [row]})).await;
        assert_eq!(imported["data"][0]["status"], "created");
    }

    async fn roles(&self) {
        let role = json!({"name": "searcher", "scopes": ["search:read"]});
        let id = self.send("POST", "/v1/roles", role).await["id"].clone();
        let path = format!("/v1/roles/{}", id.as_str().unwrap());
        let assignment = format!("{}/role", self.key(json!({"name": "holder"})).await.path());
        self.send("PUT", &assignment, json!({"role_id": id})).await;
        self.send("PATCH", &path, json!({"scopes": ["events:read"]})).await;
        self.call("GET", "/v1/roles").await;
        self.call("GET", &path).await;
        self.call("DELETE", &assignment).await;
        self.call("DELETE", &path).await;
    }

    /// Limits, usage, the sweep and webhooks.
    async fn background_jobs(&self) {
        let limit = json!({"max": 2, "window": "31 days"});
        let key = self.key(json!({"name": "busy", "rate_limit": limit})).await;
        for status in [200, 200, 429] {
            self.gateway.read_events(&key).await.expect(status);
        }
        let usage = format!("{}/usage?period=hourly", key.path());
        until("usage", async || self.call("GET", &usage).await["totals"]["requests"] == 3).await;
        assert!(self.call("GET", &key.path()).await["last_used_at"].is_string());

        let soon = jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + 3).unwrap();
        self.send("PATCH", &key.path(), json!({"expires_at": soon})).await;
        for event in ["api_key.used", "api_key.expired"] {
            let tells = |body: &str| body.contains(event) && body.contains(&key.id);
            let seen = || self.gateway.upstream().seen().into_iter();
            until(event, async || seen().any(|hook| tells(&String::from_utf8_lossy(&hook.body))))
                .await;
        }
    }

    async fn assert_no_route_was_missed(&self) {
        let document = self.gateway.call("admin", "GET", "/openapi.json").await.expect(200);
        for (template, operations) in document["paths"].as_object().unwrap() {
            let fits = |path: &str| {
                let mut pairs = template.split('/').zip(path.split('/'));
                template.split('/').count() == path.split('/').count()
                    && pairs.all(|(wanted, got)| wanted == got || wanted.starts_with('{'))
            };
            for method in operations.as_object().unwrap().keys().filter(|key| *key != "parameters")
            {
                let visited = self.visited.borrow();
                let was_visited = visited
                    .iter()
                    .any(|(verb, path)| verb.eq_ignore_ascii_case(method) && fits(path));
                assert!(was_visited, "the tour leaves out {method} {template}");
            }
        }
    }

    async fn key(&self, mut fields: Value) -> Key {
        fields["role"] = "read_only".into();
        Key::of(self.send("POST", "/v1/keys", fields).await)
    }

    async fn call(&self, method: &str, target: &str) -> Value {
        self.send(method, target, Value::Null).await
    }

    async fn send(&self, method: &str, target: &str, body: Value) -> Value {
        let path = target.split('?').next().unwrap();
        self.visited.borrow_mut().push((method.to_owned(), path.to_owned()));
        let mut call = self.gateway.operator(method, target);
        if path.starts_with("/v1") {
            let unique = format!("{}-{}", self.tenant, self.visited.borrow().len());
            call =
                call.header("x-keygate-tenant-id", self.tenant).header("idempotency-key", &unique);
        }
        let reply = if body.is_null() { call.await } else { call.json(body).await };
        assert!(reply.status < 300, "{method} {target}: {}", reply.text);
        reply.json
    }
}

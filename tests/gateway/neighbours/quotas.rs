//! How much a tenant may store and write, and what no quota refuses.

use serde_json::{Value, json};

use super::street::large_metadata;
use crate::basics::shell::{bash, manual_blocks};
use crate::harness::{Call, Key, OPERATOR_TOKEN, Redis, Reply, StoreKind, on_both_stores};
use crate::lifecycle::support::{Scene, each};

on_both_stores!(
    full_tenant_is_refused_alone_and_can_still_take_access_away,
    idempotent_results_stop_counting_when_they_expire,
    admin_writes_have_a_rate_that_spares_revokes_and_the_operator,
    operator_sets_and_clears_a_tenants_own_quotas,
    deleted_tenant_keeps_only_bare_keys_and_its_audit_log_until_it_is_purged,
);

impl Scene {
    fn own(&self, method: &str, suffix: &str) -> Call {
        self.operator(method, &format!("/operator/tenants/{}{suffix}", self.acme.id))
    }

    async fn set_quotas(&self, quotas: Value) -> Value {
        self.own("PATCH", "").json(json!({"quotas": quotas})).await.expect(200)
    }

    async fn stored(&self) -> u64 {
        self.own("GET", "/quotas").await.expect(200)["stored_bytes_used"].as_u64().unwrap()
    }

    async fn large_key(&self) -> Key {
        self.reader(json!({"metadata": large_metadata()})).await
    }

    /// Edits nothing, under a new `Idempotency-Key` each time, until it is refused.
    async fn fill(&self, key: &Key) -> Reply {
        for _ in 0..1000 {
            let edit = self
                .on(key, "PATCH", "")
                .header("idempotency-key", &rand::random::<u64>().to_string());
            let reply = edit.json(json!({})).await;
            if reply.status != 200 {
                return reply;
            }
        }
        panic!("never refused");
    }
}

fn used_memory(redis: &Redis) -> u64 {
    let info = redis.cli(&["INFO", "memory"]);
    info.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap().parse().unwrap()
}

async fn full_tenant_is_refused_alone_and_can_still_take_access_away(store: StoreKind) {
    let scene = Scene::with(store, |setup| setup.config("[quotas]\nstored_bytes = \"1MiB\"")).await;
    let (large, revoked, expired) =
        (scene.large_key().await, scene.large_key().await, scene.large_key().await);
    let role = scene.role("Unused", &["events:read"]).await;

    let message = scene.fill(&large).await.assert_error(409, "quota_exceeded");
    assert!(message.contains("1048576"), "{message}");
    assert!(scene.stored().await <= 1 << 20);
    scene
        .create_key(
            &scene.tenant().await.admin,
            json!({"role": "ingest", "metadata": large_metadata()}),
        )
        .await;
    scene
        .as_operator("POST", "/v1/keys")
        .json(json!({"name": "Big", "role": "ingest", "metadata": large_metadata()}))
        .await
        .expect(201);
    let create =
        || scene.as_admin("POST", "/v1/keys").json(json!({"name": "Small", "role": "ingest"}));
    create().await.assert_error(409, "quota_exceeded");
    scene.on(&large, "POST", "/rotate").await.assert_error(409, "quota_exceeded");

    scene.revoke(&scene.acme.admin, &revoked).await;
    scene.as_admin("DELETE", &format!("/v1/roles/{role}")).await.expect(200);
    let full = scene.stored().await;
    for n in 0..5 {
        scene
            .on(&expired, "POST", "/expire")
            .header("idempotency-key", &n.to_string())
            .await
            .expect(200);
    }
    assert!(scene.stored().await < full + 2000, "results were kept past the quota");
    scene.patch(&large, json!({"metadata": null})).await;
    scene.on(&revoked, "DELETE", "?purge=true").await.expect(200);
    create().await.expect(201);
}

async fn idempotent_results_stop_counting_when_they_expire(store: StoreKind) {
    let scene =
        Scene::with(store, |setup| setup.config("[quotas]\nstored_bytes = \"500KB\"")).await;
    let key = scene.large_key().await;
    let before = scene.stored().await;
    scene.fill(&key).await.assert_error(409, "quota_exceeded");

    scene.clock.advance(26 * 3600);

    assert_eq!(scene.stored().await, before);
}

async fn admin_writes_have_a_rate_that_spares_revokes_and_the_operator(store: StoreKind) {
    let scene = Scene::fleet(store, |setup| {
        setup.config("[quotas]\nadmin_writes = { max = 4, window = \"1 hour\" }")
    })
    .await;
    let mut keys = Vec::new();
    for turn in 0..4 {
        keys.push(
            scene.replica(turn).create_key(&scene.acme.admin, json!({"role": "ingest"})).await,
        );
    }

    let edit = || scene.on(&keys[0], "PATCH", "").json(json!({}));
    edit().await.assert_error(429, "rate_limited");
    scene.on(&keys[1], "DELETE", "").await.expect(200);
    scene.on(&keys[2], "POST", "/expire").header("idempotency-key", "1").await.expect(200);
    scene.on(&keys[3], "DELETE", "?purge=true").await.expect(200);
    scene.on(&keys[0], "GET", "").await.expect(200);
    scene.as_operator("PATCH", &keys[0].path()).json(json!({"name": "Renamed"})).await.expect(200);
    scene.create_key(&scene.tenant().await.admin, json!({"role": "ingest"})).await;
    scene.clock.advance(3600);
    edit().await.expect(200);
}

async fn operator_sets_and_clears_a_tenants_own_quotas(store: StoreKind) {
    let scene = Scene::start(store).await;
    let defaults = scene.own("GET", "/quotas").await.expect(200);
    assert_eq!(
        (&defaults["stored_bytes"], &defaults["admin_writes"]["max"]),
        (&json!(1 << 30), &json!(30_000))
    );

    let tenant = scene.set_quotas(json!({"stored_bytes": "1 KiB", "admin_writes": 7})).await;
    assert_eq!(
        tenant["quotas"],
        json!({"stored_bytes": 1024, "admin_writes": {"max": 7, "window": "1 minute"}})
    );
    let create =
        || scene.as_admin("POST", "/v1/keys").json(json!({"name": "One", "role": "ingest"}));
    create().await.assert_error(409, "quota_exceeded");
    for wrong in [
        json!({"stored_bytes": "plenty"}),
        json!({"stored_bytes": -1}),
        json!({"admin_writes": 0}),
        json!({"keys": 1}),
    ] {
        let message = scene
            .own("PATCH", "")
            .json(json!({"quotas": wrong}))
            .await
            .assert_error(400, "invalid_parameter");
        assert!(message.contains("quotas."), "{message}");
    }
    scene
        .admin(&scene.acme.admin, "GET", &format!("/operator/tenants/{}/quotas", scene.acme.id))
        .await
        .assert_error(403, "insufficient_scope");

    scene.set_quotas(Value::Null).await;
    create().await.expect(201);
}

async fn deleted_tenant_keeps_only_bare_keys_and_its_audit_log_until_it_is_purged(
    store: StoreKind,
) {
    let scene = Scene::start(store).await;
    let (key, revoked) = (scene.large_key().await, scene.large_key().await);
    scene.revoke(&scene.acme.admin, &revoked).await;
    scene.assign(&key, &scene.role("Reader", &["events:read"]).await).await.expect(200);
    scene.on(&key, "PATCH", "").header("idempotency-key", "1").json(json!({})).await.expect(200);

    scene.own("DELETE", "").await.expect(200);

    assert!(scene.stored().await < 15_000);
    scene.read(&key).await.assert_error(401, "key_revoked");
    assert_eq!(scene.show(&key).await["metadata"], Value::Null);
    assert!(each(&scene.events("").await, "type").contains(&"tenant.deleted".to_owned()));

    scene.own("DELETE", "?purge=true").await.expect(200);

    assert_eq!(scene.stored().await, 0);
    assert_eq!(scene.events("").await["data"], json!([]));
    scene.as_operator("GET", &key.path()).await.assert_error(404, "not_found");
}

#[tokio::test]
async fn one_tenant_takes_a_quarter_of_redis_at_most_and_its_deletion_frees_that() {
    let scene = Scene::start(StoreKind::Redis).await;
    scene.redis().cli(&["CONFIG", "SET", "maxmemory", "64mb"]);
    let (key, empty) = (scene.large_key().await, used_memory(scene.redis()));

    scene.fill(&key).await.assert_error(409, "quota_exceeded");

    let taken = used_memory(scene.redis()) - empty;
    assert!((14 << 20..21 << 20).contains(&taken), "{taken}");
    scene.create_key(&scene.tenant().await.admin, json!({"role": "ingest"})).await;
    scene.own("DELETE", "").await.expect(200);
    assert!(used_memory(scene.redis()) < empty + (2 << 20));
}

#[tokio::test]
async fn records_that_no_account_knows_of_are_counted() {
    let scene = Scene::start(StoreKind::Redis).await;
    let key = scene.large_key().await;
    scene.role("Reader", &["events:read"]).await;
    for n in 0..30 {
        scene
            .on(&key, "PATCH", "")
            .header("idempotency-key", &n.to_string())
            .json(json!({"name": format!("Name {n}")}))
            .await
            .expect(200);
    }
    scene.set_quotas(json!({"stored_bytes": "1MiB"})).await;
    let stored = scene.stored().await;

    scene.redis().cli(&["DEL", &format!("keygate:{{core}}:r:account/{}", scene.acme.id)]);

    let create = scene.as_admin("POST", "/v1/keys").json(json!({"name": "One", "role": "ingest"}));
    create.await.assert_error(409, "quota_exceeded");
    assert_eq!(scene.stored().await, stored);
}

#[tokio::test]
async fn test_key_that_fills_the_quota_leaves_room_to_rotate_the_admin_key() {
    let scene = Scene::with(StoreKind::Embedded, |setup| {
        setup.config("[quotas]\nstored_bytes = \"100KB\"")
    })
    .await;
    let tester = scene.key(json!({"role": "admin", "mode": "test"})).await;
    let rename = async |n: usize| {
        scene
            .admin(&tester, "PATCH", &tester.path())
            .json(json!({"name": format!("Name {n}")}))
            .await
    };
    for n in 0..200 {
        rename(n).await;
    }
    rename(200).await.assert_error(409, "quota_exceeded");

    scene.rotate(&scene.acme.admin, "0s").await;
}

#[tokio::test]
async fn manuals_commands_raise_a_tenants_quota() {
    let scene = Scene::start(StoreKind::Embedded).await;
    let (admin, script) = (
        format!("http://{}", scene.address("admin")),
        manual_blocks("docs/fair-shares.md", "Quotas", "sh").concat(),
    );

    let variables =
        [("ADMIN", &*admin), ("OPERATOR_TOKEN", OPERATOR_TOKEN), ("TENANT_ID", &scene.acme.id)];

    assert!(bash(&script, &variables).await.contains(r#""stored_bytes": 4294967296"#));
}

#[tokio::test]
async fn names_of_many_words_take_no_more_of_redis_than_they_are_charged() {
    let scene = Scene::start(StoreKind::Redis).await;
    let words = ('a'..='z').map(String::from).collect::<Vec<_>>().join(" ");
    let create =
        async |n| scene.reader(json!({"name": format!("{words} {n}"), "workspace_id": "w"})).await;
    create(0).await;
    let (charged, taken) = (scene.stored().await, used_memory(scene.redis()));

    for n in 1..200 {
        create(n).await;
    }

    let (charged, taken) = (scene.stored().await - charged, used_memory(scene.redis()) - taken);
    assert!(taken < charged * 3 / 2, "{taken} bytes taken, {charged} charged");
}

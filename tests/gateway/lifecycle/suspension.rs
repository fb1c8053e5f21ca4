//! Pausing a key or a tenant.

use std::convert::identity;

use serde_json::json;

use super::support::{HOUR, Scene, assert_has, each};
use crate::harness::{StoreKind, on_both_stores};

on_both_stores!(
    a_suspended_key_is_refused_everywhere_until_it_is_resumed,
    a_suspended_tenant_keeps_its_keys_and_cannot_lift_it,
);

async fn a_suspended_key_is_refused_everywhere_until_it_is_resumed(store: StoreKind) {
    let scene = Scene::fleet(store, identity).await;
    let key = scene.reader(json!({"name": "Partner"})).await;
    assert_eq!(scene.admits(&key, 6).await, 6);

    for _ in 0..2 {
        let suspended = scene.on(&key, "POST", "/suspend").await.expect(200);
        assert_has(
            &suspended,
            json!({"status": "suspended", "suspended_by": "tenant", "suspended_at": scene.clock.after(0)}),
        );
    }

    for replica in &scene.replicas {
        replica.read_events(&key).await.assert_error(401, "key_suspended");
    }
    assert_eq!(
        each(&scene.as_admin("GET", "/v1/keys?status=suspended").await.expect(200), "id"),
        [&*key.id]
    );
    let twin = json!({"name": "Partner", "role": "read_only"});
    scene.as_admin("POST", "/v1/keys").json(twin).await.assert_error(409, "state_conflict");
    scene.on(&key, "POST", "/rotate").await.assert_error(409, "state_conflict");

    assert_has(
        &scene.on(&key, "POST", "/resume").await.expect(200),
        json!({"status": "active", "suspended_at": null}),
    );
    assert_eq!(scene.admits(&key, 6).await, 6);
    assert_eq!(scene.history(&key).await, ["created", "suspended", "resumed"]);
}

async fn a_suspended_tenant_keeps_its_keys_and_cannot_lift_it(store: StoreKind) {
    let scene = Scene::fleet(store, identity).await;
    let (key, paused) = (scene.reader(json!({})).await, scene.reader(json!({})).await);
    let neighbour = scene.tenant().await.admin;
    scene.on(&paused, "POST", "/suspend").await.expect(200);
    assert_eq!(scene.admits(&key, 6).await, 6);
    let path = |action| format!("/operator/tenants/{}/{action}", scene.acme.id);
    scene.as_admin("POST", &path("suspend")).await.assert_error(403, "insufficient_scope");

    assert_eq!(scene.operator("POST", &path("suspend")).await.expect(200)["status"], "suspended");

    for replica in &scene.replicas {
        replica.read_events(&key).await.assert_error(401, "key_suspended");
        replica.read_events(&neighbour).await.expect(200);
    }
    scene.as_admin("POST", &path("resume")).await.assert_error(401, "key_suspended");
    scene.on(&key, "POST", "/resume").await.assert_error(401, "key_suspended");
    let made = scene
        .as_operator("POST", "/v1/keys")
        .json(json!({"name": "Later", "role": "read_only"}))
        .await;
    scene.read(&crate::harness::Key::of(made.expect(201))).await.assert_error(401, "key_suspended");

    assert_has(
        &scene.operator("POST", &path("resume")).await.expect(200),
        json!({"status": "active", "suspended_at": null}),
    );
    assert_eq!(scene.admits(&key, 6).await, 6);
    scene.read(&paused).await.assert_error(401, "key_suspended");
    assert_eq!(
        each(&scene.events("&type=tenant.*").await, "type"),
        ["tenant.resumed", "tenant.suspended"]
    );
}

#[tokio::test]
async fn only_the_operator_lifts_the_operators_suspension_or_suspends_the_last_admin() {
    let scene = Scene::start(StoreKind::Embedded).await;
    let key = scene.reader(json!({})).await;
    let by_operator = |action| scene.as_operator("POST", &format!("{}/{action}", key.path()));
    scene.on(&key, "POST", "/suspend").await.expect(200);

    assert_eq!(by_operator("suspend").await.expect(200)["suspended_by"], "operator");
    assert_eq!(scene.on(&key, "POST", "/suspend").await.expect(200)["suspended_by"], "operator");
    scene.on(&key, "POST", "/resume").await.assert_error(403, "insufficient_scope");
    by_operator("resume").await.expect(200);
    scene.read(&key).await.expect(200);

    scene.on(&scene.acme.admin, "POST", "/suspend").await.assert_error(409, "state_conflict");
    scene.as_operator("POST", &format!("{}/suspend", scene.acme.admin.path())).await.expect(200);
}

#[tokio::test]
async fn a_tenants_remembered_result_does_not_stand_in_for_the_operators_suspension() {
    let scene = Scene::start(StoreKind::Embedded).await;
    let key = scene.reader(json!({})).await;
    scene.on(&key, "POST", "/suspend").header("idempotency-key", "pause").await.expect(200);
    scene.on(&key, "POST", "/resume").await.expect(200);

    let call = scene.as_operator("POST", &format!("{}/suspend", key.path()));

    call.header("idempotency-key", "pause").await.assert_error(409, "idempotency_conflict");
}

#[tokio::test]
async fn time_ends_a_suspended_key_as_it_would_any_other() {
    let scene = Scene::start(StoreKind::Embedded).await;
    let expiring = scene.reader(json!({"expires_at": scene.clock.after(HOUR)})).await;
    let rotated = scene.reader(json!({})).await;
    scene.rotate(&rotated, "1h").await;
    for key in [&expiring, &rotated] {
        scene.on(key, "POST", "/suspend").await.expect(200);
    }

    scene.clock.advance(HOUR);

    for (key, code) in [(&expiring, "key_expired"), (&rotated, "key_revoked")] {
        scene.on(key, "POST", "/resume").await.assert_error(409, "state_conflict");
        scene.read(key).await.assert_error(401, code);
    }
}

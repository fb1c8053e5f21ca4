//! Moving in keys that customers already hold.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::support::{SEALING_KEYS, Scene, assert_has, each};
use crate::harness::{Call, Key, StoreKind, on_both_stores};

on_both_stores!(
    key_keeps_working_whether_given_as_secret_or_as_digest_in_any_spelling,
    imported_key_has_its_settings_and_past_and_rotates_like_any_other,
    key_that_was_unknown_a_moment_ago_works_on_every_replica,
    bad_rows_are_named_and_the_rest_come_in,
    repeating_an_import_changes_nothing_and_revives_nothing,
    secret_of_one_tenant_cannot_be_imported_into_another,
    a_thousand_rows_fit_in_one_call,
    only_the_operator_imports,
    key_that_was_stopped_stays_stopped,
    dry_run_gives_the_same_results_and_stores_nothing,
);

fn secret(number: usize) -> String {
    format!("Legacy.{number:04}+key/0123456789==")
}

fn row(number: usize) -> Value {
    json!({"name": format!("Legacy {number}"), "role": "read_only", "secret": secret(number)})
}

fn row_with(number: usize, fields: Value) -> Value {
    let mut row = row(number);
    row.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    row
}

fn read(scene: &Scene, number: usize) -> Call {
    scene.call("proxy", "GET", "/v1/events").bearer(&secret(number))
}

fn imported(results: &Value, number: usize) -> Key {
    let mut object = results["data"][number]["key"].clone();
    object["secret"] = secret(number).into();
    Key::of(object)
}

async fn key_keeps_working_whether_given_as_secret_or_as_digest_in_any_spelling(store: StoreKind) {
    let scene = Scene::start(store).await;
    let digest = |number| Sha256::digest(secret(number));
    let spellings = [
        hex::encode(digest(0)),
        hex::encode_upper(digest(1)),
        STANDARD.encode(digest(2)),
        URL_SAFE_NO_PAD.encode(digest(3)),
        format!(" {}\n", hex::encode(digest(4))),
    ];
    let by_digest = |(number, sha256)| row_with(number, json!({"secret": null, "sha256": sha256}));
    let rows = spellings.iter().enumerate().map(by_digest).chain([row(5)]);

    let results = scene.import(rows.collect()).await;

    assert_eq!(each(&results, "status"), ["created"; 6], "{results}");
    assert!(!results.to_string().contains(&secret(5)));
    for number in 0..6 {
        read(&scene, number).await.expect(200);
        let key = imported(&results, number);
        assert_eq!(scene.upstream().last().header("x-keygate-key-id"), Some(&*key.id));
        assert_eq!(scene.history(&key).await, ["created"]);
    }
}

async fn imported_key_has_its_settings_and_past_and_rotates_like_any_other(store: StoreKind) {
    let scene = Scene::with(store, |setup| setup.env("KEYGATE_SEALING_KEY", SEALING_KEYS[0])).await;
    let settings = json!({
        "mode": "test", "workspace_id": "ws_1", "hint": "Legacy…89==", "retrievable": true,
        "created_at": "2024-05-01T08:00:00Z", "last_used_at": "2030-12-24T18:00:00Z",
        "rate_limit": {"max": 5, "window": "1 minute"}, "metadata": {"from": "v1"},
    });
    let rows =
        json!([row_with(0, settings.clone()), row_with(1, json!({"expires_at": "2025-01-01"}))]);

    let key = imported(&scene.import(rows).await, 0);

    assert_has(&scene.show(&key).await, settings);
    assert_eq!(scene.on(&key, "POST", "/reveal").await.expect(200)["secret"], key.secret);
    read(&scene, 1).await.assert_error(401, "key_expired");
    assert!(scene.rotate(&key, "1h").await.secret.starts_with("sk_test_"));
    read(&scene, 0).await.expect(200);
}

async fn key_that_was_unknown_a_moment_ago_works_on_every_replica(store: StoreKind) {
    let scene = Scene::fleet(store, |setup| setup).await;
    let everywhere = async |status| {
        for replica in &scene.replicas {
            replica.call("proxy", "GET", "/v1/events").bearer(&secret(0)).await.expect(status);
        }
    };
    everywhere(401).await;

    scene.import(json!([row(0)])).await;

    everywhere(200).await;
}

async fn bad_rows_are_named_and_the_rest_come_in(store: StoreKind) {
    let scene = Scene::with(store, |setup| setup.env("KEYGATE_SEALING_KEY", SEALING_KEYS[0])).await;
    let (digest, of_nothing) = ("ab".repeat(32), hex::encode(Sha256::digest("")));
    let mistakes = [
        (json!({"secret": null}), "secret"),
        (json!({"sha256": digest}), "sha256"),
        (json!({"secret": null, "sha256": "ab".repeat(20)}), "sha256"),
        (json!({"secret": null, "sha256": digest, "retrievable": true}), "retrievable"),
        (json!({"secret": null, "sha256": of_nothing}), "sha256"),
        (json!({"secret": ""}), "secret"),
        (json!({"secret": "x".repeat(513)}), "secret"),
        (json!({"role": "owner"}), "role"),
        (json!({"expiry": "2032-01-01"}), "expiry"),
        (json!({"created_at": "yesterday"}), "created_at"),
        (json!({"last_used_at": "2040-01-01"}), "last_used_at"),
        (json!({"name": "Legacy 0"}), "name"),
    ];
    let bad = mistakes.iter().zip(1..).map(|((fields, _), at)| row_with(at, fields.clone()));

    let results = scene.import([row(0)].into_iter().chain(bad).chain([row(99)]).collect()).await;

    for ((fields, word), at) in mistakes.iter().zip(1..) {
        let result = &results["data"][at];
        assert!(result["error"].to_string().contains(word), "{fields}: {result}");
        assert_has(result, json!({"index": at, "status": "error", "key": null}));
        read(&scene, at).await.assert_error(401, "key_invalid");
    }
    read(&scene, 0).await.expect(200);
    read(&scene, 99).await.expect(200);
}

async fn repeating_an_import_changes_nothing_and_revives_nothing(store: StoreKind) {
    let scene = Scene::start(store).await;
    let used = row_with(0, json!({"last_used_at": "2030-01-01"}));
    let first = scene.import(json!([used, row(1), row(0)])).await;
    assert_eq!(each(&first, "status"), ["created", "created", "exists"]);
    scene.revoke(&scene.acme.admin, &imported(&first, 1)).await;

    let again = scene.import(json!([row_with(0, json!({"role": "admin"})), row(1), row(2)])).await;

    assert_eq!(each(&again, "status"), ["exists", "exists", "created"]);
    assert_eq!(again["data"][0]["key"], first["data"][0]["key"]);
    assert_eq!(scene.history(&imported(&first, 0)).await, ["created"]);
    read(&scene, 1).await.assert_error(401, "key_revoked");
}

async fn secret_of_one_tenant_cannot_be_imported_into_another(store: StoreKind) {
    let scene = Scene::fleet(store, |setup| setup).await;
    let other = scene.tenant().await;
    for number in 0..10 {
        let into_other = scene.replica(1).operator("POST", "/v1/keys/import");
        let into_other = into_other.header("x-keygate-tenant-id", &other.id);
        let into_other = into_other.json(json!({"keys": [row(number)]}));

        let (ours, theirs) = tokio::join!(scene.import(json!([row(number)])), into_other);

        let statuses = [each(&ours, "status"), each(&theirs.expect(200), "status")].concat();
        let owner = if statuses == ["created", "error"] { &scene.acme.id } else { &other.id };
        assert!(statuses.contains(&"created".into()) && statuses.contains(&"error".into()));
        read(&scene, number).await.expect(200);
        assert_eq!(scene.upstream().last().header("x-keygate-tenant-id"), Some(&**owner));
    }
}

async fn a_thousand_rows_fit_in_one_call(store: StoreKind) {
    let scene = Scene::start(store).await;
    let too_many = json!({"keys": (0..1001).map(row).collect::<Value>()});
    let refusal = scene.as_operator("POST", "/v1/keys/import").json(too_many).await;
    refusal.assert_error(400, "invalid_parameter");

    let results = scene.import((0..1000).map(row).collect()).await;

    assert_eq!(each(&results, "status"), ["created"; 1000]);
    read(&scene, 999).await.expect(200);
}

async fn key_that_was_stopped_stays_stopped(store: StoreKind) {
    let scene = Scene::start(store).await;
    let rows = json!([
        row_with(0, json!({"suspended": true})),
        row_with(1, json!({"revoked": true, "suspended": true})),
        row_with(2, json!({"revoked_at": "2030-01-01"})),
        row_with(3, json!({"revoked": false, "suspended": false})),
    ]);

    let results = scene.import(rows).await;

    read(&scene, 0).await.assert_error(401, "key_suspended");
    read(&scene, 1).await.assert_error(401, "key_revoked");
    read(&scene, 2).await.assert_error(401, "key_revoked");
    read(&scene, 3).await.expect(200);
    assert_eq!(results["data"][2]["key"]["revoked_at"], "2030-01-01T00:00:00Z");
    let namesake = scene.import(json!([row_with(4, json!({"name": "Legacy 0"}))])).await;
    assert_eq!(namesake["data"][0]["error"]["code"], "state_conflict");
    scene.on(&imported(&results, 0), "POST", "/resume").await.expect(200);
    read(&scene, 0).await.expect(200);
}

async fn dry_run_gives_the_same_results_and_stores_nothing(store: StoreKind) {
    let scene = Scene::start(store).await;
    scene.import(json!([row(0)])).await;
    let rows = json!([row(0), row(1), row_with(2, json!({"name": "Legacy 0"})), row(1)]);
    let (target, body) = ("/v1/keys/import?dry_run=true", json!({"keys": rows}));
    let events = async || scene.as_admin("GET", "/v1/keys/events").await.expect(200);
    let before = events().await;

    let here = scene.as_operator("POST", target).json(body.clone()).await.expect(200);
    let in_a_new_tenant = scene.operator("POST", target).json(body).await.expect(200);

    read(&scene, 1).await.assert_error(401, "key_invalid");
    assert_eq!(events().await, before);
    assert_eq!(each(&in_a_new_tenant, "status"), ["error", "created", "created", "exists"]);
    assert_eq!(each(&here, "status"), ["exists", "created", "error", "exists"]);
    assert_eq!(each(&here, "status"), each(&scene.import(rows).await, "status"));
}

async fn only_the_operator_imports(store: StoreKind) {
    let scene = Scene::start(store).await;
    let body = json!({"keys": [row(0)]});

    let by_tenant = scene.as_admin("POST", "/v1/keys/import").json(body.clone()).await;
    let into_nowhere = scene.operator("POST", "/v1/keys/import").json(body).await;

    by_tenant.assert_error(403, "insufficient_scope");
    into_nowhere.assert_error(400, "missing_parameter");
    read(&scene, 0).await.assert_error(401, "key_invalid");
}

//! What the audit log says of a change, and picking events out of it.

use serde_json::{Map, Value, json};

use super::support::{DAY, Scene, each};
use crate::harness::{StoreKind, on_both_stores};

on_both_stores!(events_are_filtered_by_type_actor_and_time);

async fn latest(scene: &Scene) -> Value {
    scene.events("").await["data"][0]["changes"].take()
}

#[tokio::test]
async fn an_event_says_what_changed_and_holds_no_secret() {
    let sealing = |setup: crate::harness::Setup| {
        setup.env("KEYGATE_SEALING_KEY", &format!("{}=", "A".repeat(43)))
    };
    let scene = Scene::with(StoreKind::Embedded, sealing).await;
    let key =
        scene.key(json!({"name": "Before", "scopes": ["events:read"], "retrievable": true})).await;
    let tenant = format!("/operator/tenants/{}", scene.acme.id);
    assert_eq!(latest(&scene).await, json!({}));

    scene.patch(&key, json!({"name": "After", "scopes": ["events:read"], "rate_limit": 5})).await;
    assert_eq!(
        latest(&scene).await,
        json!({"name": {"from": "Before", "to": "After"}, "rate_limit": {"from": null, "to": {"max": 5, "window": "1 minute"}}})
    );
    let role = scene.role("Reader", &["events:read"]).await;
    scene
        .as_admin("PATCH", &format!("/v1/roles/{role}"))
        .json(json!({"scopes": ["plans:read"]}))
        .await
        .expect(200);
    assert_eq!(
        latest(&scene).await,
        json!({"scopes": {"from": ["events:read"], "to": ["plans:read"]}})
    );
    let successor = scene.rotate(&key, "1h").await;
    scene.revoke(&scene.acme.admin, &key).await;
    assert_eq!(latest(&scene).await, json!({"status": {"from": "rotating", "to": "revoked"}}));
    let totp = scene.operator("POST", &format!("{tenant}/totp")).await.expect(201);
    assert_eq!(latest(&scene).await, json!({"totp": {"from": false, "to": true}}));

    let log = scene.events("").await.to_string();
    let seed = totp["otpauth_url"].as_str().unwrap().split("secret=").nth(1).unwrap();
    for secret in [&key.secret[8..], &successor.secret[8..], &seed[..16], "digest", "sealed"] {
        assert!(!log.contains(secret), "{log}");
    }
}

#[tokio::test]
async fn a_large_value_is_shown_by_the_entries_that_differ() {
    let scene = Scene::start(StoreKind::Embedded).await;
    let mut metadata: Map<_, _> =
        (0..50).map(|n| (format!("note {n}"), json!("x".repeat(400)))).collect();
    let key = scene.reader(json!({"metadata": metadata})).await;

    metadata["note 7"] = "short".into();
    scene.patch(&key, json!({"metadata": metadata})).await;
    let change =
        json!({"from": {"note 7": "x".repeat(400)}, "to": {"note 7": "short"}, "partial": true});
    assert_eq!(latest(&scene).await, json!({"metadata": change}));

    scene.patch(&key, json!({"metadata": null})).await;
    assert!(latest(&scene).await.to_string().len() < 2200);
}

async fn events_are_filtered_by_type_actor_and_time(store: StoreKind) {
    let scene = Scene::start(store).await;
    let key = scene.reader(json!({})).await;
    scene.clock.advance(DAY);
    scene.role("Reader", &["events:read"]).await;
    scene.revoke(&scene.acme.admin, &key).await;
    scene.clock.advance(DAY);
    let row =
        |n| json!({"name": format!("key {n}!"), "role": "ingest", "secret": format!("s-{n}")});
    scene.import((0..600).map(row).collect()).await;
    let types = async |filters: &str| each(&scene.events(filters).await, "type");

    assert_eq!(types("&type=api_key.revoked").await, ["api_key.revoked"]);
    assert_eq!(types("&type=role.*,api_key.revoked").await, ["api_key.revoked", "role.created"]);
    assert_eq!(types("&from=2031-03-11&to=2031-03-11").await, ["api_key.revoked", "role.created"]);
    assert_eq!(types("&to=2031-03-11T11:59:59Z&actor=operator").await, ["api_key.created"]);
    assert_eq!(types(&format!("&actor={}&key_id={}", scene.acme.admin.id, key.id)).await.len(), 2);
    assert_eq!(types("&from=2031-03-13").await, [""; 0]);
    let cursor = scene.events("&actor=operator").await["next_cursor"].take();
    for (query, code) in [
        ("type=key.gone".to_owned(), "invalid_parameter"),
        (format!("cursor={}", cursor.as_str().unwrap()), "invalid_cursor"),
    ] {
        scene.as_admin("GET", &format!("/v1/keys/events?{query}")).await.assert_error(400, code);
    }
}

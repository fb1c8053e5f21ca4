//! Finding keys that nobody uses.

use serde_json::{Value, json};

use super::support::{DAY, Scene, each};
use crate::harness::{StoreKind, on_both_stores};

on_both_stores!(
    dormant_keys_work_but_were_neither_used_nor_made_lately,
    key_turns_dormant_with_time_and_wakes_when_used,
    dormant_keys_come_in_pages_and_within_reach,
    days_run_from_1_to_365,
    unknown_last_use_counts_from_the_import,
);

async fn dormant(scene: &Scene, query: &str) -> Vec<String> {
    each(&scene.as_admin("GET", &format!("/v1/keys/dormant{query}")).await.expect(200), "name")
}

/// An import row for a key made, and perhaps used, so many seconds ago.
fn aged(scene: &Scene, name: &str, made: i64, used: Option<i64>) -> Value {
    json!({
        "name": name, "role": "read_only", "secret": format!("legacy-0123456789-{}", name.replace(' ', "-")),
        "created_at": scene.clock.after(-made), "last_used_at": used.map(|ago| scene.clock.after(-ago)),
    })
}

async fn dormant_keys_work_but_were_neither_used_nor_made_lately(store: StoreKind) {
    let scene = Scene::start(store).await;
    // Half past, so that the last two rows differ within one hour.
    scene.clock.advance(1800);
    let rows = json!([
        aged(&scene, "revoked", 400 * DAY, Some(400 * DAY)),
        aged(&scene, "used once", 300 * DAY, Some(300 * DAY)),
        aged(&scene, "made lately", 10 * DAY, Some(10 * DAY)),
        aged(&scene, "just dormant", 400 * DAY, Some(90 * DAY + 1)),
        aged(&scene, "almost dormant", 400 * DAY, Some(90 * DAY - 1)),
    ]);
    let revoked = scene.import(rows).await["data"][0]["key"]["id"].take();
    scene.as_admin("DELETE", &format!("/v1/keys/{}", revoked.as_str().unwrap())).await.expect(200);

    assert_eq!(dormant(&scene, "").await, ["used once", "just dormant"]);
    assert_eq!(dormant(&scene, "?days=200").await, ["used once"]);
    assert_eq!(dormant(&scene, "?days=9").await.len(), 4);
}

async fn unknown_last_use_counts_from_the_import(store: StoreKind) {
    let scene = Scene::start(store).await;
    let results = scene.import(json!([aged(&scene, "old but busy", 400 * DAY, None)])).await;
    assert_eq!(results["data"][0]["key"]["last_used_at"], Value::Null);

    scene.clock.advance(30 * DAY - 60);
    assert!(dormant(&scene, "?days=30").await.is_empty());

    scene.clock.advance(120);
    assert!(dormant(&scene, "?days=30").await.contains(&"old but busy".into()));
}

async fn key_turns_dormant_with_time_and_wakes_when_used(store: StoreKind) {
    let scene = Scene::start(store).await;
    let key = scene.reader(json!({"name": "Nightly job"})).await;
    scene.reader(json!({"name": "Trial", "expires_at": scene.clock.after(30 * DAY)})).await;
    let is_listed = async |name: &str| dormant(&scene, "?days=30").await.contains(&name.into());
    assert!(!is_listed("Nightly job").await);

    scene.clock.advance(31 * DAY);
    assert!(is_listed("Nightly job").await && !is_listed("Trial").await);

    scene.read(&key).await.expect(200);
    scene.await_last_use(&key).await;
    assert!(!is_listed("Nightly job").await);
}

async fn dormant_keys_come_in_pages_and_within_reach(store: StoreKind) {
    let scene = Scene::start(store).await;
    let names: Vec<_> = (0..7).map(|at| format!("old {at}")).collect();
    let mut rows: Vec<_> =
        names.iter().map(|name| aged(&scene, name, 100 * DAY, Some(100 * DAY))).collect();
    rows[1]["mode"] = "test".into();
    rows[2]["workspace_id"] = "ws_1".into();
    scene.import(json!(rows)).await;

    let (mut seen, mut query) = (Vec::new(), String::new());
    for has_more in [true, true, false] {
        let page = scene.as_admin("GET", &format!("/v1/keys/dormant?limit=3{query}")).await;
        assert_eq!(page.expect(200)["has_more"], has_more);
        seen.extend(each(&page.json, "name"));
        query = format!("&cursor={}", page.json["next_cursor"].as_str().unwrap_or_default());
    }

    assert_eq!(seen, names);
    for (field, value, name) in [("mode", "test", "old 1"), ("workspace_id", "ws_1", "old 2")] {
        let admin = scene.key(json!({"role": "admin", field: value})).await;
        let page = scene.admin(&admin, "GET", "/v1/keys/dormant").await.expect(200);
        assert_eq!(each(&page, "name"), [name]);
    }
}

async fn days_run_from_1_to_365(store: StoreKind) {
    let scene = Scene::start(store).await;
    for days in ["0", "366", "-1", "1.5", "ninety"] {
        let reply = scene.as_admin("GET", &format!("/v1/keys/dormant?days={days}")).await;
        assert!(reply.assert_error(400, "invalid_parameter").contains("days"));
    }
    for query in ["?days=1", "?days=365"] {
        assert!(dormant(&scene, query).await.is_empty());
    }
}

//! A tenant's usage, and that of all tenants.

use std::convert::identity;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Call, Key, Setup, StoreKind, eventually, on_both_stores, until};
use crate::lifecycle::support::{DAY, Scene, assert_has};

on_both_stores!(
    totals_say_who_sent_what_and_why_it_failed_and_outlast_a_purge,
    a_confined_key_sees_the_usage_within_its_reach,
    the_busiest_keys_are_found_among_more_than_a_ranking_keeps,
);

/// The report, once it holds at least this many requests.
async fn flushed(call: impl Fn() -> Call, requests: u64) -> Value {
    eventually("usage to be flushed", async || {
        Some(call().await.expect(200))
            .filter(|report| report["totals"]["requests"].as_u64() >= Some(requests))
    })
    .await
}

fn ranking(report: &Value, list: &str, id: &str) -> Value {
    report[list].as_array().unwrap().iter().map(|row| json!([row[id], row["requests"]])).collect()
}

async fn totals_say_who_sent_what_and_why_it_failed_and_outlast_a_purge(store: StoreKind) {
    let scene = Scene::fleet(store, identity).await;
    let (busy, quiet, other) =
        (scene.reader(json!({})).await, scene.reader(json!({})).await, scene.tenant().await);
    scene.admits(&busy, 20).await;
    scene.clock.advance(DAY);
    scene.admits(&other.admin, 7).await;
    scene.proxy(&quiet, "POST", "/v1/events").await.expect(403);
    scene.read(&quiet).header("x-reply-status", "503").await;
    let (own, all) =
        (|| scene.as_admin("GET", "/v1/keys/usage"), || scene.operator("GET", "/operator/usage"));

    let (report, overall) = (flushed(own, 22).await, flushed(all, 29).await);

    let errors = json!({"insufficient_scope": 1, "upstream_503": 1});
    assert_has(
        &report,
        json!({"tenant_id": scene.acme.id, "totals": {"requests": 22, "errors": 2}, "errors_by_code": errors}),
    );
    assert_eq!(
        [&report["data"][0]["requests"], &report["data"][1]["errors_by_code"]],
        [&json!(20), &errors]
    );
    assert_eq!(scene.usage(&quiet, "").await["errors_by_code"], errors);
    assert_eq!(ranking(&report, "busiest_keys", "key_id"), json!([[busy.id, 20], [quiet.id, 2]]));
    assert_has(
        &overall,
        json!({"totals": {"requests": 29, "errors": 2}, "errors_by_code": errors}),
    );
    assert_eq!(
        ranking(&overall, "busiest_keys", "key_id"),
        json!([[busy.id, 20], [other.admin.id, 7], [quiet.id, 2]])
    );
    assert_eq!(
        ranking(&overall, "busiest_tenants", "tenant_id"),
        json!([[scene.acme.id, 22], [other.id, 7]])
    );

    scene.on(&busy, "DELETE", "?purge=true").await.expect(200);
    assert_eq!(own().await.json["totals"], report["totals"]);
    let bills = scene.operator("GET", "/operator/usage/tenants?period=monthly").await.expect(200);
    assert_eq!(ranking(&bills, "data", "tenant_id"), json!([[other.id, 7], [scene.acme.id, 22]]));
}

async fn a_confined_key_sees_the_usage_within_its_reach(store: StoreKind) {
    let scene = Scene::start(store).await;
    let admin = async |mode: &str, workspace: Option<&str>, requests| {
        let key =
            scene.key(json!({"role": "admin", "mode": mode, "workspace_id": workspace})).await;
        scene.admits(&key, requests).await;
        key
    };
    let (whole, test) = (admin("live", None, 1).await, admin("test", None, 2).await);
    let (pinned, both) = (admin("live", Some("w_1"), 4).await, admin("test", Some("w_1"), 8).await);
    admin("live", Some("w_2"), 16).await;
    let usage = |key: &Key, query: &str| scene.admin(key, "GET", &format!("/v1/keys/usage{query}"));
    flushed(|| usage(&whole, ""), 31).await;

    for (key, query, requests, keys) in
        [(&whole, "?mode=live", 21, 3), (&test, "", 10, 2), (&pinned, "", 12, 2), (&both, "", 8, 1)]
    {
        let report = usage(key, query).await.expect(200);
        assert_eq!(
            (&report["totals"]["requests"], report["busiest_keys"].as_array().unwrap().len()),
            (&json!(requests), keys)
        );
    }
    usage(&test, "?mode=live").await.assert_error(403, "insufficient_scope");
}

async fn the_busiest_keys_are_found_among_more_than_a_ranking_keeps(store: StoreKind) {
    let scene = Scene::start(store).await;
    let keys = crate::fleet::support::import(&scene, &scene.acme, 50).await;
    let usage = || scene.as_admin("GET", "/v1/keys/usage");
    for key in &keys[1..] {
        scene.admits(key, 3).await;
    }

    // It drops out of the ranking after each flush, until its whole count is the highest.
    for sent in 1..=4 {
        scene.admits(&keys[0], 1).await;
        flushed(usage, 49 * 3 + sent).await;
    }

    let busiest = ranking(&usage().await.expect(200), "busiest_keys", "key_id");
    assert_eq!((&busiest[0], busiest.as_array().unwrap().len()), (&json!([keys[0].id, 4]), 10));
}

#[tokio::test]
async fn totals_equal_the_requests_sent_on_three_replicas_across_a_failed_flush() {
    const FAILED: &str = "keygate_usage_flushes_total{outcome=\"error\"}";
    let riding_it_out =
        |setup: Setup| setup.env("KEYGATE_STORE_LEASE", "5m").env("KEYGATE_STORE_TIMEOUT", "2s");
    let mut scene = Scene::fleet(StoreKind::Redis, riding_it_out).await;
    let keys = [scene.reader(json!({})).await, scene.tenant().await.admin];
    for key in &keys {
        assert_eq!(scene.admits(key, 30).await, 30);
    }

    // Each replica's flush waits in the stopped server's socket, times out, and runs when that wakes.
    scene.redis().process.signal(Signal::STOP);
    for key in &keys {
        assert_eq!(scene.admits(key, 90).await, 90);
    }
    for replica in &scene.replicas {
        until("a failed flush", async || replica.metric(FAILED).await > 0.0).await;
    }
    scene.redis().process.signal(Signal::CONT);
    scene.admits(&keys[0], 3).await;
    scene.restart_with(&[]).await;

    assert_eq!(
        scene.as_admin("GET", "/v1/keys/usage").await.expect(200)["totals"]["requests"],
        123
    );
    assert_eq!(
        scene.operator("GET", "/operator/usage").await.expect(200)["totals"]["requests"],
        243
    );
}

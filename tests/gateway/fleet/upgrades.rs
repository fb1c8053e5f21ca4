//! This build beside the released one, and on the data that it wrote.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::support::{Fleet, History, list};
use crate::harness::{Gateway, Process, Redis, Setup, until};

const RELEASE: &str = "ff353ef";
const FIXTURES: &str = "tests/fixtures/format-1";
const SEALING_KEY: &str = "dGhlIHNlYWxpbmcga2V5IG9mIHRoZSBmaXh0dXJlcyE=";

/// Under load: through each replica, makes a key that all accept, and revokes it.
async fn exercise(fleet: &Fleet, stage: &str) {
    let (history, steady) = (History::default(), fleet.hot_key().await);
    let mut keys = vec![steady.clone()];
    for replica in &fleet.replicas {
        keys.push(replica.create_key(&fleet.tenant.admin, json!({"role": "read_only"})).await);
        fleet.warm(keys.last().unwrap()).await;
    }
    let load = history.load(fleet, &keys);
    for (replica, key) in keys[1..].iter().enumerate() {
        history.revoke(fleet, replica, key).await;
        history.probe(fleet, key).join_all().await;
    }
    drop(load);
    let tally = history.check(stage);
    assert_eq!(tally.unavailable, 0, "{stage}");
    assert!(tally.refused_afterwards >= fleet.replicas.len().pow(2), "{stage}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rolling_upgrade_and_rollback_fail_no_request_and_keep_every_revoke() {
    let redis = Redis::start().await;
    let new = Setup::on(&redis.url()).await.env("KEYGATE_USAGE_FLUSH_INTERVAL", "100ms");
    let old = new.clone().release(RELEASE);
    let mut fleet = Fleet::of(vec![old.clone(); 2]).await;
    let limit = json!({"max": 100_000, "window": "1 minute"});
    let steady = [fleet.key_with(json!({"role": "read_only", "rate_limit": limit})).await];

    for (step, setup) in [&new, &new, &old, &old].into_iter().enumerate() {
        let (history, stage) = (History::default(), format!("step {step}"));
        let load = history.load(&fleet, &steady);
        fleet.replicas.push(setup.clone().start().await);
        exercise(&fleet, &stage).await;
        let mut leaver = fleet.replicas.remove(0);
        let load = (history.load(&fleet, &steady), drop(load));
        leaver.stop().await;
        exercise(&fleet, &stage).await;
        drop(load);

        let tally = history.check(&stage);
        assert!(tally.unavailable == 0 && tally.accepted_in_time > 0, "{stage}: {tally:?}");
        for replica in &fleet.replicas {
            assert_eq!(replica.metric("keygate_cache_resets_total").await, 0.0);
            assert_eq!(replica.metric("keygate_store_errors_total").await, 0.0);
        }
    }
    assert_eq!(redis.cli(&["HGET", "keygate:{core}:meta", "format"]), "1");
}

#[tokio::test]
async fn released_keygate_restores_this_ones_backup() {
    let (redis, folder) = (Redis::start().await, tempfile::tempdir().unwrap());
    let [file, store] =
        ["keys.jsonl", "data"].map(|name| folder.path().join(name).display().to_string());
    let new = Setup::on(&redis.url()).await.start().await;
    let admin = new.tenant().await.admin;
    let old = Setup::on(&store).await.release(RELEASE);

    assert_eq!(Process::run(&mut new.setup.command(&["backup", &file])).await.0, Some(0));
    assert_eq!(Process::run(&mut old.command(&["restore", &file])).await.0, Some(0));

    old.start().await.read_events(&admin).await.expect(200);
}

#[tokio::test]
async fn what_the_release_would_misread_is_refused_while_it_runs_and_shuts_it_out_afterwards() {
    let redis = Redis::start().await;
    let new = Setup::on(&redis.url()).await;
    let old = new.clone().release(RELEASE);
    let mut fleet = Fleet::of(vec![new, old.clone()]).await;
    let (key, tenant) = (fleet.hot_key().await, format!("/operator/tenants/{}", fleet.tenant.id));
    let monthly = json!({"max": 5, "window": "calendar month"});

    for call in [
        fleet.manage(0, "POST", &format!("{}/suspend", key.path())),
        fleet.manage(0, "PATCH", &key.path()).json(json!({"rate_limit": monthly})),
        fleet.replicas[0].operator("POST", &format!("{tenant}/suspend")),
        fleet.replicas[0]
            .operator("PATCH", &tenant)
            .json(json!({"rate_limits": {"read": monthly}})),
    ] {
        assert!(call.await.assert_error(409, "state_conflict").contains("older keygate"));
    }
    fleet.warm(&key).await;
    fleet.replicas[1].stop().await;
    fleet.replicas[0].operator("POST", &format!("{tenant}/suspend")).await.expect(200);

    let (code, output) = Process::run(&mut old.command(&["serve"])).await;
    assert!(code == Some(1) && output.contains("format 2"), "{output}");
}

#[tokio::test]
async fn a_frozen_replica_of_the_release_wakes_to_refuse_a_suspended_tenants_key() {
    let redis = Redis::start().await;
    let new = Setup::on(&redis.url()).await.env("KEYGATE_STORE_LEASE", "1s");
    let fleet = Fleet::of(vec![new.clone(), new.release(RELEASE)]).await;
    let (key, suspend) =
        (fleet.hot_key().await, format!("/operator/tenants/{}/suspend", fleet.tenant.id));

    fleet.replicas[1].process.signal(Signal::STOP);
    until("its lease to run out", async || {
        fleet.replicas[0].operator("POST", &suspend).await.status == 200
    })
    .await;
    let waiting = tokio::spawn(fleet.replicas[1].read_events(&key).try_send());
    fleet.replicas[1].process.signal(Signal::CONT);

    assert_ne!(waiting.await.unwrap().ok().map(|reply| reply.status), Some(200));
}

#[tokio::test]
async fn a_suspension_survives_a_backup_that_the_release_refuses_like_the_store_itself() {
    let folder = tempfile::tempdir().unwrap();
    let [file, source, target] =
        ["keys.jsonl", "one", "two"].map(|name| folder.path().join(name).display().to_string());
    let mut gateway = Setup::on(&source).await.start().await;
    let admin = gateway.tenant().await.admin;
    let key = gateway.create_key(&admin, json!({"role": "read_only"})).await;
    gateway.stop().await;
    let old = gateway.setup.clone().release(RELEASE);
    old.clone().start().await.stop().await;
    gateway.restart().await;
    gateway.admin(&admin, "POST", &format!("{}/suspend", key.path())).await.expect(200);
    gateway.stop().await;
    assert_eq!(Process::run(&mut gateway.setup.command(&["backup", &file])).await.0, Some(0));

    for arguments in [&["serve"][..], &["restore", &file, "--store", &target]] {
        let (code, output) = Process::run(&mut old.command(arguments)).await;
        assert!(code == Some(1) && output.contains("format 2"), "{output}");
    }
    let redis = Redis::start().await;
    let restored = Setup::on(&redis.url()).await.env("KEYGATE_STORE_LEASE", "1s");
    assert_eq!(Process::run(&mut restored.command(&["restore", &file])).await.0, Some(0));
    restored.start().await.read_events(&key).await.assert_error(401, "key_suspended");
    assert_eq!(redis.cli(&["HGET", "keygate:{core}:meta", "format"]), "2");
}

#[tokio::test]
async fn keys_that_the_release_makes_or_renames_are_found_and_its_cursors_go_on() {
    let redis = Redis::start().await;
    let new = Setup::on(&redis.url()).await;
    let fleet = Fleet::of(vec![new.clone().release(RELEASE), new]).await;
    let key = fleet.replicas[0]
        .create_key(&fleet.tenant.admin, json!({"name": "Warehouse", "role": "ingest"}))
        .await;
    let finds = async |target: &str| {
        let call = fleet.replicas[1]
            .operator("GET", target)
            .header("x-keygate-tenant-id", &fleet.tenant.id);
        call.await.json["data"][0]["id"] == key.id
    };

    assert!(finds(&format!("/operator/keys?hint={}", &key.secret[44..])).await);
    assert!(finds("/v1/keys?q=ware").await);
    fleet.manage(0, "PATCH", &key.path()).json(json!({"name": "Depot"})).await.expect(200);
    until("the new name", async || finds("/v1/keys?q=depot").await).await;
    assert!(!finds("/v1/keys?q=ware").await);

    let cursor = fleet.manage(0, "GET", "/v1/keys?limit=1").await.json["next_cursor"].take();
    let rest =
        fleet.manage(1, "GET", &format!("/v1/keys?cursor={}", cursor.as_str().unwrap())).await;
    assert_eq!(rest.expect(200)["data"][0]["id"], fleet.tenant.admin.id);
}

/// Later releases may add fields.
fn is_within(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), _) => {
            old.iter().all(|(name, old)| new.get(name).is_some_and(|new| is_within(old, new)))
        }
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_within(old, new))
        }
        _ => old == new,
    }
}

/// `answers` is the file that holds what the release itself listed.
async fn assert_whole(store: &str, answers: &str) {
    let gateway: Gateway = Setup::on(store)
        .await
        .env("KEYGATE_SEALING_KEY", SEALING_KEY)
        .env("KEYGATE_STORE_LEASE", "1s")
        .start()
        .await;
    let answers: Value =
        serde_json::from_slice(&std::fs::read(Path::new(FIXTURES).join(answers)).unwrap()).unwrap();
    for (path, old) in answers.as_object().unwrap() {
        let new = list(&gateway, "t_acme", path).await.into();
        assert!(is_within(old, &new), "{path}: {new:#}");
    }

    let status = async |name: &str| {
        gateway.call("proxy", "GET", "/v1/events").bearer(&format!("fixture-{name}")).await.status
    };
    for (name, expected) in
        [("plain", 200), ("sealed", 200), ("revoked", 401), ("fenced", 403), ("searcher", 403)]
    {
        assert_eq!(status(name).await, expected, "{name}");
    }
    let found =
        gateway.operator("GET", "/v1/keys?q=fenc").header("x-keygate-tenant-id", "t_acme").await;
    assert_eq!(found.expect(200)["data"][0]["name"], "fenced");
    let sealed =
        answers["/v1/keys"].as_array().unwrap().iter().find(|key| key["name"] == "sealed").unwrap();
    let on_sealed = |method, suffix| {
        let path = format!("/v1/keys/{}{suffix}", sealed["id"].as_str().unwrap());
        gateway.operator(method, &path).header("x-keygate-tenant-id", "t_acme")
    };
    assert_eq!(on_sealed("POST", "/reveal").await.expect(200)["secret"], "fixture-sealed");
    on_sealed("DELETE", "").await.expect(200);
    assert_eq!(status("sealed").await, 401);
}

#[tokio::test]
async fn embedded_store_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let mut tar = Command::new("tar");
    assert!(
        tar.arg("-xzf")
            .arg(format!("{FIXTURES}/embedded.tar.gz"))
            .arg("-C")
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );

    assert_whole(folder.path().to_str().unwrap(), "embedded.json").await;
}

#[tokio::test]
async fn redis_of_format_1_opens_whole() {
    let mut redis = Redis::start().await;
    std::fs::copy(format!("{FIXTURES}/redis.rdb"), redis.folder().join("dump.rdb")).unwrap();
    redis.restart().await;

    assert_whole(&redis.url(), "redis.json").await;
}

#[tokio::test]
async fn backup_of_format_1_restores_whole() {
    let redis = Redis::start().await;
    let setup = Setup::on(&redis.url()).await.env("KEYGATE_STORE_LEASE", "1s");

    let (code, output) =
        Process::run(&mut setup.command(&["restore", &format!("{FIXTURES}/backup.jsonl")])).await;

    assert_eq!(code, Some(0), "{output}");
    assert_whole(&redis.url(), "embedded.json").await;
}

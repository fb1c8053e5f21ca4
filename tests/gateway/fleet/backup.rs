//! `keygate backup` and `keygate restore`, within a store and between the two.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::support::{Deployment, Network, Relay, Security, Topology, import, list};
use crate::basics::shell::{bash, manual_blocks};
use crate::harness::{Gateway, Key, OPERATOR_TOKEN, Process, Redis, Setup, Tenant, keygate, until};

/// A scratch folder that holds the backup file and any embedded stores.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    fn file(&self) -> PathBuf {
        self.path("keys.jsonl").into()
    }

    fn spawn(&self, verb: &str, store: &str) -> Process {
        let mut command = keygate();
        command.arg(verb).arg(self.file()).args(["--store", store]).current_dir(&self.0);
        Process::spawn(command.env("KEYGATE_STORE_TIMEOUT", "10s").env("KEYGATE_STORE_LEASE", "1s"))
    }

    async fn run(&self, verb: &str, store: &str) {
        let mut process = self.spawn(verb, store);
        assert!(process.wait().await.success(), "{}", process.output());
    }

    async fn assert_refuses(&self, verb: &str, store: &str, cause: &str) {
        let mut process = self.spawn(verb, store);
        assert_eq!(process.wait().await.code(), Some(1), "{}", process.output());
        assert!(process.output().contains(cause), "{}", process.output());
    }

    /// Backs up an embedded store that has one tenant with this many more keys.
    async fn with_backup(keys: usize) -> (Self, Vec<Key>) {
        let desk = Self::new();
        let mut gateway = serve(&desk.path("old")).await;
        let keys = import(&gateway, &gateway.tenant().await, keys).await;
        gateway.stop().await;
        desk.run("backup", &desk.path("old")).await;
        (desk, keys)
    }
}

async fn serve(store: &str) -> Gateway {
    let sealing_key = "c2VhbGluZyBrZXkgb2YgdGhlIGJhY2t1cCB0ZXN0cyE=";
    let setup = Setup::on(store).await.env("KEYGATE_SEALING_KEY", sealing_key);
    setup.env("KEYGATE_STORE_LEASE", "1s").start().await
}

/// A deployment with some of everything.
struct Estate {
    tenant: Tenant,
    retrievable: Key,
    /// With the error code that each gets, if any.
    keys: Vec<(Key, Option<&'static str>)>,
}

impl Estate {
    async fn build(gateway: &Gateway) -> Self {
        let tenant = gateway.tenant_with(json!({"name": "Acme", "reseller_id": "r_1"})).await;
        let admin = &tenant.admin;
        // More than one page of the backup's reads.
        let mut keys: Vec<_> =
            import(gateway, &tenant, 250).await.into_iter().map(|key| (key, None)).collect();
        let role = json!({"name": "searcher", "scopes": ["search:read"]});
        let role = gateway.operator("POST", "/v1/roles").json(role).await.expect(201);
        let own_role = json!({"name": "reader", "scopes": ["events:read"]});
        gateway.admin(admin, "POST", "/v1/roles").json(own_role).await.expect(201);

        for (method, suffix, body, code) in [
            ("DELETE", "", json!({}), Some("key_revoked")),
            ("DELETE", "?purge=true", json!({}), Some("key_invalid")),
            ("POST", "/expire", json!({}), Some("key_expired")),
            ("POST", "/rotate", json!({}), Some("key_revoked")),
            ("POST", "/rotate", json!({"grace_period": "24h"}), None),
            ("PUT", "/role", json!({"role_id": role["id"]}), Some("insufficient_scope")),
            ("PATCH", "", json!({"ip_allowlist": ["203.0.113.0/24"]}), Some("ip_not_allowed")),
        ] {
            let key = gateway.create_key(admin, json!({"role": "read_only"})).await;
            let target = format!("{}{suffix}", key.path());
            let reply = gateway.admin(admin, method, &target).json(body).await;
            assert!(reply.status < 300, "{}", reply.text);
            keys.push((key, code));
        }
        let fields =
            json!({"role": "operate", "mode": "test", "workspace_id": "w_1", "retrievable": true});
        let retrievable = gateway.create_key(admin, fields).await;
        gateway.read_events(&retrievable).await.expect(200);
        let gone = gateway.tenant().await;
        gateway.operator("DELETE", &format!("/operator/tenants/{}", gone.id)).await.expect(200);
        keys.extend([(retrievable.clone(), None), (gone.admin, Some("key_revoked"))]);
        Self { tenant, retrievable, keys }
    }

    /// Every page of every list, as the operator sees it.
    async fn lists(&self, gateway: &Gateway) -> Vec<Value> {
        let mut items = Vec::new();
        for path in ["/operator/tenants", "/v1/keys", "/v1/roles", "/v1/keys/events"] {
            items.extend(list(gateway, &self.tenant.id, path).await);
        }
        items
    }

    async fn assert_alive_in(&self, gateway: &Gateway) {
        for (key, code) in &self.keys {
            let reply = gateway.read_events(key).await;
            assert_eq!(reply.json["error"]["code"].as_str(), *code, "{}", key.object);
        }
        let admin = &self.tenant.admin;
        let reveal = format!("{}/reveal", self.retrievable.path());
        let revealed = gateway.admin(admin, "POST", &reveal).await.expect(200);
        assert_eq!(revealed["secret"], self.retrievable.secret);

        let taken = json!({"name": "imported 0", "role": "ingest"});
        gateway
            .admin(admin, "POST", "/v1/keys")
            .json(taken)
            .await
            .assert_error(409, "state_conflict");
        gateway.admin(admin, "DELETE", &admin.path()).await.assert_error(409, "state_conflict");
        let newest = gateway.create_key(admin, json!({"role": "ingest"})).await;
        assert_eq!(gateway.admin(admin, "GET", "/v1/keys").await.json["data"][0]["id"], newest.id);
    }
}

async fn assert_moves(desk: &Desk, from: &str, to: &str) {
    let mut old = serve(from).await;
    let estate = Estate::build(&old).await;
    // Stopping flushes `last_used_at`.
    old.stop().await;
    old.restart().await;
    let lists = estate.lists(&old).await;
    old.stop().await;

    desk.run("backup", from).await;
    desk.run("restore", to).await;

    let new = serve(to).await;
    assert_eq!(estate.lists(&new).await, lists);
    estate.assert_alive_in(&new).await;
    let file = std::fs::read_to_string(desk.file()).unwrap();
    assert!(estate.keys.iter().all(|(key, _)| !file.contains(&key.secret)));
}

#[tokio::test]
async fn deployment_moves_from_the_embedded_store_to_redis() {
    let (desk, redis) = (Desk::new(), Redis::start().await);

    assert_moves(&desk, &desk.path("old"), &redis.url()).await;
}

#[tokio::test]
async fn deployment_moves_from_redis_to_the_embedded_store() {
    let (desk, redis) = (Desk::new(), Redis::start().await);

    assert_moves(&desk, &redis.url(), &desk.path("new")).await;
}

#[tokio::test]
async fn backup_goes_into_a_running_cluster_and_comes_out_the_same() {
    let (desk, keys) = Desk::with_backup(3).await;
    let deployment = Deployment::start(Topology::Cluster, Security::Open).await;
    let gateway = serve(&deployment.url).await;
    gateway.read_events(&keys[0]).await.assert_error(401, "key_invalid");

    desk.run("restore", &deployment.url).await;
    let first = std::fs::read_to_string(desk.file()).unwrap();
    std::fs::remove_file(desk.file()).unwrap();
    desk.run("backup", &deployment.url).await;

    let second = std::fs::read_to_string(desk.file()).unwrap();
    assert_eq!(first.split_once('\n').unwrap().1, second.split_once('\n').unwrap().1);
    until("the restored key", async || gateway.read_events(&keys[0]).await.status == 200).await;
}

#[tokio::test]
async fn running_gateway_restores_and_backs_up_the_embedded_store_that_it_has_locked() {
    let (desk, keys) = Desk::with_backup(500).await;
    let (store, first) = (desk.path("new"), std::fs::read_to_string(desk.file()).unwrap());
    let gateway = serve(&store).await;
    gateway.read_events(&keys[0]).await.assert_error(401, "key_invalid");
    std::fs::write(desk.file(), &first[..first.len() / 2]).unwrap();
    desk.assert_refuses("restore", &store, "keys.jsonl").await;
    std::fs::remove_file(desk.file()).unwrap();
    desk.assert_refuses("backup", &store, "has no tenants").await;
    std::fs::write(desk.file(), &first).unwrap();

    desk.run("restore", &store).await;
    desk.assert_refuses("restore", &store, "already has tenants").await;
    std::fs::remove_file(desk.file()).unwrap();
    desk.run("backup", &store).await;

    let second = std::fs::read_to_string(desk.file()).unwrap();
    assert_eq!(first.split_once('\n').unwrap().1, second.split_once('\n').unwrap().1);
    until("the restored key", async || gateway.read_events(&keys[0]).await.status == 200).await;
}

#[tokio::test]
async fn folder_keeps_its_newest_backups_and_loses_none_to_a_failed_one() {
    let (desk, _) = Desk::with_backup(1).await;
    let folder = TempDir::new().unwrap();
    let earlier =
        ["keygate-20010101T000000Z.jsonl", "keygate-20020101T000000Z.jsonl", "mine.jsonl"];
    earlier.iter().for_each(|name| std::fs::write(folder.path().join(name), "").unwrap());
    let back_up = async |store: &str| {
        let mut command = keygate();
        command.arg("backup").arg(folder.path()).args([
            "--keep",
            "2",
            "--store",
            &desk.path(store),
        ]);
        let (code, _) = Process::run(&mut command).await;
        let files = folder.path().read_dir().unwrap();
        let mut names: Vec<_> = files.map(|file| file.unwrap().file_name()).collect();
        names.sort();
        (code, names)
    };

    assert_eq!(back_up("missing").await, (Some(1), earlier.map(Into::into).to_vec()));
    let (code, names) = back_up("old").await;

    assert_eq!((code, names.len()), (Some(0), 3));
    assert_eq!([&names[0], &names[2]], [earlier[1], earlier[2]]);
    std::fs::rename(folder.path().join(&names[1]), desk.file()).unwrap();
    desk.run("restore", &desk.path("new")).await;
}

#[tokio::test]
async fn interrupted_restore_bars_changes_and_new_gateways_until_it_is_run_again() {
    let (desk, keys) = Desk::with_backup(1000).await;
    let redis = Redis::start().await;
    let relay = Relay::to(redis.port).await;
    let running = serve(&redis.url()).await;
    running.read_events(&keys[0]).await.assert_error(401, "key_invalid");
    let stored = || redis.cli(&["KEYS", "keygate:{core}:r:key/*"]).lines().count();

    relay.set(Network::Slow(Duration::from_millis(200)));
    let mut restore = desk.spawn("restore", &relay.url());
    until("the first keys", async || stored() > 0).await;
    restore.kill();
    assert!(stored() < keys.len());
    let change = running.operator("POST", "/operator/tenants").json(json!({"name": "Early"}));
    change.await.assert_error(503, "store_unavailable");
    for key in [&keys[0], &keys[999]] {
        running.read_events(key).await.assert_error(503, "store_unavailable");
    }
    let mut half = keygate();
    half.args(["backup", &desk.path("half.jsonl"), "--store", &redis.url()]);
    let (code, output) = Process::run(&mut half).await;
    assert!(code == Some(1) && output.contains("part-way through a restore"), "{output}");
    let mut command = keygate();
    command.args(["serve", "--store", &redis.url(), "--upstream", &running.upstream().url()]);
    command.args(["--listen", "0", "--admin-listen", "off", "--ops-listen", "0"]);
    let mut newcomer = Process::spawn(&mut command);
    assert!(!newcomer.wait().await.success() && newcomer.output().contains("keygate restore"));
    desk.run("restore", &redis.url()).await;

    assert_eq!(stored(), keys.len() + 1);
    serve(&redis.url()).await.read_events(&keys[999]).await.expect(200);
}

#[tokio::test]
async fn restore_never_goes_over_live_data() {
    let (desk, keys) = Desk::with_backup(1).await;
    let redis = Redis::start().await;
    desk.run("restore", &redis.url()).await;
    let gateway = serve(&redis.url()).await;
    let tenant = gateway.operator("GET", "/operator/tenants").await.json["data"][0]["id"].clone();
    let revoke = gateway.operator("DELETE", &keys[0].path());
    revoke.header("x-keygate-tenant-id", tenant.as_str().unwrap()).await.expect(200);

    desk.assert_refuses("restore", &redis.url(), "already has tenants").await;

    gateway.read_events(&keys[0]).await.assert_error(401, "key_revoked");
}

#[tokio::test]
async fn damaged_or_newer_file_is_refused_before_anything_is_written() {
    let (desk, _) = Desk::with_backup(3).await;
    let redis = Redis::start().await;
    let whole = std::fs::read_to_string(desk.file()).unwrap();
    let lines: Vec<_> = whole.lines().collect();
    let mut with_another_digest = whole.clone();
    let at = whole.find(r#""digest":""#).unwrap() + 12;
    with_another_digest.replace_range(at..=at, if &whole[at..=at] == "0" { "1" } else { "0" });

    for (text, cause) in [
        (lines[..lines.len() - 1].join("\n"), "incomplete"),
        ([&lines[..2], &lines[3..]].concat().join("\n"), "incomplete"),
        (whole.replacen(r#""digest""#, "", 1), "keys.jsonl:3"),
        (whole.replace(r#""keygate_backup":1"#, r#""keygate_backup":3"#), "upgrade keygate"),
        (whole.replacen("imported 0", "imported 7", 1), "checksum"),
        (with_another_digest, "checksum"),
        (String::new(), "not a keygate backup"),
    ] {
        std::fs::write(desk.file(), text).unwrap();
        desk.assert_refuses("restore", &redis.url(), cause).await;
        assert_eq!(redis.cli(&["DBSIZE"]), "0");
    }
}

#[tokio::test]
async fn backup_overwrites_nothing_and_only_its_owner_can_read_it() {
    let (desk, _) = Desk::with_backup(1).await;
    let before = std::fs::read(desk.file()).unwrap();

    desk.assert_refuses("backup", &desk.path("old"), "already exists").await;

    assert_eq!(std::fs::read(desk.file()).unwrap(), before);
    assert_eq!(std::fs::metadata(desk.file()).unwrap().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn backup_of_a_folder_that_is_empty_or_mistyped_leaves_no_file() {
    let desk = Desk::new();
    let _gateway = serve(&desk.path("busy")).await;

    for folder in ["busy", "mistyped"] {
        desk.assert_refuses("backup", &desk.path(folder), folder).await;
        assert!(!desk.file().exists());
    }
}

#[tokio::test]
async fn empty_store_is_not_backed_up_and_is_named() {
    let (desk, redis) = (Desk::new(), Redis::start().await);
    let mut gateway = serve(&desk.path("empty")).await;
    let url = format!("http://{}", gateway.address("admin"));

    let (code, output) = Process::run(&mut gateway.setup.command(&[
        "backup",
        &desk.path("keys.jsonl"),
        "--url",
        &url,
    ]))
    .await;
    gateway.stop().await;

    assert!(code == Some(1) && output.contains(&desk.path("empty")), "{output}");
    desk.assert_refuses("backup", &desk.path("empty"), &desk.path("empty")).await;
    desk.assert_refuses("backup", &redis.url(), &redis.port.to_string()).await;
    assert!(!desk.file().exists());
}

#[tokio::test]
async fn only_the_operator_on_the_admin_listener_gets_a_backup() {
    let desk = Desk::new();
    let gateway =
        Setup::on(&desk.path("data")).await.config("admin.expose_on_proxy = true").start().await;
    let admin = gateway.tenant().await.admin;

    gateway.admin(&admin, "GET", "/operator/backup").await.assert_error(403, "insufficient_scope");
    assert_ne!(
        gateway.call("proxy", "GET", "/operator/backup").bearer(OPERATOR_TOKEN).await.status,
        200
    );
    let mut wrong =
        gateway.setup.command(&["backup", "-", "--url", &gateway.address("admin").to_string()]);
    let (code, output) =
        Process::run(wrong.env("KEYGATE_OPERATOR_TOKEN", "not-the-operators-token")).await;
    assert!(code == Some(1) && output.contains("key_invalid"), "{output}");
}

#[tokio::test]
async fn manuals_commands_copy_a_running_gateway_through_a_pipe() {
    let (desk, redis) = (Desk::new(), Redis::start().await);
    let gateway = serve(&desk.path("old")).await;
    let admin = gateway.tenant().await.admin;
    let script = [
        manual_blocks("docs/backup.md", "Backing up", "sh"),
        manual_blocks("docs/backup.md", "Restoring", "sh"),
    ]
    .concat()
    .concat();
    let script = script
        .replace("127.0.0.1:8081", &gateway.address("admin").to_string())
        .replace("redis://127.0.0.1:6379", &redis.url());

    let prelude =
        format!("cd {}; keygate() {{ {} \"$@\"; }}", desk.path(""), env!("CARGO_BIN_EXE_keygate"));
    bash(
        &format!("{prelude}\n{script}"),
        &[("KEYGATE_OPERATOR_TOKEN", OPERATOR_TOKEN), ("KEYGATE_STORE_TIMEOUT", "10s")],
    )
    .await;

    assert!(desk.file().exists());
    serve(&redis.url()).await.read_events(&admin).await.expect(200);
}

#[tokio::test]
async fn user_that_can_only_read_gets_a_backup_only_of_a_store_at_rest() {
    let (desk, redis) = (Desk::new(), Redis::start().await);
    serve(&redis.url()).await.tenant().await;
    redis.cli(&["ACL", "SETUSER", "reader", "on", ">secret", "~*", "+@all", "-@write"]);
    let url = redis.url().replace("://", "://reader:secret@");
    desk.run("backup", &url).await;
    std::fs::remove_file(desk.file()).unwrap();

    redis.cli(&["ZADD", "keygate:{core}:i:erasing", "1", "t_gone/purge"]);

    desk.assert_refuses("backup", &url, "back up with --url").await;
}

#[tokio::test]
async fn copies_for_a_backup_that_died_go_with_the_next_one() {
    let (desk, redis) = (Desk::new(), Redis::start().await);
    serve(&redis.url()).await.tenant().await;
    let far = (jiff::Timestamp::now().as_millisecond() + 120_000).to_string();
    redis.cli(&[
        "HSET",
        "keygate:{core}:meta",
        "snapshot",
        "1",
        "snapshots",
        r#"{"dead":[1,1]}"#,
        "snapshots_until",
        &far,
    ]);
    redis.cli(&["HSET", "keygate:{core}:undo", "1record", "{}"]);

    desk.run("backup", &redis.url()).await;

    assert_eq!(redis.cli(&["KEYS", "*:undo*"]), "");
}

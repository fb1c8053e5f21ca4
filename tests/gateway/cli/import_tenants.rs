//! One file for many tenants.

use std::collections::HashSet;

use rustix::process::Signal;
use serde_json::json;

use super::moving::{Move, of_rows};
use super::run::{Shell, column, old_secret, read_events};
use crate::harness::{Gateway, Redis, Setup, StoreKind, on_both_stores, until};

on_both_stores!(import_that_is_killed_and_run_again_loses_and_doubles_nothing);

const TWO_TENANTS: &str =
    "tenant_id,name,secret,role\nnorth,Shop,@1,read_only\nsouth,Shop,@2,read_only";

#[tokio::test]
async fn tenants_in_a_column_are_made_on_request_with_no_key_but_those_imported() {
    let mut moving = Move::new().await;
    moving.shell.run("tenants create --id north --name North").await.expect(0);
    moving.save(TWO_TENANTS);

    moving.twice("").await.fails(8, "export:3: there is no tenant south; --create-tenants");
    let ran = moving.twice("--create-tenants").await.expect(0).remarks("has no admin key");

    assert_eq!(of_rows(&ran, "status"), json!(["exists", "created"]));
    assert_eq!(ran.json()["tenants_created"], json!(["south"]));
    assert_eq!(moving.answers(2).await, "ok ok");
    assert_eq!(moving.gateway.upstream().last().header("x-keygate-tenant-id"), Some("south"));
    assert_eq!(column(&moving.shell.json("keys list --tenant south").await, "name"), ["Shop"]);
    let admin = moving.shell.json("keys create --tenant south --name Admin --role admin").await;
    let own = Shell::at(&moving.gateway).env("KEYGATE_TOKEN", admin["secret"].as_str().unwrap());
    own.run("keys create --name Till --role ingest").await.expect(0);
}

#[tokio::test]
async fn tenant_flag_is_for_rows_that_name_none() {
    let mut moving = Move::new().await;
    moving.save("tenant,name,secret\nnorth,Shop,@1\n,Till,@2");
    moving.twice("--create-tenants").await.fails(8, "export:3: it belongs to no tenant");
    moving.run("--tenant south").await.fails(4, "--create-tenants makes it");

    let ran = moving.twice("--tenant south --create-tenants").await.expect(0);

    assert_eq!(of_rows(&ran, "tenant_id"), json!(["north", "south"]));
    moving.save("name,secret\nShop,@1");
    moving.run("").await.fails(2, "name it with --tenant");
}

#[tokio::test]
async fn dry_run_shows_each_row_and_new_tenant_and_changes_nothing() {
    let mut moving = Move::new().await;
    moving.import("name,secret\nShop,@1\nTill,@2", "").await.expect(0);
    let (ours, theirs) = (moving.secret(1), moving.secret(2));
    moving.save(&format!(
        "tenant,name,secret,role\nt10,Shop,{ours},ingest\nt10,Shop,@1,ingest\nnew,CI,@2,ingest\n\
         thief,Copy,{theirs},ingest\nnew,Wrong,@3,owner"
    ));

    let ran =
        moving.run("--dry-run --create-tenants").await.fails(8, "1 tenant would be created: new");

    assert!(ran.row("2").starts_with("exists t10 Shop active read_only"), "{ran:#?}");
    assert!(ran.row("3").starts_with("create t10 Shop (2) active ingest"), "{ran:#?}");
    assert!(ran.row("4").starts_with("create new (new) CI key"), "{ran:#?}");
    assert!(ran.row("5").ends_with("Another tenant has a key with this secret."), "{ran:#?}");
    assert!(ran.row("6").starts_with("refuse"), "{ran:#?}");
    ran.prints("2 would be created, 1 already there, 2 would fail");
    assert_eq!(moving.answers(2).await, "key_invalid key_invalid");
    assert_eq!(column(&moving.shell.json("tenants list").await, "id"), ["t10"]);

    moving.run("--create-tenants").await.expect(8).prints("2 created, 1 already there, 2 failed");
    assert_eq!(column(&moving.shell.json("tenants list").await, "id"), ["new", "t10"]);
}

#[tokio::test]
async fn deleted_tenant_refuses_its_own_rows_only() {
    let mut moving = Move::new().await;
    moving.shell.run("tenants create --id north --name North").await.expect(0);
    moving.shell.run("tenants delete north --yes").await.expect(0);
    moving.save(TWO_TENANTS);

    moving.twice("--create-tenants").await.fails(8, "export:2: This tenant has been deleted");

    assert_eq!(moving.answers(2).await, "key_invalid ok");
}

#[tokio::test]
async fn beside_an_older_replica_disabled_keys_wait_and_the_rest_work_on_both() {
    let redis = Redis::start().await;
    let setup = Setup::on(&redis.url()).await;
    let mut old = setup.clone().release("ff353ef").start().await;
    let new = setup.start().await;
    let shell = Shell::operator(&new);
    let (former, busy) = (old_secret(1), old_secret(2));
    let rows =
        format!("name,secret,enabled,created_at\nFormer,{former},no,\nBusy,{busy},yes,2020-01-01");
    let command = "keys import - --tenant north --create-tenants";

    shell
        .pipe(&rows, command)
        .await
        .fails(8, "-:2: ")
        .prints("1 created, 0 already there, 1 failed");
    read_events(&old, &busy).await.expect(200);
    read_events(&old, &former).await.assert_error(401, "key_invalid");

    old.stop().await;
    shell.pipe(&rows, command).await.expect(0).prints("1 created, 1 already there");
    read_events(&new, &former).await.assert_error(401, "key_suspended");
}

async fn import_that_is_killed_and_run_again_loses_and_doubles_nothing(store: StoreKind) {
    const TENANTS: usize = 50;
    const KEYS: usize = 100 * TENANTS;
    let gateway = Gateway::start(store).await;
    let shell = Shell::operator(&gateway);
    let row = |number| format!("t{},default,{}\n", number % TENANTS, old_secret(number));
    shell.write(
        "keys.csv",
        format!("tenant,name,secret\n{}", String::from_iter((0..KEYS).map(row))),
    );
    let command = "keys import keys.csv --create-tenants";

    let mut first = shell.spawn(command);
    until("a key of the fifth tenant", async || {
        read_events(&gateway, &old_secret(4)).await.status == 200
    })
    .await;
    first.signal(Signal::KILL);
    assert!(!first.wait().await.success(), "it ended before it could be killed");
    let second = shell.in_terminal("", command).await.expect(0);

    second.prints(&format!("/{KEYS} keys")).prints(" 0 failed").never_shows(" 0 already there");
    assert_eq!(shell.json("tenants list").await.as_array().unwrap().len(), TENANTS);
    for tenant in 0..TENANTS {
        let keys = shell.json(&format!("keys list --tenant t{tenant}")).await;
        let names = column(&keys, "name");
        assert_eq!((names.len(), HashSet::<_>::from_iter(&names).len()), (100, 100));
        assert!(names.contains(&"default (100)"));
        read_events(&gateway, &old_secret(KEYS - 1 - tenant)).await.expect(200);
    }
}

#[tokio::test]
async fn tenant_can_be_mapped_from_the_object_around_the_rows() {
    let text = r#"[
        {"name": "north", "customer": {"id": "n1"}, "keys": [{"name": "Shop", "key": "@1"}]},
        {"name": "south", "customer": {"id": "s1"}, "keys": [{"name": "Shop", "key": "@2"}]}]"#;
    let mut moving = Move::new().await;
    for (from, tenants) in [("outer.name", ["north", "south"]), ("customer.id", ["n1", "s1"])] {
        moving.save(text);
        let ran = moving.twice(&format!("--map {from}=tenant_id --create-tenants")).await.expect(0);
        assert_eq!(of_rows(&ran, "tenant_id"), json!(tenants));
    }
    moving.run("--map name=tenant_id --create-tenants").await.fails(1, "outer.name");
}

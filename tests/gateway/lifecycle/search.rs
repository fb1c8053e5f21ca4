//! Finding keys: within a tenant, and as the operator across all.

use serde_json::{Value, json};

use super::support::{DAY, Scene, each};
use crate::harness::{Call, Key, StoreKind, on_both_stores};

on_both_stores!(
    search_reaches_every_key_by_word_hint_or_id,
    ids_that_start_alike_are_found_on_the_first_page,
    the_operator_finds_a_key_by_secret_id_or_hint_with_no_tenant_named,
    the_operator_pages_through_every_tenants_keys,
    keys_about_to_expire_are_listed_soonest_first,
);

/// One field of every item, following the cursors.
async fn all(call: impl Fn(&str) -> Call, target: &str, field: &str) -> Vec<String> {
    let (mut values, mut next) = (Vec::new(), target.to_owned());
    loop {
        let page = call(&next).await.expect(200);
        values.extend(each(&page, field));
        let Some(cursor) = page["next_cursor"].as_str() else { return values };
        next = format!("{target}&cursor={cursor}");
    }
}

async fn names(scene: &Scene, by: &Key, query: &str) -> Vec<String> {
    all(|target| scene.admin(by, "GET", target), &format!("/v1/keys?limit=7&q={query}"), "name")
        .await
}

async fn search_reaches_every_key_by_word_hint_or_id(store: StoreKind) {
    let scene = Scene::start(store).await;
    let (admin, old) =
        (&scene.acme.admin, scene.reader(json!({"name": "Müller's mühle, Müllheim"})).await);
    let row = |n| json!({"name": format!("Customer{n} feed"), "role": "read_only", "secret": format!("s-{n}")});
    scene.import((100..400).map(row).collect()).await;
    scene
        .create_key(
            &scene.tenant().await.admin,
            json!({"name": "Müller elsewhere", "role": "admin"}),
        )
        .await;

    let hint = old.object["hint"].as_str().unwrap();
    for query in
        ["müll", "MÜLLER mühle", "mü", &old.id, hint, &hint.replace('…', "..."), &old.secret[44..]]
    {
        assert!(
            names(&scene, admin, query).await.contains(&"Müller's mühle, Müllheim".to_owned()),
            "{query}"
        );
    }
    assert_eq!(names(&scene, admin, "mü").await.len(), 1);
    assert_eq!(names(&scene, admin, "feed customer123").await, ["Customer123 feed"]);
    assert_eq!(names(&scene, admin, "customer 39").await.len(), 10);
    assert_eq!(
        names(&scene, admin, "cust").await,
        Vec::from_iter((100..400).rev().map(|n| format!("Customer{n} feed")))
    );
    for query in ["customers", "!!", "müll&status=revoked", "müll&mode=test"] {
        assert_eq!(names(&scene, admin, query).await, [""; 0], "{query}");
    }

    scene.patch(&old, json!({"name": "Renamed"})).await;
    assert_eq!(
        (names(&scene, admin, "müll").await.len(), names(&scene, admin, "renam").await.len()),
        (0, 1)
    );
    let pinned = scene
        .key(json!({"name": "Customer of one workspace", "role": "admin", "workspace_id": "w"}))
        .await;
    assert_eq!(names(&scene, &pinned, "customer").await, ["Customer of one workspace"]);
    assert_eq!(names(&scene, &pinned, &old.id).await, [""; 0]);
}

async fn ids_that_start_alike_are_found_on_the_first_page(store: StoreKind) {
    let scene = Scene::start(store).await;
    let row = |n| json!({"name": format!("acct-{n:010}"), "role": "read_only", "secret": format!("s-{n}")});
    for batch in 0..4 {
        scene.import((800 * batch..800 * (batch + 1)).map(row).collect()).await;
    }

    let page = scene.as_admin("GET", "/v1/keys?q=acct-0000000005").await.expect(200);

    assert_eq!(
        (each(&page, "name"), &page["has_more"]),
        (vec!["acct-0000000005".to_owned()], &json!(false))
    );
}

async fn the_operator_finds_a_key_by_secret_id_or_hint_with_no_tenant_named(store: StoreKind) {
    let scene = Scene::start(store).await;
    let key = scene.reader(json!({})).await;
    let find =
        |secret: &str| scene.operator("POST", "/operator/keys/find").json(json!({"key": secret}));
    let listed = async |query: &str| {
        scene.operator("GET", &format!("/operator/keys?{query}")).await.expect(200)
    };
    scene.revoke(&scene.acme.admin, &key).await;

    let found = find(&format!("{}\n", key.secret)).await;

    assert_eq!([&found.json["key"]["id"], &found.json["tenant"]["id"]], [&key.id, &scene.acme.id]);
    assert!(!found.text.contains(&key.secret));
    find("never a key").await.assert_error(404, "not_found");
    let hint = key.object["hint"].as_str().unwrap();
    for query in
        [format!("id={}", key.id), format!("hint={hint}"), format!("hint={}", &key.secret[44..])]
    {
        let page = listed(&query).await;
        assert_eq!(
            (each(&page, "id"), each(&page, "tenant_id")),
            (vec![key.id.clone()], vec![scene.acme.id.clone()])
        );
    }
    assert_eq!(listed(&format!("hint={}", hint.replace("live", "test"))).await["data"], json!([]));
    for (method, path) in
        [("POST", "/operator/keys/find"), ("GET", "/operator/keys"), ("GET", "/operator/usage")]
    {
        scene.as_admin(method, path).await.assert_error(403, "insufficient_scope");
    }
}

async fn the_operator_pages_through_every_tenants_keys(store: StoreKind) {
    let scene = Scene::start(store).await;
    let paused = scene.reader(json!({})).await;
    scene.on(&paused, "POST", "/suspend").await.expect(200);
    let mut ids = vec![scene.acme.admin.id.clone(), paused.id.clone()];
    for number in 0..30 {
        let admin = scene.tenant().await.admin;
        ids.push(admin.id.clone());
        for _ in 0..number % 3 {
            ids.push(scene.create_key(&admin, json!({"role": "ingest"})).await.id);
        }
    }
    ids.reverse();
    let list = |target: &str| scene.operator("GET", target);

    for limit in [1, 7, 100] {
        assert_eq!(all(list, &format!("/operator/keys?limit={limit}"), "id").await, ids);
    }
    assert_eq!(all(list, "/operator/keys?status=suspended", "id").await, [paused.id]);
}

async fn keys_about_to_expire_are_listed_soonest_first(store: StoreKind) {
    let scene = Scene::start(store).await;
    let mut keys = Vec::new();
    for days in [20, 5, 5, 1, 40, 2] {
        keys.push(scene.reader(json!({"expires_at": scene.clock.after(days * DAY)})).await);
    }
    scene.revoke(&scene.acme.admin, &keys[3]).await;
    scene.patch(&keys[5], json!({"expires_at": Value::Null})).await;

    let ids = all(|target| scene.as_admin("GET", target), "/v1/keys/expiring?limit=1", "id").await;

    assert_eq!(ids, [2, 1, 0].map(|at| keys[at].id.clone()));
}

#[tokio::test]
async fn a_tenant_made_after_a_billion_changes_is_in_the_operators_list() {
    let scene = Scene::start(StoreKind::Redis).await;
    scene.redis().cli(&["SET", "keygate:{core}:r:revision/*", "1000000000"]);
    let late = scene.tenant().await.admin;

    let ids = all(|target| scene.operator("GET", target), "/operator/keys?limit=1", "id").await;

    assert_eq!(ids, [late.id, scene.acme.admin.id.clone()]);
}

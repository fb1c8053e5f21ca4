//! Exports of AWS API Gateway, Kong and Unkey come in as they are.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::moving::{Move, of_keys, of_rows};
use super::run::read_events;

#[tokio::test]
async fn aws_key_that_was_disabled_is_suspended_in_every_shape() {
    let shapes = [
        "Name,key,description,Enabled,usageplanIds\nFeed,@1,Stock,TRUE,p1\nFormer,@2,,FALSE,p1",
        "UsageplanIds,ENABLED,Key,name\n\"p1,p2\",,@1,Feed\n'p1,p2,p3',false,@2,Former",
        r#"{"items": [
            {"id": "@1", "value": "@1", "name": "Feed", "enabled": true, "stageKeys": ["a/dev"],
             "createdDate": 1709287200.5, "lastUpdatedDate": 1709287200, "tags": {"key": "x"}},
            {"id": "b2", "value": "@2", "name": "Former", "enabled": false, "stageKeys": [],
             "createdDate": "2024-03-01T11:00:00+01:00", "customerId": "c9"}], "warnings": []}"#,
        "items:\n- createdDate: '2024-03-01T10:00:00+00:00'\n  enabled: true\n  id: a1\n  name: Feed\n  \
         stageKeys: []\n  value: @1\n- enabled: false\n  id: b2\n  name: Former\n  value: @2\n",
    ];
    let mut moving = Move::new().await;
    for text in shapes {
        let ran =
            moving.import(text, "").await.expect(0).remarks("AWS").remarks("--role or --scopes");

        assert_eq!(of_keys(&ran, "name"), json!(["Feed", "Former"]));
        assert_eq!(of_keys(&ran, "role"), json!(["read_only", "read_only"]));
        assert_eq!(moving.answers(2).await, "ok key_suspended");
    }
}

#[tokio::test]
async fn aws_export_says_what_it_lacks() {
    let mut moving = Move::new().await;
    let of_plan = r#"{"items": [{"id": "a1", "type": "API_KEY", "value": "@1", "name": "Feed"}], "NextToken": "n"}"#;
    let ran = moving.import(of_plan, "--role ingest").await.expect(0);
    let ran = ran.remarks("does not say which keys are disabled").remarks("more follow");
    assert_eq!(of_keys(&ran, "role"), json!(["ingest"]));

    let no_values = r#"{"items": [{"id": "a1", "name": "Feed", "enabled": true,
        "createdDate": 1709287200, "stageKeys": [], "tags": {"key": "x"}}]}"#;
    moving.import(no_values, "").await.fails(1, "--include-values");
    moving.import("Key,name,Blocked IPs\n@1,Feed,10.0.0.1", "").await.fails(1, "\"Blocked IPs\"");
}

const CONSUMERS: &str = "\
_format_version: '3.0'
consumers:
- username: warehouse
  tags: [eu]
  keyauth_credentials: [{key: @1}, {key: @2, tags: [spare]}]
- custom_id: Ann & Co
  keyauth_credentials: [{key: @3}]
  basicauth_credentials: [{username: ann, password: other}]
- username: no-keys
";

#[tokio::test]
async fn kong_consumers_become_tenants_unless_one_is_named() {
    let mut moving = Move::new().await;
    let ran = moving.import(CONSUMERS, "").await.expect(0).remarks("basicauth_credentials");
    assert_eq!(of_keys(&ran, "name"), json!(["warehouse", "warehouse (2)", "Ann & Co"]));
    assert_eq!(ran.json()["tenants_created"], json!(["t10"]));

    moving.save(CONSUMERS);
    let ran = moving.twice("").await.expect(0).remarks("\"Ann & Co\" is not a valid tenant id");

    let ann = format!("Ann-Co-{}", &hex::encode(Sha256::digest("Ann & Co"))[..12]);
    assert_eq!(of_rows(&ran, "tenant_id"), json!(["warehouse", "warehouse", ann]));
    assert_eq!(moving.answers(3).await, "ok ok ok");
    assert_eq!(moving.gateway.upstream().last().header("x-keygate-tenant-id"), Some(&*ann));
    assert_eq!(moving.shell.json(&format!("tenants show {ann}")).await["name"], "Ann & Co");
}

#[tokio::test]
async fn kong_credentials_and_plugins_find_their_consumer_from_anywhere() {
    let shapes = [
        "_format_version: '2.1'\nkeyauth_credentials:\n- {consumer: shop, key: @1}\n\
         - {consumer: {id: c2}, key: @2}\n---\n_format_version: '2.1'\nconsumers:\n\
         - {username: shop}\n- {username: former, id: c2}\nplugins:\n\
         - {name: request-termination, consumer: c2}\n",
        r#"{"_format_version": "3.0", "consumers": [
            {"username": "shop", "keyauth_credentials": [{"key": "@1", "ttl": 0}],
             "plugins": [{"name": "request-termination", "enabled": false}]},
            {"username": "former", "keyauth_credentials": [{"key": "@2"}], "groups": [{"name": "gone"}]}],
            "consumer_groups": [{"name": "gone", "plugins": [{"name": "request-termination"}]}]}"#,
        r#"{"data": [{"id": "k1", "key": "@1", "consumer": {"id": "c1"}, "created_at": 1709287200, "ttl": null, "tags": null}], "next": "/key-auths?offset=x"}
           {"data": [{"id": "k2", "key": "@2", "consumer": {"id": "c2"}}], "next": null}
           {"data": [{"id": "c1", "username": "shop"}, {"id": "c2", "username": "former", "custom_id": null}], "next": null}
           {"data": [{"name": "request-termination", "config": {}, "consumer": {"id": "c2"}, "route": null}], "next": null}"#,
        "_format_version: '3.0'\n_stop: &stop {plugins: [{name: request-termination}]}\nconsumers:\n\
         - {username: shop, keyauth_credentials: [{key: @1}]}\n\
         - {<<: *stop, username: former, keyauth_credentials: [{key: @2}]}\n",
    ];
    let mut moving = Move::new().await;
    for text in shapes {
        let ran = moving.import(text, "").await.expect(0).never_shows("more follow");

        assert_eq!(of_keys(&ran, "name"), json!(["shop", "former"]), "{text}");
        assert_eq!(moving.answers(2).await, "ok key_suspended", "{text}");
    }
}

fn consumer_with(more: &str, general: &str) -> String {
    format!(
        "_format_version: '3.0'\nconsumers:\n- {{username: plain, acls: [{{group: staff}}], \
         keyauth_credentials: [{{key: @1}}]}}\n\
         - {{username: bound, keyauth_credentials: [{{key: @2}}], {more}}}\n{general}"
    )
}

#[tokio::test]
async fn kong_plugins_that_restrict_a_consumer_become_settings() {
    let cases = [
        ("ip-restriction, config: {allow: [10.0.0.0/8]}", "ip_allowlist", json!(["10.0.0.0/8"])),
        ("ip-restriction, config: {whitelist: [10.0.0.1]}", "ip_allowlist", json!(["10.0.0.1/32"])),
        (
            "ip-restriction, config: {deny: [0.0.0.0/1]}",
            "ip_allowlist",
            json!(["128.0.0.0/1", "::/0"]),
        ),
        (
            "ip-restriction, config: {allow: [10.0.0.0/8], deny: [10.64.0.0/10]}",
            "ip_allowlist",
            json!(["10.0.0.0/10", "10.128.0.0/9"]),
        ),
        (
            "rate-limiting, config: {minute: 5, hour: 300, day: null}",
            "rate_limit",
            json!({"max": 5, "window": "1 minute"}),
        ),
        (
            "rate-limiting, config: {month: 2000000}",
            "rate_limit",
            json!({"max": 2_000_000, "window": "calendar month"}),
        ),
        (
            "rate-limiting-advanced, config: {limit: [9], window_size: [30]}",
            "rate_limit",
            json!({"max": 9, "window": "30 seconds"}),
        ),
    ];
    let mut moving = Move::new().await;
    for (plugin, field, value) in cases {
        let text = consumer_with(&format!("plugins: [{{name: {plugin}}}, {{name: http-log}}]"), "");

        let ran = moving.import(&text, "").await.expect(0);

        assert_eq!(of_keys(&ran, field), json!([null, value]), "{plugin}");
    }
}

#[tokio::test]
async fn kong_restriction_that_cannot_be_kept_refuses_its_key_until_it_is_waived() {
    let cases = [
        (
            "plugins: [{name: rate-limiting, config: {second: 5, day: 900}}]",
            "",
            "rate_limit.second",
        ),
        (
            "plugins: [{name: ip-restriction, route: r, config: {allow: [10.0.0.1]}}]",
            "",
            "ip-restriction",
        ),
        ("plugins: [{name: request-size-limiting}]", "", "request-size-limiting"),
        (
            "tags: []",
            "services: [{routes: [{plugins: [{name: acl, config: {allow: [staff]}}]}]}]",
            "acl",
        ),
        ("acls: [{group: banned}]", "plugins: [{name: acl, config: {deny: [banned]}}]", "acl"),
    ];
    let mut moving = Move::new().await;
    for (more, general, waiver) in cases {
        moving.save(&consumer_with(more, general));

        moving.twice("").await.fails(8, "export:4: ").remarks("--ignore").remarks(waiver);
        assert_eq!(moving.answers(2).await, "ok key_invalid", "{more}");

        moving.twice(&format!("--ignore {waiver}")).await.expect(0);
        assert_eq!(moving.answers(2).await, "ok ok", "{more}");
    }
}

#[tokio::test]
async fn kong_key_is_taken_as_written_with_its_ttl_and_never_as_a_template() {
    let text = "_format_version: '3.0'\nconsumers:\n- username: shop\n  keyauth_credentials:\n  \
                - key: 001234567890123456789012345\n  - key: @1\n    ttl: 3600\n  \
                - key: ${{ env \"DECK_KEY\" }}\n  - key: '{vault://env/key}'\n";
    let mut moving = Move::new().await;

    let ran = moving.import(text, "").await.fails(8, "export:8: the secret is a template");

    assert_eq!(of_rows(&ran, "status"), json!(["created", "created", "error", "error"]));
    read_events(&moving.gateway, "001234567890123456789012345").await.expect(200);
    let expiry: jiff::Timestamp = of_keys(&ran, "expires_at")[1].as_str().unwrap().parse().unwrap();
    assert!((3300..=3600).contains(&expiry.duration_since(jiff::Timestamp::now()).as_secs()));
}

#[tokio::test]
async fn unkey_key_keeps_its_settings_in_every_shape() {
    let shapes = [
        r#"{"keys": [{"id": "key_1", "start": "old-00", "workspaceId": "ws_1", "apiId": "api_1",
            "name": "Mobile", "ownerId": "acme", "meta": {"seats": 5}, "expires": 2840140800000,
            "ratelimit": {"async": true, "limit": 9, "refillRate": 9, "refillInterval": 60000},
            "permissions": ["events:read"], "roles": [], "environment": "test", "enabled": true,
            "plaintext": "@1"}], "total": 1}"#,
        r#"{"meta": {"requestId": "req_1"}, "data": {"keyId": "key_1", "start": "old-00",
            "name": "Mobile", "meta": {"seats": 5}, "expires": 2840140800000, "enabled": true,
            "identity": {"id": "id_1", "externalId": "acme", "ratelimits": []}, "plaintext": "@1",
            "ratelimits": [{"name": "requests", "limit": 9, "duration": 60000, "autoApply": true}],
            "permissions": ["events:read"], "credits": {"remaining": null}}}"#,
        r#"[{"apiId": "api_1", "name": "Mobile", "externalId": "acme", "meta": {"seats": 5},
            "hash": {"value": "HASH", "variant": "sha256_base64"}, "expires": 2840140800000,
            "ratelimit": {"limit": 9, "duration": 60000}, "permissions": ["events:read"]}]"#,
        r#"{"migrationId": "m1", "apiId": "api_1", "keys": [{"hash": "HASH", "name": "Mobile",
            "externalId": "acme", "meta": {"seats": 5}, "expires": 2840140800000,
            "ratelimits": [{"limit": 9, "duration": 60000}], "permissions": ["events:read"]}]}"#,
    ];
    let mut moving = Move::new().await;
    for text in shapes {
        let hash = BASE64_STANDARD.encode(Sha256::digest(moving.secret(11)));
        moving.save(&text.replace("HASH", &hash));

        let ran = moving.twice("").await.expect(0).remarks("Unkey");

        let key = &of_rows(&ran, "key")[0];
        let settings =
            ["scopes", "expires_at", "rate_limit", "workspace_id"].map(|name| &key[name]);
        let limit = json!({"max": 9, "window": "1 minute"});
        assert_eq!(json!(settings), json!([["events:read"], "2060-01-01T00:00:00Z", limit, null]));
        assert_eq!(key["metadata"]["seats"], "5");
        assert_eq!(key["mode"] == "test", text.contains("environment"));
        assert_eq!(of_rows(&ran, "tenant_id"), json!(["acme"]));
        assert_eq!(moving.answers(1).await, "ok");
    }
}

#[tokio::test]
async fn unkey_restriction_is_kept_or_its_key_refused() {
    let text = r#"{"data": [
        {"keyId": "k1", "plaintext": "@1", "enabled": false},
        {"keyId": "k2", "plaintext": "@2", "credits": {"remaining": 0}},
        {"keyId": "k3", "plaintext": "@3", "credits": {"remaining": 7, "refill": {"interval": "daily", "amount": 50}}},
        {"keyId": "k4", "plaintext": "@4", "remaining": 7},
        {"keyId": "k5", "plaintext": "@5", "permissions": ["documents.read"]},
        {"keyId": "k6", "plaintext": "@6", "deletedAt": 1709287200000, "roles": ["admin"]},
        {"keyId": "k7", "start": "uk_1"}], "pagination": {"hasMore": true, "cursor": "c"}}"#;
    let mut moving = Move::new().await;

    let ran = moving.import(text, "").await.fails(8, "export:5: it has only so many credits");

    let ran = ran
        .remarks("not a known scope")
        .remarks("export:8: the key has neither plaintext")
        .remarks("more follow");
    assert_eq!(
        moving.answers(6).await,
        "key_suspended key_suspended ok key_invalid key_invalid key_revoked"
    );
    assert_eq!(of_keys(&ran, "rate_limit")[2], json!({"max": 50, "window": "1 day"}));
    assert_eq!(of_keys(&ran, "role")[5], "read_only");
    moving
        .run("--tenant t10 --ignore credits.remaining")
        .await
        .prints("1 created, 4 already there");
    assert_eq!(moving.answers(4).await, "key_suspended key_suspended ok ok");
    moving
        .import(r#"{"keys": [{"id": "k", "start": "uk_1", "workspaceId": "ws"}]}"#, "")
        .await
        .fails(1, "decrypt");
}

#[tokio::test]
async fn kong_pages_that_leave_a_restriction_out_refuse_their_keys_until_they_are_whole() {
    let keys = r#"{"data": [{"id": "k1", "key": "@1", "consumer": {"id": "c1"}},
                            {"id": "k2", "key": "@2", "consumer": {"id": "c2"}}]}
        {"data": [{"id": "c1", "username": "shop"}, {"id": "c2", "username": "former"}]}"#;
    let cases = [
        (
            r#"{"data": [{"name": "request-termination", "config": {}, "consumer_group": {"id": "g1"}}]}"#,
            r#"{"consumer_group": {"id": "g1", "name": "gone"}, "consumers": [{"id": "c2", "username": "former"}]}"#,
            "ok key_suspended",
        ),
        (
            r#"{"data": [{"name": "key-auth", "config": {}}], "next": "/plugins?offset=x"}"#,
            r#"{"data": [{"name": "request-termination", "config": {}, "consumer": {"id": "c2"}}], "next": null}"#,
            "ok key_suspended",
        ),
        (
            r#"{"data": [{"name": "acl", "config": {"deny": ["banned"]}}]}"#,
            r#"{"data": [{"group": "banned", "consumer": {"id": "c2"}}]}"#,
            "ok key_invalid",
        ),
    ];
    let mut moving = Move::new().await;
    for (plugins, rest, answers) in cases {
        moving.import(&format!("{keys}\n{plugins}"), "").await.fails(8, "append");
        assert_eq!(moving.answers(2).await, "key_invalid key_invalid");

        moving.import(&format!("{keys}\n{plugins}\n{rest}"), "").await;
        assert_eq!(moving.answers(2).await, answers, "{plugins}");
    }
}

#[tokio::test]
async fn description_that_is_too_long_for_metadata_does_not_keep_a_key_out() {
    let many = Value::from_iter((0..60).map(|at| (format!("field{at}"), json!(at))));
    let unkey = json!([{"keyId": "k1", "plaintext": "@1", "meta": many}]).to_string();
    let aws = format!("Name,Key,Description\nFeed,@1,{}", "word ".repeat(204));
    let mut moving = Move::new().await;
    for (text, name) in [(unkey, "field59"), (aws, "description")] {
        moving.import(&text, "").await.expect(0).remarks(&format!("\"{name}\" is left out"));
        assert_eq!(moving.answers(1).await, "ok");
    }
}

#[tokio::test]
async fn unkey_limits_keep_their_period_in_its_older_shapes() {
    let cases = [
        (r#""remaining": 5, "refill": {"amount": 100, "refillDay": 15}"#, "calendar month"),
        (
            r#""remaining_requests": 5, "refill_interval": "monthly", "refill_amount": 100"#,
            "calendar month",
        ),
        (
            r#""ratelimit_type": "fast", "ratelimit_limit": 500, "ratelimit_refill_rate": 100,
               "ratelimit_refill_interval": 60000, "total_uses": 7"#,
            "1 minute",
        ),
    ];
    let mut moving = Move::new().await;
    for (fields, window) in cases {
        let text = format!(r#"[{{"keyId": "k1", "plaintext": "@1", {fields}}}]"#);
        let ran = moving.import(&text, "").await.expect(0);
        assert_eq!(of_keys(&ran, "rate_limit"), json!([{"max": 100, "window": window}]));
    }
}

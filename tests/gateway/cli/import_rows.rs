//! Rows from any system: where they stand in a file, what restricts them, and their names.

use serde_json::json;

use super::moving::{Move, of_keys, of_rows};

#[tokio::test]
async fn rows_are_found_in_any_array_or_wrapper() {
    let (one, two) = (r#"{"name": "one", "key": "@1"}"#, r#"{"name": "two", "key": "@2"}"#);
    let shapes = [
        (format!("[{one}, {two}]"), ""),
(format!("// by hand\n[{one}, // first\n{two},\n]"), ""),
(format!(r#"{{"start": 0, "rows": [{one}, {two}]}}"#), ""),
        (format!(r#"{{"status": "ok", "exported": 2031, "result": {{"apiKeys": [{one}, {two}]}}}}"#), ""),
        (format!("{{\"data\": [{one}]}}\n{{\"data\": [{two}]}}"), ""),
        (format!(r#"[{{"node": {one}}}, {{"node": {two}}}]"#), ""),
        (r#"{"one": {"key": "@1"}, "two": {"key": "@2"}}"#.to_owned(), ""),
        ("# keys\n- name: one\n  key: @1\n- {name: two, key: @2}".to_owned(), ""),
        (
            r#"{"rows": [{"title": "one", "auth": {"pass": "@1"}}, {"title": "two", "auth": {"pass": "@2"}}]}"#.to_owned(),
            "--map title=name --map auth.pass=secret",
        ),
    ];
    let mut moving = Move::new().await;
    for (text, flags) in shapes {
        let ran = moving.import(&text, flags).await.expect(0);

        assert_eq!(of_keys(&ran, "name"), json!(["one", "two"]), "{text}");
        assert_eq!(moving.answers(2).await, "ok ok", "{text}");
    }
    moving.run("--map titel=name").await.fails(1, "--map names titel");
    moving.run("--map title=nome").await.fails(2, "after = comes one of");
}

#[tokio::test]
async fn what_restricts_a_key_is_honoured_under_its_common_names() {
    let cases = [
        ("enabled", "TRUE", "FALSE", "key_suspended"),
        ("Is Active", "1", "0", "key_suspended"),
        ("disabled", "no", "yes", "key_suspended"),
        ("suspended_at", "", "2024-03-01", "key_suspended"),
        ("status", "Active", "Inactive", "key_suspended"),
        ("status", "enabled", "REVOKED", "key_revoked"),
        ("state", "active", "expired", "key_expired"),
        ("revoked", "f", "t", "key_revoked"),
        ("deleted_at", "NULL", "2024-03-01 09:00:00", "key_revoked"),
        ("expiry", "2131-01-01", "1709287200", "key_expired"),
        ("validUntil", "0", "1709287200000", "key_expired"),
        ("allowed_ips", "127.0.0.1 ::1", "10.0.0.0/8", "ip_not_allowed"),
    ];
    let mut moving = Move::new().await;
    for (column, works, stopped, code) in cases {
        let text = format!("name,secret,{column}\nworks,@1,{works}\nstopped,@2,{stopped}");
        moving.import(&text, "").await.expect(0);
        assert_eq!(moving.answers(2).await, format!("ok {code}"), "{column}");
    }
    let wrapped =
        r#"{"enabled": false, "colour": "red", "keys": [{"key": "@1", "enabled": true}]}"#;
    moving.import(wrapped, "").await.expect(0).remarks("\"colour\", which is outside the rows");
    assert_eq!(moving.answers(1).await, "key_suspended");
}

#[tokio::test]
async fn row_that_could_come_in_with_more_than_it_had_is_refused() {
    let text = "name,secret,scopes,enabled\nfirst,@1,events:read,yes\nagain,@1,events:read,no\n\
                blank,@2,,yes\nmasked,sk_****1234,events:read,yes\nfine,@3,events:read,yes";
    let mut moving = Move::new().await;

    let ran = moving.import(text, "").await.fails(8, "lines 2 and 3 have the same secret");

    ran.remarks("export:4: it has neither role nor scopes")
        .remarks("export:5: the secret is masked");
    assert_eq!(moving.answers(3).await, "key_invalid key_invalid ok");
}

#[tokio::test]
async fn later_export_that_restricts_a_stored_key_is_not_passed_over() {
    let mut moving = Move::new().await;
    let ran = moving.import("name,secret\nformer,@1\ntrial,@2", "").await.expect(0);
    let (one, two) = (moving.secret(1), moving.secret(2));
    moving.save(&format!(
        "name,secret,enabled,expires\nformer,{one},no,\ntrial,{two},yes,2131-01-01"
    ));

    let again = moving.run("--tenant t10").await;

    let advice = format!("keygate keys suspend {}", of_keys(&ran, "id")[0].as_str().unwrap());
    again.fails(8, &advice).remarks("with another expires_at");
}

#[tokio::test]
async fn later_export_is_compared_in_expiry_window_and_scopes() {
    let mut moving = Move::new().await;
    let header = "name,secret,scopes,rate_limit,expires_at";
    let first = format!("{header}\ntrial,@1,events:read plans:read,9/month,");
    let ran = moving.import(&first, "").await.expect(0);
    assert_eq!(of_keys(&ran, "rate_limit")[0]["window"], "calendar month");
    moving.run("--tenant t10").await.expect(0).never_shows("with another");
    let secret = moving.secret(1);
    let cases = [
        ("plans:read events:read,9/month,2020-01-01", 8, "keygate keys expire key_"),
        ("plans:read events:read,9/day,", 0, "another rate_limit"),
        ("events:read,9/month,", 0, "another list of scopes"),
    ];
    for (cells, code, remark) in cases {
        moving.save(&format!("{header}\ntrial,{secret},{cells}"));
        moving.run("--tenant t10").await.expect(code).remarks(remark);
    }
}

#[tokio::test]
async fn what_may_restrict_rows_from_outside_them_is_refused_until_it_is_waived() {
    let cases = [
        ("meta", r#"{"tenant_id": "other"}"#),
        ("defaults", r#"{"expires_at": "2020-01-01"}"#),
        ("account", r#"{"owner": {"enabled": false}}"#),
        ("ip_restrictions", r#"["10.0.0.0/8"]"#),
        ("revoked_ids", r#"["k1"]"#),
    ];
    let mut moving = Move::new().await;
    for (name, value) in cases {
        let text = format!(r#"{{"{name}": {value}, "keys": [{{"id": "k1", "key": "@1"}}]}}"#);
        moving
            .import(&text, "")
            .await
            .fails(1, &format!("\"{name}\", which is outside the rows, may"));
        moving.import(&text, &format!("--ignore {name}")).await.expect(0);
    }
    moving.import(r#"{"paused_keys": [{"key": "@1"}]}"#, "").await.fails(1, "\"paused_keys\"");
    let harmless = r#"{"meta": {"revoked": 0, "active": 1, "status": "ok"}, "include_expired": false,
        "account": {"enabled": true}, "keys": [{"key": "@1"}]}"#;
    moving.import(harmless, "").await.expect(0);
}

#[tokio::test]
async fn role_may_name_a_custom_one() {
    let mut moving = Move::new().await;
    let role = moving.shell.json("roles create --name Support --scopes events:read").await;

    let ran = moving
        .import("name,secret,role\none,@1,Support\ntwo,@2,Support\nthree,@3,INGEST", "")
        .await
        .expect(0);

    assert_eq!(of_keys(&ran, "role_id"), json!([role["id"], role["id"], null]));
    assert_eq!(moving.answers(3).await, "ok ok insufficient_scope");
}

#[tokio::test]
async fn unusable_names_are_mended_and_each_change_is_reported() {
    let long = "é".repeat(70);
    let text = format!(
        "name,secret\ndefault,@1\ndefault,@2\ndefault (2),@3\nCI,@4\n,@5\n@6,@6\n{long},@7\n{long},@8\n\"two\nlines\",@9"
    );
    let mut moving = Move::new().await;

    let ran = moving.import(&text, "").await.expect(0);

    let names = json!([
        "default",
        "default (3)",
        "default (2)",
        "CI key",
        "Imported key",
        "Imported key (2)",
        "é".repeat(60),
        "é".repeat(56) + " (2)",
        "two lines",
    ]);
    assert_eq!(of_keys(&ran, "name"), names);
    assert_eq!(ran.stderr.matches(" is renamed ").count(), 7, "{}", ran.stderr);
    assert_eq!(of_rows(&ran, "renamed_from")[3], "CI");
    ran.remarks("export:5: \"CI\" is renamed \"CI key\"");
}

#[tokio::test]
async fn name_that_a_stored_key_has_is_numbered_as_the_dry_run_said() {
    let mut moving = Move::new().await;
    moving.import("name,secret\nShop,@1\nShop,@2", "").await.expect(0);
    moving.save("name,secret\nShop,@1\nShop (3),@2\nTill,@3\nTill,@3");

    let plan = moving.run("--tenant t10 --dry-run --json").await.expect(0);
    assert_eq!(moving.answers(1).await, "key_invalid");
    let ran = moving.twice("--tenant t10").await.expect(0);

    for ran in [plan, ran] {
        assert_eq!(of_keys(&ran, "name"), json!(["Shop (4)", "Shop (3)", "Till", "Till"]));
        assert_eq!(of_rows(&ran, "status"), json!(["created", "created", "created", "exists"]));
    }
    assert_eq!(moving.shell.json("keys list --tenant t10").await.as_array().unwrap().len(), 5);
}

//! `keygate keys import`: formats, batches and results.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Response;
use http_body_util::Full;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::run::{Shell, column, old_secret, read_events};
use crate::basics::shell::{bash, manual_blocks};
use crate::harness::{Gateway, OPERATOR_TOKEN, Seen, Setup, StoreKind, Upstream, keygate};

fn many_keys(count: usize) -> String {
    let row = |number| format!("customer {number},{},read_only\n", old_secret(number));
    format!("name,secret,role\n{}", String::from_iter((0..count).map(row)))
}

#[tokio::test]
async fn customers_old_keys_work_after_an_import_that_is_safe_to_repeat() {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let shell = Shell::importer(&gateway).await;
    let digest = |number| Sha256::digest(old_secret(number));
    let rows = [
        json!({"name": "clear", "secret": old_secret(1), "role": "read_only", "hint": null}),
        json!({"name": "hex", "sha256": hex::encode(digest(2)), "scopes": ["events:read"]}),
        json!({"name": "base64", "sha256": BASE64_STANDARD.encode(digest(3)), "rate_limit": 50}),
    ];
    let lines = rows.map(|row| row.to_string()).join("\r\n\r\n");
    shell.write("keys.jsonl", &lines);

    let first = shell.run("keys import keys.jsonl --scopes events:read").await.expect(0);

    assert_eq!((&*first.stdout, &*first.stderr), ("3 created, 0 already there, 0 failed\n", ""));
    for number in 1..=3 {
        read_events(&gateway, &old_secret(number)).await.expect(200);
    }
    let again = shell.pipe(&lines, "keys import - --role read_only").await.expect(0);
    again.prints("0 created, 3 already there, 0 failed");
}

#[tokio::test]
async fn refused_rows_are_named_by_line_and_the_rest_come_in() {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let shell = Shell::importer(&gateway).await;
    let (good, bad) = (old_secret(1), old_secret(2));
    let rows =
        format!("name,secret,scopes\ngood,{good},\"events:read\nplans:read\"\n\nbad,{bad},x:y");
    shell.write("keys.csv", rows);

    let ran = shell.run("keys import keys.csv --json").await.fails(8, "keys.csv:5: ");

    let report = ran.never_shows(&bad).never_shows(&good).json();
    assert_eq!([&report["created"], &report["exists"], &report["failed"]], [1, 0, 1]);
    assert_eq!(column(&report["rows"], "status"), ["created", "error"]);
    assert_eq!(report["rows"][1]["line"], 5);
    assert_eq!(report["rows"][1]["error"]["code"], "invalid_parameter");
    read_events(&gateway, &good).await.expect(200);
}

#[tokio::test]
async fn thousands_of_keys_go_in_batches_behind_a_progress_bar() {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let shell = Shell::importer(&gateway).await;
    shell.write("keys.csv", many_keys(2100));

    let ran = shell.in_terminal("", "keys import keys.csv").await.expect(0);

    ran.prints("/2100 keys").prints("2100 created, 0 already there, 0 failed");
    for number in [0, 999, 1000, 2099] {
        read_events(&gateway, &old_secret(number)).await.expect(200);
    }
}

#[tokio::test]
async fn batches_shrink_to_fit_a_lower_body_limit() {
    let setup = Setup::new(StoreKind::Embedded).await.env("KEYGATE_LIMITS_ADMIN_BODY", "8KiB");
    let gateway = setup.start().await;
    let shell = Shell::importer(&gateway).await;
    let giant = format!("giant,{},{}\n", old_secret(9000), "r".repeat(9000));
    shell.write("keys.csv", many_keys(1000) + &giant);

    let ran = shell.run("keys import keys.csv").await.fails(8, "keys.csv:1002: ");

    ran.remarks("body_too_large").prints("1000 created, 0 already there, 1 failed");
    read_events(&gateway, &old_secret(999)).await.expect(200);
}

#[tokio::test]
async fn interrupted_import_says_how_far_it_got() {
    // Takes full batches, and fails on the last, short one.
    let server = Upstream::answering(async |seen: Seen| {
        let rows = serde_json::from_slice::<Value>(&seen.body).unwrap()["keys"].take();
        let status = if rows.as_array().unwrap().len() == 1000 { 200 } else { 502 };
        let body = json!({"data": vec![json!({"status": "created"}); 1000]}).to_string();
        Response::builder().status(status).body(Full::from(body)).unwrap()
    })
    .await;
    let shell = Shell::new().env("KEYGATE_ADMIN_URL", &server.url()).env("KEYGATE_TOKEN", "token");
    shell.write("keys.csv", many_keys(1001));

    shell.run("keys import keys.csv").await.fails(6, "the 1000 rows before line 1002 were sent");
}

#[tokio::test]
async fn import_waits_out_a_gateway_that_is_busy() {
    let calls = Arc::new(AtomicUsize::new(0));
    let seen = calls.clone();
    let server = Upstream::answering(move |_: Seen| {
        let status = [429, 503, 200][seen.fetch_add(1, Ordering::Relaxed)];
        let error = json!({"code": "overloaded", "message": "Busy.", "request_id": "req_1"});
        let body = json!({"error": error, "data": [{"status": "created"}]}).to_string();
        let response = Response::builder().status(status).header("retry-after", "1");
        async move { response.body(Full::from(body)).unwrap() }
    })
    .await;
    let shell = Shell::new().env("KEYGATE_ADMIN_URL", &server.url()).env("KEYGATE_TOKEN", "token");

    let ran = shell.pipe(&many_keys(1), "keys import -").await.expect(0);

    ran.remarks("waiting: Busy.").prints("1 created");
    assert_eq!(calls.load(Ordering::Relaxed), 3);
}

#[tokio::test]
async fn manuals_commands_do_what_they_say() {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let blocks = |heading, language| manual_blocks("docs/importing.md", heading, language).concat();
    let (shell, tenant) = (Shell::operator(&gateway), gateway.tenant().await);
    let file = shell.write("keys.csv", blocks("The move", "csv").trim_start());
    let (binary, admin) = (keygate(), format!("http://{}", gateway.address("admin")));
    let script = format!(
        "keygate() {{ '{}' \"$@\"; }}; cd '{}'; {}{}",
        binary.get_program().display(),
        file.parent().unwrap().display(),
        blocks("The move", "sh"),
        blocks("The route", "sh"),
    );
    let variables = [
        ("ADMIN", &*admin),
        ("KEYGATE_ADMIN_URL", &admin),
        ("TENANT_ID", &tenant.id),
        ("OPERATOR_TOKEN", OPERATOR_TOKEN),
        ("KEYGATE_OPERATOR_TOKEN", OPERATOR_TOKEN),
    ];

    let output = bash(&script, &variables).await;

    assert!(output.contains("2 would be created") && output.contains("2 created"), "{output}");
    assert_eq!(output.matches(r#""status":"created""#).count(), 2, "{output}");
}

#[tokio::test]
async fn only_the_operator_imports() {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let shell = Shell::admin(&gateway, &gateway.tenant().await);

    shell.pipe(&many_keys(1), "keys import -").await.fails(3, "insufficient_scope");

    read_events(&gateway, &old_secret(0)).await.assert_error(401, "key_invalid");
}

#[tokio::test]
async fn dormant_lists_imported_keys_that_have_long_been_idle() {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let shell = Shell::importer(&gateway).await;
    let month_ago = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(30 * 24);
    let rows = format!(
        "name,secret,created_at,last_used_at\nancient,{},2020-01-01,2020-02-01\nlately,{},2020-01-01,{month_ago}\nunknown,{},2020-01-01,",
        old_secret(1),
        old_secret(2),
        old_secret(3)
    );
    shell.pipe(&rows, "keys import - --role ingest").await.expect(0);

    assert_eq!(column(&shell.json("keys dormant --days 7").await, "name"), ["ancient", "lately"]);
    shell.run("keys dormant").await.expect(0).prints("ancient").never_shows("lately");
}

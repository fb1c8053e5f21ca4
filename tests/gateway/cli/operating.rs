//! Running a gateway day to day: pausing, leaks, bills and the audit log.

use serde_json::json;

use super::run::{Shell, column, read_events, signed_in};
use crate::harness::{Setup, StoreKind, until};

#[tokio::test]
async fn keys_and_tenants_are_suspended_resumed_and_found_in_the_audit_log() {
    let (gateway, tenant, shell) = signed_in().await;
    let key =
        gateway.create_key(&tenant.admin, json!({"name": "Shop front", "role": "read_only"})).await;
    let operator = Shell::operator(&gateway);

    for (shell, subject) in [
        (&shell, format!("keys ACTION {}", key.id)),
        (&operator, format!("tenants ACTION {}", tenant.id)),
    ] {
        shell.run(&subject.replace("ACTION", "suspend")).await.expect(0).prints("suspended");
        read_events(&gateway, &key.secret).await.assert_error(401, "key_suspended");
        shell.run(&subject.replace("ACTION", "resume")).await.expect(0);
        read_events(&gateway, &key.secret).await.expect(200);
    }

    let events =
        shell.run("keys events --type api_key.suspended --from 2020-01-01").await.expect(0);
    events.prints("status=active → suspended").never_shows("resumed");
    assert_eq!(column(&shell.json("keys list --search fro").await, "id"), [&key.id]);
    shell
        .run(&format!("keys list --search {}", key.secret))
        .await
        .fails(2, "whole secret")
        .never_shows(&key.secret);
}

#[tokio::test]
async fn leaked_secrets_are_revoked_from_a_list_as_people_save_it() {
    let (gateway, tenant, _) = signed_in().await;
    let (one, two) = (
        gateway.create_key(&tenant.admin, json!({"role": "read_only"})).await,
        gateway.tenant().await.admin,
    );
    let operator = Shell::operator(&gateway);
    let list = format!(
        "\u{feff}{0}\r\n\r\nAPI_KEY=\"{1}\"\r\nnot-one-of-ours\r\n  {0}",
        one.secret, two.secret
    );

    operator
        .pipe(&one.secret, "keys find")
        .await
        .expect(0)
        .prints(&tenant.id)
        .never_shows(&one.secret);
    operator.run(&format!("keys find {}", &one.secret[44..])).await.expect(0).prints(&one.id);
    operator.pipe(&list, "keys revoke-leaked --dry-run").await.prints("would be revoked");
    read_events(&gateway, &one.secret).await.expect(200);
    let ran = operator.pipe(&list, "keys revoke-leaked --json").await.fails(4, "1 of the lines");

    assert_eq!(column(&ran.json(), "result"), ["revoked", "revoked", "unknown", "already revoked"]);
    ran.never_shows(&one.secret).never_shows(&two.secret).never_shows("not-one-of-ours");
    for key in [&one, &two] {
        read_events(&gateway, &key.secret).await.assert_error(401, "key_revoked");
    }
    assert_eq!(
        column(&operator.json("keys list --all-tenants --status revoked").await, "id"),
        [&two.id, &one.id]
    );
}

#[tokio::test]
async fn leaked_secrets_are_found_among_other_text_whoever_made_them() {
    let (gateway, tenant, admin) = signed_in().await;
    let imported: Vec<_> = (0..5).map(|n| format!("legacy/{n}+0123456789abcdef==")).collect();
    let rows = imported.iter().enumerate().map(
        |(n, secret)| json!({"name": format!("old {n}"), "secret": secret, "role": "read_only"}),
    );
    let import =
        gateway.operator("POST", "/v1/keys/import").header("x-keygate-tenant-id", &tenant.id);
    import.json(json!({"keys": rows.collect::<Vec<_>>()})).await.expect(200);
    let mut own = Vec::new();
    for _ in 0..4 {
        own.push(gateway.create_key(&tenant.admin, json!({"role": "read_only"})).await.secret);
    }
    let lines = [
        "# found in the build log".to_owned(),
        format!("export API_KEY={}", imported[0]),
        format!("curl -H 'Authorization: Bearer {}'", imported[1]),
        format!("{},acme", imported[2]),
        format!("{{\"new\":\"{}\",\"old\":\"{}\"}}", own[0], imported[3]),
        format!("next%3D{}\\n{}", own[1], own[2]),
        format!("{}KEY_{}_old", "x".repeat(2 << 20), own[3]),
    ];
    let operator = Shell::operator(&gateway);

    operator.run(&format!("keys find {}", imported[4])).await.expect(0).prints("old 4");
    let ran = operator.pipe(&lines.join("\n"), "keys revoke-leaked --json").await.expect(0);

    assert_eq!(column(&ran.json(), "result"), ["revoked"; 8]);
    assert_eq!(admin.json("keys list --status revoked").await.as_array().unwrap().len(), 8);
    read_events(&gateway, &imported[4]).await.expect(200);
}

#[tokio::test]
async fn usage_comes_as_csv_in_which_a_name_stays_text() {
    let gateway = Setup::new(StoreKind::Embedded)
        .await
        .env("KEYGATE_USAGE_FLUSH_INTERVAL", "100ms")
        .start()
        .await;
    let tenant = gateway.tenant_with(json!({"id": "acme", "name": "=SUM(A1), \"Inc\""})).await;
    let (operator, admin) = (Shell::operator(&gateway), Shell::admin(&gateway, &tenant));
    read_events(&gateway, &tenant.admin.secret).await.expect(200);
    gateway.proxy(&tenant.admin, "GET", "/nowhere").await.expect(404);
    until("a flush", async || operator.json("tenants usage").await["totals"]["requests"] == 2)
        .await;

    let bill = operator.run("tenants usage --by tenant --period monthly --csv").await.expect(0);
    let days = admin.run("keys usage --csv").await.expect(0);

    assert_eq!(
        bill.stdout,
        "tenant_id,name,requests,errors\nacme,\"'=SUM(A1), \"\"Inc\"\"\",2,1\n"
    );
    assert!(
        days.stdout.starts_with("start,requests,errors,") && !days.stdout.contains("total"),
        "{days:?}"
    );
    assert_eq!(admin.run("keys usage --by error --csv").await.stdout, "code,errors\nnot_found,1\n");
    admin.run("keys usage --by key").await.expect(0).prints(&tenant.admin.id);
}

#[tokio::test]
async fn a_custom_role_is_named_as_people_know_it() {
    let (_gateway, _, shell) = signed_in().await;
    let role = shell.json("roles create --name Support --scopes events:read").await;

    let key = shell.json("keys create --name Helpdesk --role Support").await;

    assert_eq!([&key["role_id"], &shell.json("roles show Support").await["id"]], [&role["id"]; 2]);
    shell.run("roles delete Nobody").await.fails(4, "no role has that name");
    shell.run("keys self").await.expect(0).prints("read_only ingest operate admin");
}

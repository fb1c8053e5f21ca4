//! Whole documents, wherever they come from, and those that give no table.

use http::Response;
use http_body_util::Full;
use serde_json::{Value, json};

use super::{document, draft, routes, serving, table};
use crate::basics::shell::{bash, manual_blocks};
use crate::cli::run::Shell;
use crate::harness::{Seen, Setup, StoreKind, Upstream, free_port, keygate};

const SHOP: &str = include_str!("shop.yaml");
const LIBRARY: &str = include_str!("library.json");

#[tokio::test]
async fn security_requirements_become_routes() {
    let ran = draft(SHOP).await;

    let (readers, writers) = (["orders:read"], ["orders:write", "shop:admin"]);
    let exporters = [["exports:read", "orders:read"]];
    let routes = json!([
        {"methods": ["GET"], "path": "/health", "public": true},
        {"methods": ["GET"], "path": "/api/orders", "scopes": readers},
        {"methods": ["POST"], "path": "/api/orders", "scopes": writers},
        {"methods": ["GET"], "path": "/api/orders/{order_id}", "scopes": readers},
        {"methods": ["GET"], "path": "/api/orders/export", "scopes": exporters},
        {"methods": ["PUT"], "path": "/api/orders/{id}/photo", "scopes": writers, "body": "stream"},
        {"methods": ["GET"], "path": "/api/tenants/{tenant_id}/orders", "scopes": readers},
        {"methods": ["GET"], "path": "/api/files/{*path}", "scopes": readers},
        {"methods": ["GET"], "path": "/api/invoices/{id}.pdf", "scopes": readers},
        {"methods": ["GET"], "path": "/api/me", "scopes": ["me:read"]},
        {"methods": ["GET"], "path": "/api/vault", "scopes": readers},
        {"methods": ["GET"], "path": "/v1/keys", "scopes": readers},
    ]);
    let catalog = ["exports:read", "me:read", "orders:read", "orders:write", "shop:admin"];
    assert_eq!(
        table(&ran),
        json!({"auth": {"sources": ["bearer"]}, "scopes": {"catalog": catalog}, "routes": routes})
    );
    ran.remarks("/elsewhere: its $ref leads nowhere")
        .remarks("/loop: its $ref leads nowhere")
        .remarks("cannot read a key from the scheme mtls")
        .remarks("13 placed, 2 not placed");
}

#[tokio::test]
async fn drafted_table_guards_the_api_whether_whole_or_included() {
    let (table, shell) = (draft(SHOP).await.stdout, Shell::new());
    let include = format!("include = {}", json!(shell.write("routes.toml", &table)));
    for config in [table, include] {
        let gateway = Setup::new(StoreKind::Embedded).await.config(&config).start().await;
        let tenant = gateway.tenant().await;
        let reader = gateway.create_key(&tenant.admin, json!({"scopes": ["orders:read"]})).await;
        let get = |target: &str| gateway.proxy(&reader, "GET", target);

        gateway.call("proxy", "GET", "/health").await.expect(200);
        get("/api/orders/7").await.expect(200);
        get("/api/invoices/7.pdf").await.expect(200);
        get("/v1/keys").await.expect(200);
        get(&format!("/api/tenants/{}/orders", tenant.id)).await.expect(200);
        get("/api/tenants/other/orders").await.assert_error(404, "not_found");
        get("/api/orders/export").await.assert_error(403, "insufficient_scope");
        gateway.proxy(&reader, "POST", "/api/orders").await.assert_error(403, "insufficient_scope");
    }
}

#[tokio::test]
async fn swagger_2_gives_its_base_path_forms_and_key() {
    let ran = draft(LIBRARY).await;

    let (read, write) = (["books:read"], ["books:write"]);
    let routes = json!([
        {"methods": ["GET"], "path": "/v2/books", "scopes": read},
        {"methods": ["POST"], "path": "/v2/books", "scopes": write},
        {"methods": ["PUT"], "path": "/v2/books/{id}", "scopes": write, "body": "stream"},
        {"methods": ["POST"], "path": "/v2/books/{id}/cover", "scopes": write, "body": "stream"},
        {"methods": ["GET"], "path": "/v2/loans", "scopes": ["loans:read"]},
    ]);
    assert_eq!(table(&ran)["routes"], routes);
    assert_eq!(table(&ran)["auth"]["sources"], json!(["header:X-Library-Key", "basic"]));
    let gateway = serving(&ran).await;
    let key = gateway.create_key(&gateway.tenant().await.admin, json!({"scopes": write})).await;
    let upload = gateway.call("proxy", "POST", "/v2/books/1/cover").body("title=Emma");
    let upload = upload.header("content-type", "application/x-www-form-urlencoded");
    upload.header("x-library-key", &key.secret).await.expect(200);
}

#[tokio::test]
async fn json_and_windows_files_give_the_same_table() {
    let as_json = serde_saphyr::from_str::<Value>(SHOP).unwrap();
    let tabbed = format!("{as_json:#}").replace("  ", "\t");
    let windows = format!("\u{feff}{}", SHOP.replace('\n', "\r\n"));
    let utf16 = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    let expected = draft(SHOP).await.stdout;

    for document in [as_json.to_string().as_bytes(), tabbed.as_bytes(), windows.as_bytes(), &utf16]
    {
        assert_eq!(draft(document).await.stdout, expected);
    }
}

#[tokio::test]
async fn document_can_come_from_standard_input_or_a_url() {
    let server = Upstream::answering(async |seen: Seen| {
        let reply = Response::builder();
        match &*seen.target {
            "/moved" => reply.status(302).header("location", "/api.yaml").body(Full::default()),
            "/api.yaml" => reply.body(Full::from(SHOP)),
            "/huge" => reply.body(Full::from(vec![b' '; (128 << 20) + 1])),
            _ => reply.status(404).body(Full::from(SHOP)),
        }
        .unwrap()
    })
    .await;
    let (shell, expected) = (Shell::new(), draft(SHOP).await.stdout);
    let from = async |url: String| shell.run(&format!("routes --from-openapi {url}")).await;

    assert_eq!(shell.pipe(SHOP, "routes --from-openapi -").await.expect(0).stdout, expected);
    assert_eq!(from(server.url() + "/moved").await.expect(0).stdout, expected);
    from(server.url() + "/huge").await.fails(1, "larger than 128 MiB");
    from(server.url() + "/gone?token=hush").await.fails(1, "/gone: the server answered 404");
    let closed = format!("http://ann:hush@127.0.0.1:{}/api?token=hush", free_port());
    from(closed).await.fails(1, "Connection refused").never_shows("hush");
}

#[tokio::test]
async fn parts_that_drafting_does_not_need_cannot_fail_it() {
    let deep = format!("{}{}", "[".repeat(2000), "]".repeat(2000));
    let laughs = (1..40).map(|at| format!("x-{at}: &l{at} [*l{0}, *l{0}]\n", at - 1));
    let yaml = format!(
        "openapi: 3.0\n\
         info: {{title: A, title: B, 200: ok, [a, b]: c, null: d, when: !odd 2020-13-45}}\n\
         x-numbers: [123456789012345678901234567890123456789012, 1e999, .nan, -.inf, 0o9, =]\n\
         x-text: |\n  \ta tab, \u{7} a bell, \u{80}\u{0}\n\
         x-deep: {deep}\nx-0: &l0 ha\n{}\
         x-secured: &secured {{security: [o: [a]], tags: [b]}}\n\
         paths:\n  /a:\n    get:\n      <<: *secured\n      parameters: [$ref: gone.yaml]\n\
         \x20 /a:\n    put: {{requestBody: {{$ref: '#/gone'}}, security: ~, <<: *secured}}\n",
        String::from_iter(laughs)
    );
    let json = format!(
        r#"{{"swagger":"2.0","x":["\ud83d","\udc00\ud83d\ude00","a{}b",1e999,{deep}],"x":{{"{}":1}},
            "paths":{{"/a":{{"get":{{"security":[{{"o":["a"]}}]}},"put":{{"tags":["b"]}}}}}}}}"#,
        "\t\u{1}\n",
        "long".repeat(1000)
    );
    let latin_1 = [yaml.as_bytes(), b"x-name: caf\xe9\n"].concat();

    for document in [yaml.as_bytes(), json.as_bytes(), &latin_1] {
        assert_eq!(routes(&draft(document).await), ["GET /a [a]", "PUT /a [b:write]"]);
    }
}

#[tokio::test]
async fn file_that_gives_no_table_is_refused_with_its_cause() {
    let cases = [
        ("swagger: '1.2'", "not an OpenAPI document"),
        ("", "not an OpenAPI document"),
        ("<!doctype html><title>Swagger UI</title>", "not an OpenAPI document"),
        ("openapi: 3.1", "no `paths`"),
        ("{\"openapi\":\n\"3", "not JSON: line 2"),
        ("openapi: 3.1.0\npaths: [\n", "not YAML"),
        (&document(json!({"/a": {}, "/b": 7})), "no operation could be placed"),
    ];
    let shell = Shell::new();
    for (text, cause) in cases {
        shell.write("api", text);
        assert_eq!(shell.run("routes --from-openapi api").await.fails(1, cause).stdout, "");
    }
    shell.run("routes --from-openapi missing.yaml").await.fails(1, "missing.yaml");
}

#[tokio::test]
async fn commands_in_the_manual_work() {
    let block = |language| manual_blocks("docs/drafting.md", "Draft", language).concat();
    let shell = Shell::new();
    shell.write("keygate.toml", block("toml"));
    let file = shell.write("api.yaml", block("yaml"));
    let (folder, binary) = (file.parent().unwrap(), keygate().get_program().to_owned());
    let script = format!("keygate() {{ \"$BINARY\" \"$@\"; }}; cd \"$FOLDER\"{}", block("sh"));
    let variables = [("BINARY", binary.to_str().unwrap()), ("FOLDER", folder.to_str().unwrap())];

    assert!(bash(&script, &variables).await.contains("orders:write"));
    shell.run("check --config keygate.toml").await.expect(0);
}

//! `keygate routes --from-openapi`.

use http::Response;
use http_body_util::Full;
use serde_json::{Map, Value, json};

use super::run::{Ran, Shell};
use crate::basics::shell::{bash, manual_blocks};
use crate::harness::{Gateway, Seen, Setup, StoreKind, Upstream, free_port, keygate};

const SHOP: &str = include_str!("shop.yaml");
const LIBRARY: &str = include_str!("library.json");

/// Drafts a table, and asserts that `keygate check` accepts it.
async fn draft(document: impl AsRef<[u8]>) -> Ran {
    let shell = Shell::new();
    shell.write("api", document);
    let ran = shell.run("routes --from-openapi api").await.expect(0);
    shell.write("routes.toml", &ran.stdout);
    shell.run("check --config routes.toml").await.expect(0);
    ran
}

fn table(ran: &Ran) -> Value {
    toml::from_str(&ran.stdout).unwrap()
}

fn document(paths: impl Into<Value>) -> String {
    json!({"openapi": "3.0.3", "paths": paths.into()}).to_string()
}

fn needing(scope: &str) -> Value {
    json!({"get": {"security": [{"oauth": [scope]}]}})
}

fn secured(schemes: Value, paths: Value) -> String {
    json!({"openapi": "3.1.0", "components": {"securitySchemes": schemes}, "paths": paths})
        .to_string()
}

/// Each route as `METHOD PATH SCOPES`.
fn routes(ran: &Ran) -> Vec<String> {
    let line = |route: &Value| {
        let scopes = route.get("scopes").map_or("public".into(), Value::to_string);
        let (method, path) = (route["methods"][0].as_str(), route["path"].as_str().unwrap());
        format!("{} {path} {}", method.unwrap_or("ANY"), scopes.replace('"', ""))
    };
    table(ran)["routes"].as_array().unwrap().iter().map(line).collect()
}

async fn serving(ran: &Ran) -> Gateway {
    Setup::new(StoreKind::Embedded).await.config(&ran.stdout).start().await
}

/// Each case is a request, the scopes of its key, and the status that it gets.
async fn assert_answers(ran: &Ran, cases: &[(&str, &[&str], u16)]) {
    let gateway = serving(ran).await;
    let tenant = gateway.tenant().await;
    for (request, scopes, status) in cases {
        let key = gateway.create_key(&tenant.admin, json!({"scopes": scopes})).await;
        let (method, target) = request.split_once(' ').unwrap();
        let reply = gateway.proxy(&key, method, target).await;
        assert_eq!(reply.status, *status, "{request} with {scopes:?}");
    }
}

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
async fn only_an_empty_security_list_makes_a_route_public() {
    let ran = draft(document(json!({
        "/silent": {"get": {}},
        "/optional": {"get": {"security": [{}, {"oauth": ["a"]}]}},
        "/anonymous": {"get": {"security": [{}]}},
        "/blank": {"get": {"security": null}, "put": {"security": {}}},
        "/open": {"get": {"security": []}},
    })))
    .await;

    let expected = [
        "GET /silent [silent:read]",
        "GET /optional [a]",
        "GET /anonymous [anonymous:read]",
        "GET /blank [blank:read]",
        "PUT /blank [blank:write]",
        "GET /open public",
    ];
    assert_eq!(routes(&ran), expected);
}

#[tokio::test]
async fn operation_in_another_file_does_not_inherit_being_public() {
    let paths = json!({"/a": {"get": {"$ref": "a.yaml"}}, "/b": {"get": {}}});
    let ran = draft(json!({"openapi": "3.0.0", "security": [], "paths": paths}).to_string()).await;

    assert_eq!(routes(&ran), ["GET /a [a:read]", "GET /b public"]);
    ran.remarks("GET /a: its $ref leads nowhere");
}

#[tokio::test]
async fn scope_comes_from_the_tag_or_the_first_meaningful_segment() {
    let ran = draft(document(json!({
        "/a": {"head": {"tags": ["Gift Cards", "b"]}, "delete": {"tags": ["Gift Cards"]}},
        "/api/v1beta1/{org}/payment_intents": {"post": {}},
        "/2010-04-01/Accounts.json": {"get": {"tags": ["日本"]}},
        "/v{version}/videos": {"options": {}},
        "/v1/keys": {"get": {}, "post": {"tags": ["Keys"]}},
        "/": {"get": {}},
    })))
    .await;

    let expected = [
        "HEAD /a [gift-cards:read]",
        "DELETE /a [gift-cards:write]",
        "POST /api/v1beta1/{org}/payment_intents [payment_intents:write]",
        "GET /2010-04-01/Accounts.json [accounts:read]",
        "OPTIONS /v{version}/videos [videos:read]",
        "GET /v1/keys [api-keys:read]",
        "POST /v1/keys [api-keys:write]",
        "GET / [api:read]",
    ];
    assert_eq!(routes(&ran), expected);
}

#[tokio::test]
async fn scopes_that_cannot_keep_their_names_stay_apart() {
    let names = [
        ("any", "api-any"),
        ("keys:read", "api-keys:read-2"),
        ("api-keys:read", "api-keys:read"),
        ("two words", "two_words"),
        ("two\twords", "two_words-2"),
        ("https://shop.example/auth/a.b", "https://shop.example/auth/a.b"),
        ("q\"\\", "q\"\\"),
        (&"x".repeat(200), &"x".repeat(112)),
    ];
    let paths = (0..).zip(names).map(|(at, (name, _))| (format!("/{at}"), needing(name)));

    let ran = draft(document(Map::from_iter(paths))).await;

    let mut expected = names.map(|(_, drafted)| drafted);
    expected.sort_unstable();
    assert_eq!(table(&ran)["scopes"]["catalog"], json!(expected));
    ran.remarks("\"any\" cannot keep its name, and is now api-any");
}

#[tokio::test]
async fn more_scopes_than_the_catalogue_holds_are_folded_and_no_operation_is_lost() {
    let tagged = |at| {
        let tags = json!({"tags": [format!("team{}.part{at}", at % 2)]});
        (format!("/{at}"), json!({"get": tags, "put": tags}))
    };
    let related = draft(document(Map::from_iter((0..200).map(tagged)))).await;
    let catalog = ["team0:read", "team0:write", "team1:read", "team1:write"];
    assert_eq!(table(&related)["scopes"]["catalog"], json!(catalog));
    related.remarks("400 placed, 0 not placed");

    let named = (100..400).map(|at| (format!("/named{at}"), needing(&format!("s{at}"))));
    let derived = (100..400).map(|at| (format!("/t{at}"), json!({"put": {}})));
    let busy = (0..3).map(|at| (format!("/zoo/{at}"), json!({"get": {}})));
    let ran = draft(document(Map::from_iter(named.chain(derived).chain(busy)))).await;
    let cases: [(_, &[_], _); _] = [
        ("GET /zoo/1", &["zoo:read"], 200),
        ("GET /named100", &["s100"], 200),
        ("GET /named100", &["other:read"], 403),
        ("GET /named399", &["other:read"], 200),
        ("PUT /t399", &["other:write"], 200),
        ("PUT /t399", &["other:read"], 403),
    ];
    assert_answers(&ran, &cases).await;
    assert_eq!(table(&ran)["scopes"]["catalog"].as_array().unwrap().len(), 254);
    ran.remarks("601 scopes do not fit").remarks("603 placed, 0 not placed");
}

#[tokio::test]
async fn operations_that_look_alike_ask_what_each_does() {
    let open = json!({"get": {"security": []}});
    let ran = draft(document(json!({
        "/files": needing("a"), "/files/": needing("b"), "/files#shared": open,
        "/jobs?op=list": needing("a"), "/%6Aobs{?page}": needing("b"),
        "/Users": needing("a"), "/users": needing("b"),
        "/orgs/{id}": needing("a"), "/orgs/{tenantId}": needing("b"),
        "/v/{x}.{y}": needing("a"), "/v/{x}-{y}": needing("b"),
    })))
    .await;

    let mut cases: Vec<(_, &[_], _)> = vec![("GET /orgs/another", &["a", "b"], 404)];
    for request in
        ["GET /files", "GET /jobs", "GET /Users", "GET /users", "GET /v/1.2", "GET /v/1-2"]
    {
        cases.extend([
            (request, &["a"][..], 403),
            (request, &["b"], 403),
            (request, &["a", "b"], 200),
        ]);
    }
    assert_answers(&ran, &cases).await;
    ran.remarks("11 placed, 0 not placed");
}

#[tokio::test]
async fn parameter_with_slashes_never_opens_another_operation() {
    let spanning = |scope| {
        let mut item = needing(scope);
        item["parameters"] = json!([{"name": "ref", "in": "path", "x-multi-segment": true}]);
        item
    };
    let ran = draft(document(json!({
        "/commits/{ref}": spanning("code"),
        "/commits/{ref}/checks": spanning("checks"),
        "/v1/{+name}:cancel": needing("jobs"),
        "/logos/{+name}/small": {"get": {"security": []}},
    })))
    .await;

    let cases: [(_, &[_], _); _] = [
        ("GET /commits/main", &["code"], 200),
        ("GET /commits/main/checks", &["checks"], 200),
        ("GET /commits/heads/main/checks", &["code"], 403),
        ("GET /commits/heads/main/checks", &["code", "checks"], 200),
        ("GET /v1/projects/p/jobs/j:cancel", &["jobs"], 200),
        ("GET /logos/a/original", &["code"], 404),
    ];
    assert_answers(&ran, &cases).await;
}

#[tokio::test]
async fn operation_for_any_method_reads_and_writes_apart() {
    let any = json!({"x-amazon-apigateway-any-method": {}, "delete": {"security": [{"o": ["a"]}]}});
    let ran = draft(document(json!({"/pets/{proxy+}": any}))).await;

    let cases: [(_, &[_], _); _] = [
        ("HEAD /pets/1/toys", &["pets:read"], 200),
        ("PATCH /pets/1/toys", &["pets:read"], 403),
        ("PATCH /pets/1/toys", &["pets:write"], 200),
        ("DELETE /pets/1", &["pets:write"], 403),
    ];
    assert_answers(&ran, &cases).await;
    ran.remarks("2 placed");
}

#[tokio::test]
async fn each_dialect_of_path_becomes_a_route() {
    let paths = [
        ("no-slash", "/no-slash"),
        ("//a//b/", "/a/b"),
        ("/c/:id/:rest.json", "/c/{id}/{rest}.json"),
        ("/d/*", "/d/{*rest}"),
        ("/e/{x}/{x}/{}", "/e/{x}/{x_2}/{_}"),
        ("/f/{id}{.format}", "/f/{id}"),
        ("/g/{id:[0-9]{2}/?}/{file:path}", "/g/{id}/{*file}"),
        ("/h/{name=shelves/*/books/*}:move", "/h/shelves/{name}/books/{name_2}:move"),
        ("/i/fn(a='{a}',b={b})", "/i/fn(a='{a}',b={b})"),
        ("/j/{base}...{head}", "/j/{base}...{head}"),
        ("/\"k' 日本", "/\"k' 日本"),
    ];

    let ran =
        draft(document(Map::from_iter(paths.map(|(path, _)| (path.into(), needing("a")))))).await;

    assert_eq!(routes(&ran), paths.map(|(_, route)| format!("GET {route} [a]")));
}

#[tokio::test]
async fn paths_that_no_request_can_take_are_listed() {
    let paths = ["/a/{id}", "/a/b;c", "/c/../d", "/m\u{1b}[2J", "/n/%2F", "/o/{open"];

    let ran = draft(document(Map::from_iter(paths.map(|path| (path.into(), needing("a")))))).await;

    assert_eq!(routes(&ran), ["GET /a/{id} [a]"]);
    ran.remarks("not placed: GET /a/b;c: ")
        .remarks("beware: its requests match the route for /a/{id}")
        .remarks("1 placed, 5 not placed")
        .never_shows("\u{1b}");
}

#[tokio::test]
async fn path_of_the_server_goes_in_front() {
    let servers = [
        (
            json!({"url": "{origin}", "variables": {"origin": {"default": "https://a.example/x"}}}),
            "/x",
        ),
        (
            json!({"url": "http://a.example:{port}/v{n}/", "variables": {"n": {"default": 2}}}),
            "/v2",
        ),
        (json!({"url": "https://a.example/{account}?debug"}), "/{account}"),
        (json!({"url": "{endpoint}/face"}), "/face"),
        (json!({"url": "a.example/v1"}), "/v1"),
        (json!({"url": "//a.example"}), ""),
        (json!({"url": "./v1.0"}), "/v1.0"),
    ];
    let item = |(at, (server, _)): (usize, &(Value, _))| {
        (format!("/{at}"), json!({"servers": [server], "get": {"security": []}}))
    };

    let ran = draft(document(Map::from_iter(servers.iter().enumerate().map(item)))).await;

    let expected = (0..).zip(servers).map(|(at, (_, base))| format!("GET {base}/{at} public"));
    assert_eq!(routes(&ran), Vec::from_iter(expected));
}

#[tokio::test]
async fn key_is_read_where_the_schemes_in_use_put_it() {
    let schemes = json!({
        "app": {"type": "apiKey", "in": "header", "name": "X-App-Id"},
        "key": {"type": "apiKey", "in": "header", "name": "X-Api-Key"},
        "link": {"type": "apiKey", "in": "query", "name": "api_key"},
        "user": {"type": "openIdConnect"},
        "unused": {"type": "http", "scheme": "Basic"},
        "session": {"type": "apiKey", "in": "cookie", "name": "sid"},
    });
    let asking = |security| json!({"get": {"tags": ["a"], "security": security}});
    let paths = json!({
        "/pair": asking(json!([{"app": [], "key": []}])),
        "/mine": asking(json!([{"user": [], "key": []}])),
        "/feed": asking(json!([{"link": []}, {"session": []}])),
    });
    let ran = draft(secured(schemes, paths)).await;

    assert_eq!(table(&ran)["auth"]["sources"], json!(["header:X-Api-Key", "query:api_key"]));
    let gateway = serving(&ran).await;
    let key = gateway.create_key(&gateway.tenant().await.admin, json!({"role": "read_only"})).await;
    for (path, authorization) in [("/pair", None), ("/mine", Some("Bearer own"))] {
        let call = gateway.call("proxy", "GET", path).bearer("own").header("x-app-id", "7");
        call.header("x-api-key", &key.secret).await.expect(200);
        let seen = gateway.upstream().last();
        assert_eq!(seen.header("authorization"), authorization);
        assert_eq!((seen.header("x-app-id"), seen.header("x-api-key")), (Some("7"), None));
    }
    gateway.call("proxy", "GET", &format!("/feed?api_key={}", key.secret)).await.expect(200);
}

#[tokio::test]
async fn declared_schemes_count_when_no_operation_names_one() {
    let header = |name| json!({"type": "apiKey", "in": "header", "name": name});
    for (scheme, sources) in [
        (header("authorization"), json!(["bearer", "header:Authorization"])),
        (header("not a header"), json!(null)),
        (header("Cookie"), json!(null)),
        (json!({"type": "http", "scheme": "Basic"}), json!(["basic"])),
    ] {
        let ran = draft(secured(json!({"only": scheme}), json!({"/a": {"get": {}}}))).await;
        assert_eq!(table(&ran)["auth"]["sources"], sources);
    }
}

#[tokio::test]
async fn groups_in_other_scripts_keep_scopes_of_their_own() {
    let paths = json!({
        "/a": {"get": {"tags": ["📦 Aufträge"]}},
        "/v1": {"get": {"tags": ["Заказы"]}},
        "/b": {"get": {"tags": ["Auftra\u{308}ge"]}},
        "/用户/{id}": {"get": {"tags": ["1. 用户管理"]}},
    });

    let ran = draft(secured(json!({}), paths)).await;

    let catalog = ["auftrage:read", "yong-hu:read", "zakazy:read"];
    assert_eq!(table(&ran)["scopes"]["catalog"], json!(catalog));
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

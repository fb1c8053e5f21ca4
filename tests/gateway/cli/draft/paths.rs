//! From a document's paths to routes.

use serde_json::{Map, Value, json};

use super::{assert_answers, document, draft, needing, routes};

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

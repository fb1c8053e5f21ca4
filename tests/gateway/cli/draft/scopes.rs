//! The scopes that a drafted route asks for.

use serde_json::{Map, json};

use super::{assert_answers, document, draft, needing, routes, secured, table};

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

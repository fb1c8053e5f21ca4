//! From security schemes to `auth.sources`.

use serde_json::json;

use super::{draft, secured, serving, table};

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

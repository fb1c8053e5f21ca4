//! `keygate routes --from-openapi`.

mod documents;
mod paths;
mod scopes;
mod sources;

use serde_json::{Value, json};

use crate::cli::run::{Ran, Shell};
use crate::harness::{Gateway, Setup, StoreKind};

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

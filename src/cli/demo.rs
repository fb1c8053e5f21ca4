//! `keygate demo`: a throwaway gateway, with something to paste.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use serde_json::{Map, Value, json};
use tracing::level_filters::LevelFilter;

use super::local::{ListenFlags, block_on};
use crate::app::App;
use crate::budgets::Budgets;
use crate::cli::terminal::print;
use crate::config::{Config, Listen, Sources};
use crate::keys::random_text;
use crate::server::{Handler, Listener, Peer, Seat, Tab};
use crate::telemetry::{LogFormat, Metrics, init_logs};
use tokio::runtime::Handle;

pub(super) fn run(listen: ListenFlags) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("keygate-demo-").tempdir()?;
    let echo = Listener::bind(&Listen {
        name: "echo",
        address: (Ipv4Addr::LOCALHOST, 0).into(),
        tls: Vec::new(),
        has_proxy_protocol: false,
    })?;
    let token = format!("op_{}", random_text(40));
    // The caller's own variables are left out, so that a demo can never touch a real store.
    let variables = [
        ("KEYGATE_STORE", folder.path().display().to_string()),
        ("KEYGATE_UPSTREAM", format!("http://{}", echo.address)),
        ("KEYGATE_OPERATOR_TOKEN", token.clone()),
        ("KEYGATE_SEALING_KEY", STANDARD.encode(rand::random::<[u8; 32]>())),
        ("KEYGATE_USAGE_FLUSH_INTERVAL", "1s".to_owned()),
        ("KEYGATE_TIMEOUTS_DRAIN_DELAY", "0s".to_owned()),
    ];
    let variables = variables.map(|(name, value)| (name.to_owned(), value)).into();
    let sources = listen.add_to(Sources { variables, serves: true, ..Sources::default() });
    let _logs = init_logs(LogFormat::Text, LevelFilter::WARN);
    block_on(async {
        let config = Arc::new(ArcSwap::from_pointee(Config::load(&sources)?));
        let metrics = Arc::new(Metrics::new()?);
        let budgets = Budgets::new(&config.load(), u64::MAX, metrics.clone());
        echo.serve(
            vec![Seat::only(&Handle::current(), Echo)?],
            &config,
            &Arc::default(),
            &budgets,
            &metrics,
        )?;
        let app = App::start(Config::load(&sources)?, sources).await?;
        print(&introduce(&app, &token).await?)?;
        app.run().await
    })
}

async fn introduce(app: &App, token: &str) -> Result<String> {
    let admin = url(app.admin_address.context("the demo needs its admin listener")?);
    let (proxy, ops) = (url(app.proxy_address), url(app.ops_address));
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    let create = async |path: &str, token: &str, fields: Value| -> Result<Value> {
        Ok(client
            .post(format!("{admin}{path}"))
            .bearer_auth(token)
            .json(&fields)
            .send()
            .await?
            .error_for_status()?
            .json()
            .await?)
    };
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let tenant =
        create("/operator/tenants", token, json!({"name": "Demo", "id": "t_demo"})).await?;
    let admin_key = text(&tenant["admin_key"]["secret"]);
    let key = create("/v1/keys", &admin_key, json!({"name": "Demo ingest key", "role": "ingest"}))
        .await?;
    let (id, key) = (text(&key["id"]), text(&key["secret"]));

    let curl = |key: &str| format!("curl -i -H 'Authorization: Bearer {key}'");
    let post = |body: &str| {
        format!("{} -H 'Content-Type: application/json' -d '{body}' {proxy}/v1/events", curl(&key))
    };
    let (event, foreign) = (post(r#"{"type":"order.paid"}"#), post(r#"{"tenant_id":"t_other"}"#));
    let (read, revoke) = (curl(&key), curl(&admin_key));
    Ok(format!(
        "keygate is running with a throwaway store. Ctrl-C stops it.

  Proxy           {proxy}
  Console         {admin}/console
  Metrics         {ops}/metrics
  Tenant          t_demo
  Admin key       {admin_key}
  Ingest key      {key}
  Operator token  {token}

# 200: the upstream echoes the request, stamped with its tenant
{event}

# 403 insufficient_scope: this key cannot read
{read} {proxy}/v1/events

# 403 tenant_mismatch: the body names another tenant
{foreign}

# Revoke the key
{revoke} -X DELETE {admin}/v1/keys/{id}

# 401 key_revoked
{event}
"
    ))
}

fn url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}")
}

/// An upstream that answers with what it received.
struct Echo;

impl Handler for Echo {
    type Body = Full<Bytes>;

    async fn handle(
        &self,
        request: Request<Incoming>,
        _: &Peer,
        _: &Arc<Tab>,
    ) -> Response<Self::Body> {
        let (head, body) = request.into_parts();
        let body = Limited::new(body, 16 << 20)
            .collect()
            .await
            .map(|body| body.to_bytes())
            .unwrap_or_default();
        let text = |bytes: &[u8]| Value::from(String::from_utf8_lossy(bytes));
        let headers: Map<_, _> = head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), text(value.as_bytes())))
            .collect();
        let body = serde_json::from_slice(&body).unwrap_or_else(|_| text(&body));
        let echo = json!({"method": head.method.as_str(), "path": head.uri.to_string(), "headers": headers, "body": body});
        let mut response = Response::new(Full::from(format!("{echo:#}\n")));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response
    }
}

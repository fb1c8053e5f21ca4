//! The console's files, compiled in, and the OpenAPI document. Neither holds any tenant's data.

use bytes::Bytes;
use http::Response;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
                      connect-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

macro_rules! files {
    ($($name:literal),+) => { [$(($name, include_str!($name))),+] };
}

const FILES: [(&str, &str); 26] = files![
    "index.html",
    "console.css",
    "icon.svg",
    "address.js",
    "all-keys.js",
    "api.js",
    "app.js",
    "changes.js",
    "chart.js",
    "dom.js",
    "events.js",
    "format.js",
    "key-actions.js",
    "key-detail.js",
    "key-form.js",
    "key-parts.js",
    "key-search.js",
    "keys.js",
    "limit-fields.js",
    "meters.js",
    "names.js",
    "overview.js",
    "roles.js",
    "storage.js",
    "tenant-usage.js",
    "tenants.js"
];

/// `path` has no trailing slash.
pub fn page(path: &str, openapi: &Bytes) -> Option<Response<Bytes>> {
    let file = |wanted: &str| {
        FILES.iter().find(|(name, _)| *name == wanted).map(|(_, text)| Bytes::from(*text))
    };
    let body = match path {
        "/openapi.json" => openapi.clone(),
        "/console" => file("index.html")?,
        _ => file(path.strip_prefix("/console/")?)?,
    };
    let kind = match path.rsplit('.').next() {
        Some("json") => "application/json",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let response =
        Response::builder().header(CONTENT_TYPE, kind).header(CONTENT_SECURITY_POLICY, POLICY);
    response.header(REFERRER_POLICY, "no-referrer").body(body).ok()
}

//! The router, against models of how common servers read a path.

use std::sync::LazyLock;

use http::Method;

use super::readings::check_shortcuts;
use super::table::{matches, route, router};
use crate::policy::{Router, Target};

/// Most specific first. Each route has a scope of its own, named after its path.
const TABLE: [&str; 12] = [
    "/v1/admin/users",
    "/v1/admin/{*rest}",
    "/v1/admin",
    "/v1/roles/{id}",
    "/v1/{kind}/public",
    "/v1/{kind}/a{id}:cancel",
    "/v1/{kind}/{id}.json",
    "/v1/{kind}/{from}...{to}",
    "/v1/{kind}/{id}",
    "/v1/{kind}",
    "/x/{kind}/{id}/public",
    "/{*rest}",
];
/// An upstream's base path, of one segment.
const BASE: &str = "base";

static ROUTER: LazyLock<Router> =
    LazyLock::new(|| router(TABLE.into_iter().rev().filter_map(|path| route(path, path))));

/// No spelling is authorised as one route and readable as another, nor as outside an upstream's
/// base path. Says whether it was authorised.
pub fn check_path(path: &str) -> bool {
    check_shortcuts(path);
    let target = Target { method: &Method::GET, host: "", path };
    let Ok(found) = ROUTER.find(target) else { return false };
    let decode =
        |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let split = |text: &str| text.split('/').map(str::to_owned).collect::<Vec<_>>();
    let turned = |text: &str| split(&text.replace('\\', "/"));
    let cut = |text: &str, ends: &[char]| text.split(ends).next().unwrap_or("").to_owned();
    let sent = &format!("{BASE}{path}");
    let each = |segments: Vec<String>, step: &dyn Fn(&str) -> String| -> Vec<String> {
        segments.iter().map(|segment| step(segment)).collect()
    };
    let readings: [(&str, Vec<String>); 9] = [
        ("a router that decodes nothing", split(sent)),
        ("Express", split(&sent.to_ascii_lowercase())),
        ("nginx, or Starlette", split(&decode(sent))),
        ("IIS", turned(&decode(sent).to_ascii_lowercase())),
        ("http.sys", turned(&decode(&sent.replace("%2F", "%252F").replace("%2f", "%252f")))),
        ("Tomcat", each(split(sent), &|segment| decode(&cut(segment, &[';'])))),
        (
            "Tomcat behind nginx",
            each(split(&decode(sent)), &|segment| decode(&cut(segment, &[';']))),
        ),
        ("nginx behind nginx", split(&decode(&cut(&decode(sent), &['?', '#'])))),
        ("IIS behind nginx", turned(&decode(&cut(&decode(sent), &['?', '#'])))),
    ];
    for (server, segments) in readings {
        // Servers that cut `;parameters` merge slashes afterwards.
        let may_keep_gaps = !server.starts_with("Tomcat") && !server.starts_with(['I', 'h']);
        for keeps_gaps in [false, may_keep_gaps] {
            let segments = normalize(&segments, keeps_gaps);
            let inside = segments.strip_prefix(&[BASE.as_bytes().to_vec()]);
            let segments =
                inside.unwrap_or_else(|| panic!("{server} reads {path} as outside the base path"));
            let group = segments.get(1).filter(|_| segments[0] == b"v1").map(Vec::as_slice);
            assert_ne!(group, Some(&b"keys"[..]), "{server} reads {path} as the admin API");
            // Only the route that names `/v1/roles` is forwarded there.
            assert!(
                group != Some(b"roles") || found.route.pattern.text == "/v1/roles/{id}",
                "{server} reads {path} as /v1/roles"
            );
            for allows_empty in [false, keeps_gaps] {
                let candidates = TABLE
                    .into_iter()
                    .filter(|pattern| group != Some(b"roles") || pattern.contains("roles"));
                let read = candidates
                    .into_iter()
                    .find(|pattern| matches(pattern, segments, false, allows_empty));
                assert!(
                    read.is_none_or(|read| read == found.route.pattern.text),
                    "{server} reads {path} as {read:?}"
                );
            }
        }
    }
    true
}

fn normalize(segments: &[String], keeps_gaps: bool) -> Vec<Vec<u8>> {
    let mut kept = Vec::new();
    for segment in segments.strip_suffix(&[String::new()]).unwrap_or(segments) {
        match segment.as_str() {
            "" if !keeps_gaps => {}
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment.as_bytes().to_vec()),
        }
    }
    kept
}

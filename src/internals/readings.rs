//! The router, which reads as little of a path as it can, against one that reads all of it in
//! every way.

use std::sync::LazyLock;

use http::Method;
use percent_encoding::percent_decode;

use super::table::{self, matches, splits};
use crate::policy::{Field, Names, Route, Router, Target, Tenancy};

type Reading = Vec<Vec<u8>>;
type Row = (&'static str, &'static str, Option<&'static str>);

/// Most specific first: path, scope, and the resource's parameter. Routes share scopes, so that
/// readings can agree on the rules and still differ on the resource.
const TABLE: [Row; 9] = [
    ("/v1/admin/users", "admin", None),
    ("/v1/admin/{*rest}", "admin", Some("rest")),
    ("/v1/a/{id}.json", "shared", Some("id")),
    ("/v1/a/{id}...{to}", "shared", Some("id")),
    ("/v1/a/{id}", "shared", Some("id")),
    ("/v1/a/{id}/{*rest}", "shared", Some("id")),
    ("/v1/{kind}/{id}", "shared", Some("id")),
    ("/v1/{kind}/{id}/public", "admin", Some("kind")),
    ("/x/{*rest}", "shared", Some("rest")),
];
/// The resource of the routes below this path is the tenant.
const TENANTS: &str = "/v1/a/";
const TENANT: &[u8] = b"admin";

/// A table with no literal text beside a parameter reads less of each segment, so both are tried.
static TABLES: LazyLock<[Table; 2]> = LazyLock::new(|| {
    [true, false].map(|has_templates| {
        let rows: Vec<_> =
            TABLE.into_iter().filter(|(path, ..)| has_templates || !path.contains('.')).collect();
        let route = |(path, scope, resource): &Row| {
            let route = table::route(path, scope)?;
            let resource = resource.and_then(|name| route.pattern.position(name));
            Some(Route {
                resource,
                resource_is: path.starts_with(TENANTS).then_some(Field::Tenant),
                ..route
            })
        };
        Table { router: table::router(rows.iter().filter_map(route)), rows }
    })
});

struct Table {
    rows: Vec<Row>,
    router: Router,
}

#[derive(Debug, PartialEq)]
struct Verdict {
    index: usize,
    resource: Option<String>,
    is_own: bool,
}

pub(super) fn check_shortcuts(path: &str) {
    let target = Target { method: &Method::GET, host: "", path };
    for Table { rows, router } in &*TABLES {
        let Ok(found) = router.find(target) else {
            assert!(judge(rows, path).is_none() || is_absurd(path), "refused {path}");
            continue;
        };
        let tenancy =
            Tenancy { tenant: TENANT, reseller: None, workspace: None, names: &Names::default() };
        let is_own = tenancy.check_path(&found).is_ok();
        let verdict = Verdict { index: found.index, resource: found.resource(), is_own };
        assert_eq!(Some(verdict), judge(rows, path), "{path}");
    }
}

/// What may be refused although no reading is at fault.
fn is_absurd(path: &str) -> bool {
    let text = decode(path.as_bytes(), 2);
    let segments = || text.split(|byte| b"/\\".contains(byte));
    let gaps = |text: &[u8]| text.windows(2).filter(|pair| pair == b"//").count();
    let has_new_slash =
        text.iter().filter(|byte| **byte == b'/').count() > path.matches('/').count();
    let is_doubtful =
        has_new_slash || text.contains(&b';') || gaps(&text) > 0 || text.starts_with(b"/\\");
    segments().filter(|segment| segment.starts_with(b";")).count() > 8
        || segments().any(|segment| is_dots(before(segment, b"?#")))
        || (text.contains(&b'\\') && is_doubtful)
        || (path.contains("//") && gaps(&text) > gaps(path.as_bytes()))
}

fn judge(rows: &[Row], path: &str) -> Option<Verdict> {
    let raw = path
        .strip_prefix('/')
        .filter(|raw| !raw.starts_with('/') && !raw.contains('\\'))?
        .as_bytes();
    let is_escape =
        |rest: &[u8]| rest.get(..2).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit));
    if !raw.split(|byte| *byte == b'%').skip(1).all(is_escape) {
        return None;
    }
    let route = |reading: &Reading, (folds_case, allows_empty)| {
        rows.iter().position(|(pattern, ..)| matches(pattern, reading, folds_case, allows_empty))
    };
    let plain = read(raw, 1, b"", true);
    let index = route(&plain, (false, false))?;
    if plain.iter().take(rows[index].0.matches('/').count()).any(Vec::is_empty) {
        return None;
    }
    let resource = value(&rows[index], &plain);
    let (mut is_certain, mut is_own) = (true, true);
    for reading in readings(raw) {
        if reading
            .iter()
            .any(|segment| is_dots(segment) || segment.iter().any(u8::is_ascii_control))
            || matches!(&reading[..], [version, group, ..] if version.eq_ignore_ascii_case(b"v1")
                && [b"keys".as_slice(), b"roles"].contains(&&*group.to_ascii_lowercase()))
        {
            return None;
        }
        let leniencies = [(false, false), (false, true), (true, false), (true, true)];
        for other in leniencies.into_iter().filter_map(|leniency| route(&reading, leniency)) {
            if rows[other].1 != rows[index].1 {
                return None;
            }
            let read = value(&rows[other], &reading);
            let spells = |id: &[u8]| read.iter().any(|read| read == id || decode(read, 1) == id);
            is_certain &= resource.as_deref().is_some_and(spells);
            is_own &= !rows[other].0.starts_with(TENANTS) || spells(TENANT);
        }
    }
    let resource = resource.filter(|resource| is_certain && resource.len() <= 1024);
    Some(Verdict { index, resource: resource.and_then(|id| String::from_utf8(id).ok()), is_own })
}

fn readings(raw: &[u8]) -> Vec<Reading> {
    let mut readings = Vec::new();
    for before_splitting in 0..=2 {
        let text = decode(raw, before_splitting);
        let turned: Vec<_> =
            text.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte }).collect();
        for text in [&text, before(&text, b"?#"), &turned, before(&turned, b"?#")] {
            let has_gap = text.starts_with(b"/") || text.windows(2).any(|pair| pair == b"//");
            for after_splitting in 0..=2 - before_splitting {
                for keeps_gaps in [false, has_gap] {
                    readings.extend(
                        [&b""[..], b";"].map(|ends| read(text, after_splitting, ends, keeps_gaps)),
                    );
                }
            }
        }
    }
    readings.sort();
    readings.dedup();
    readings
}

fn read(text: &[u8], decodings: usize, ends: &[u8], keeps_gaps: bool) -> Reading {
    let segments = text.split_inclusive(|byte| *byte == b'/').map(|segment| before(segment, b"/"));
    let segments = segments.map(|segment| before(&decode(segment, decodings), ends).to_vec());
    segments.filter(|segment| keeps_gaps || !segment.is_empty()).collect()
}

/// `None` also where a segment can be split in several ways.
fn value((pattern, _, name): &Row, reading: &Reading) -> Option<Vec<u8>> {
    let name = format!("{}}}", (*name)?);
    let (at, part) =
        pattern.split('/').skip(1).enumerate().find(|(_, part)| part.contains(&name))?;
    match &splits(part, &reading[at], true)[..] {
        _ if part == "{*rest}" => Some(reading[at..].join(&b'/')),
        [values] => Some(values[0].to_vec()),
        _ => None,
    }
}

fn decode(text: &[u8], times: usize) -> Vec<u8> {
    (0..times).fold(text.to_vec(), |text, _| percent_decode(&text).collect())
}

fn before<'a>(text: &'a [u8], ends: &[u8]) -> &'a [u8] {
    text.split(|byte| ends.contains(byte)).next().unwrap_or(text)
}

fn is_dots(segment: &[u8]) -> bool {
    matches!(segment.trim_ascii(), b"." | b"..")
}

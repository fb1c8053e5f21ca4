//! The tenancy check and the stamp, against a full parse by serde_json.

use std::fmt;

use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::error::Code;
use crate::policy::body::{Format, Inspection};
use crate::policy::{Names, Tenancy};

const IDS: [(&str, Option<&str>); 3] =
    [("tenant_id", Some("t_own")), ("reseller_id", None), ("workspace_id", Some("w_own"))];

/// Unlike `Value`, it keeps duplicate names.
#[derive(Debug, PartialEq)]
enum Node {
    Object(Vec<(String, Value)>),
    Array(Vec<Node>),
    Scalar,
}

pub fn check_body(body: &[u8]) {
    check_as(body, Format::Json);
    check_as(body, Format::Lines);
}

fn check_as(body: &[u8], format: Format) {
    let tenancy = Tenancy {
        tenant: b"t_own",
        reseller: None,
        workspace: Some(b"w_own"),
        names: &Names::default(),
    };
    let checking = Inspection { tenancy, format, depth: usize::MAX, stamp: None };
    let stamping = Inspection { stamp: Some(usize::MAX), ..checking };
    let verdict = checking.run(body).map_err(|error| error.code());
    let stamped = stamping.run(body).map_err(|error| error.code());
    assert_eq!(verdict.clone().err(), stamped.clone().err());
    assert!(!matches!(verdict, Ok(Some(_))), "checking changed the body");

    let Ok(text) = str::from_utf8(body) else {
        let is_utf16 = body.starts_with(b"\xFF\xFE") || body.starts_with(b"\xFE\xFF");
        return assert!(is_utf16 || verdict.is_err(), "accepted bytes that are not text");
    };
    if documents(text, format).any(|document| serde_json::from_str::<IgnoredAny>(document).is_err())
    {
        return assert!(verdict.is_err(), "accepted what is not JSON");
    }
    if format == Format::Lines && documents(text, format).any(|line| line.trim().contains('\r')) {
        return assert!(verdict.is_err(), "accepted a line that some readers take for several");
    }
    assert_ne!(verdict, Err(Code::InvalidJson), "refused JSON");
    // serde_json builds no tree of lone surrogates, huge numbers or deep nesting.
    let Some(mut expected) = parse(text, format) else { return };
    let is_foreign = objects(&mut expected).into_iter().flat_map(|members| members.iter()).any(
        |(name, value)| {
            id_for(name)
                .is_some_and(|id| !value.is_null() && (id.is_none() || value.as_str() != id))
        },
    );
    assert_eq!(verdict.err(), is_foreign.then_some(Code::TenantMismatch));

    let Ok(stamped) = stamped else { return };
    let stamped = String::from_utf8_lossy(stamped.as_deref().unwrap_or(body));
    let growth: usize = objects(&mut expected).into_iter().map(stamp).sum();
    assert_eq!(parse(&stamped, format), Some(expected));
    assert_eq!(stamped.len(), text.len() + growth);
    let mut rest = stamped.chars();
    assert!(
        text.replace("null", "").chars().all(|sent| rest.any(|kept| kept == sent)),
        "stamping respelled something"
    );
}

fn documents(text: &str, format: Format) -> impl Iterator<Item = &str> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let documents = text.split(move |c| c == '\n' && format == Format::Lines);
    documents.filter(|document| !document.trim_matches([' ', '\t', '\r', '\n']).is_empty())
}

fn parse(text: &str, format: Format) -> Option<Vec<Node>> {
    documents(text, format).map(|document| serde_json::from_str(document).ok()).collect()
}

/// The objects that count: documents, and the elements of documents that are arrays.
fn objects(documents: &mut [Node]) -> Vec<&mut Vec<(String, Value)>> {
    let nodes = documents.iter_mut().flat_map(|document| match document {
        Node::Array(elements) => elements.iter_mut().collect(),
        other => vec![other],
    });
    nodes
        .filter_map(|node| if let Node::Object(members) = node { Some(members) } else { None })
        .collect()
}

fn id_for(name: &str) -> Option<Option<&'static str>> {
    let name = name.split('\0').next().unwrap_or("").replace('\u{fffd}', "");
    let name = name.replace('ſ', "s").replace(['İ', 'ı'], "i").to_lowercase();
    IDS.iter().find(|(field, _)| *field == name).map(|(_, id)| *id)
}

/// Gives the bytes that this adds to the text.
fn stamp(members: &mut Vec<(String, Value)>) -> usize {
    let mut growth = 0;
    for (name, value) in members.iter_mut().filter(|(_, value)| value.is_null()) {
        if let Some(Some(id)) = id_for(name) {
            *value = id.into();
            growth += value.to_string().len() - "null".len();
        }
    }
    for (field, id) in IDS {
        if let Some(id) = id.filter(|_| !members.iter().any(|(name, _)| name == field)) {
            growth += usize::from(!members.is_empty()) + format!(r#""{field}":"{id}""#).len();
            members.push((field.to_owned(), id.into()));
        }
    }
    growth
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

macro_rules! scalars {
    ($($method:ident($($kind:ty)?)),+) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<Node, E> {
            Ok(Node::Scalar)
        }
    )+};
}

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    scalars!(
        visit_unit(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Node::Object)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| list.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Node::Array)
    }
}

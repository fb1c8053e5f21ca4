//! The parts of an OpenAPI 2.0, 3.0 or 3.1 document that bear on routing.

use std::fmt;

use anyhow::ensure;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use super::servers::base_path;
use super::tree::Node;
use crate::policy::body::Format;

const METHODS: [&str; 9] =
    ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];
const ANY_METHOD: &str = "x-amazon-apigateway-any-method";
/// Azure keeps the paths that differ only in their query in the second.
const PATH_LISTS: [&str; 2] = ["paths", "x-ms-paths"];
/// What GitHub, Azure and Google put on a parameter whose value can hold slashes.
const SPANNING_MARKS: [&str; 3] = ["x-multi-segment", "x-ms-skip-url-encoding", "allowReserved"];

pub(super) struct Document<'a>(Node<'a>);

#[derive(Clone)]
pub(super) struct Operation<'a> {
    /// In capitals. `None` for every method that has no operation of its own.
    pub method: Option<String>,
    base: String,
    /// As the document writes it.
    pub path: &'a str,
    /// The names of the parameters that can hold slashes.
    pub spanning: Vec<&'a str>,
    pub tag: Option<&'a str>,
    /// Its own requirements, or else the document's.
    pub security: Node<'a>,
    /// Its body can be other than JSON.
    pub streams: bool,
    /// The reading half of an operation for any method.
    pub is_implied: bool,
    /// It is described in another file.
    pub is_unread: bool,
}

impl<'a> Document<'a> {
    pub fn new(root: Node<'a>) -> anyhow::Result<Self> {
        let version = root.get("openapi").or(root.get("swagger")).text().unwrap_or_default();
        ensure!(
            matches!(version.split('.').next(), Some("2" | "3")),
            "not an OpenAPI document: it has neither `openapi: 3.x` nor `swagger: \"2.0\"`"
        );
        let has_paths = PATH_LISTS.iter().any(|list| root.get(list).is_map());
        ensure!(has_paths, "the document has no `paths`");
        Ok(Self(root))
    }

    /// The security schemes, by name.
    pub fn schemes(&self) -> Node<'a> {
        self.0.get("components").get("securitySchemes").or(self.0.get("securityDefinitions"))
    }

    /// Every operation in order, and the paths whose description is out of reach.
    pub fn operations(&self) -> (Vec<Operation<'a>>, Vec<&'a str>) {
        let (mut operations, mut unread) = (Vec::new(), Vec::new());
        let lists = self.0.entries().filter(|(name, _)| PATH_LISTS.contains(name));
        let paths = lists.flat_map(|(_, list)| list.resolved().unwrap_or(list).entries());
        for (path, item) in paths.filter(|(path, _)| !path.starts_with("x-")) {
            operations.extend(self.operations_on(path, item));
            match item.resolved() {
                _ if !item.get("$ref").exists() => {}
                Some(target) => operations.extend(self.operations_on(path, target)),
                None => unread.push(path),
            }
        }
        (operations, unread)
    }

    fn operations_on(&self, path: &'a str, item: Node<'a>) -> Vec<Operation<'a>> {
        let mut operations = Vec::new();
        for (name, node) in item.entries() {
            if METHODS.iter().any(|method| method.eq_ignore_ascii_case(name)) {
                operations.push(self.operation(Some(name.to_uppercase()), path, item, node));
            } else if name == ANY_METHOD {
                let path = if path == "/$default" { "/{proxy+}" } else { path };
                let any = self.operation(None, path, item, node);
                let reads = ["get", "options"].into_iter().filter(|read| !item.get(read).exists());
                operations.extend(reads.map(|read| Operation {
                    method: Some(read.to_uppercase()),
                    is_implied: true,
                    ..any.clone()
                }));
                operations.push(any);
            }
        }
        operations
    }

    fn operation(
        &self,
        method: Option<String>,
        path: &'a str,
        item: Node<'a>,
        node: Node<'a>,
    ) -> Operation<'a> {
        let (is_unread, node) = node.resolved().map_or((true, node), |node| (false, node));
        let parameters = [item, node].into_iter().flat_map(|at| at.get("parameters").one_or_many());
        let parameters: Vec<_> = parameters.filter_map(Node::resolved).collect();
        let spanning = parameters.iter().filter(|parameter| {
            parameter.get("in").text() == Some("path")
                && SPANNING_MARKS.iter().any(|mark| parameter.get(mark).is_true())
        });
        let own = node.get("security");
        Operation {
            method,
            base: base_path(&[node, item, self.0]),
            path,
            spanning: spanning.filter_map(|parameter| parameter.get("name").text()).collect(),
            tag: node.get("tags").one_or_many().find_map(Node::text),
            // What is out of reach may ask more than the document does.
            security: if is_unread { own } else { own.or(self.0.get("security")) },
            streams: self.streams(node, &parameters),
            is_implied: false,
            is_unread,
        }
    }

    /// A body that is described elsewhere counts as JSON, which keeps it checked.
    fn streams(&self, operation: Node<'a>, parameters: &[Node<'a>]) -> bool {
        let has = |place| parameters.iter().any(|known| known.get("in").text() == Some(place));
        let body = operation.get("requestBody").resolved();
        let content = body.into_iter().flat_map(|body| body.get("content").entries());
        let consumes = match has("body") {
            true => operation.get("consumes").or(self.0.get("consumes")),
            false => operation.get("consumes"),
        };
        let consumes = consumes.one_or_many().filter_map(Node::text);
        has("formData") || !content.map(|(media_type, _)| media_type).chain(consumes).all(is_json)
    }
}

impl Operation<'_> {
    /// With the path of its server's URL in front.
    pub fn full_path(&self) -> String {
        format!("{}/{}", self.base, self.path.trim().trim_start_matches('/'))
    }

    pub fn is_read(&self) -> bool {
        matches!(self.method.as_deref(), Some("GET" | "HEAD" | "OPTIONS"))
    }
}

impl fmt::Display for Operation<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.method.as_deref().unwrap_or("ANY"), self.full_path())
    }
}

/// Whether the gateway can check a body of this type.
fn is_json(media_type: &str) -> bool {
    HeaderValue::from_str(media_type)
        .is_ok_and(|value| Format::of(&HeaderMap::from_iter([(CONTENT_TYPE, value)])).is_ok())
}

//! The path that a document's server puts in front of its operations.

use super::tree::Node;

/// `levels` are an operation, its path item and the document: the first with a server counts.
pub(super) fn base_path(levels: &[Node<'_>]) -> String {
    let server = levels.iter().find_map(|level| level.get("servers").one_or_many().next());
    if let Some(server) = server {
        return path_of(&with_defaults(server));
    }
    let Some(root) = levels.last() else { return String::new() };
    // Azure's Swagger 2 documents can put a path in the host as well.
    let host = root.get("x-ms-parameterized-host").get("hostTemplate").text();
    let host = host.map(path_of).unwrap_or_default();
    host + &tidy(root.get("basePath").text().unwrap_or_default())
}

/// A variable with no default stays, and becomes a parameter of the route.
fn with_defaults(server: Node<'_>) -> String {
    let url = server.get("url").or(server).text().unwrap_or_default();
    let variables = server.get("variables");
    let substitute = |part: &str| {
        let (before, name) = part.strip_suffix('}')?.rsplit_once('{')?;
        Some(format!("{before}{}", variables.get(name).get("default").text()?))
    };
    url.split_inclusive('}').map(|part| substitute(part).unwrap_or_else(|| part.into())).collect()
}

fn path_of(url: &str) -> String {
    let url = url.trim().split(['?', '#']).next().unwrap_or_default();
    let (first, rest) = url.split_once('/').unwrap_or((url, ""));
    match rest.strip_prefix('/') {
        Some(rest) if first.is_empty() || first.ends_with(':') => {
            tidy(rest.split_once('/').map_or("", |(_, path)| path))
        }
        _ if is_host(first) => tidy(rest),
        _ => tidy(url),
    }
}

/// People leave the scheme out, or keep it in a variable. `v1.0` is a relative path.
fn is_host(text: &str) -> bool {
    let ending = text.rsplit_once('.').map(|(_, ending)| ending);
    text.contains([':', '{'])
        || text == "localhost"
        || ending.is_some_and(|ending| ending.starts_with(char::is_alphabetic))
}

/// With a slash before each segment, and none after.
fn tidy(path: &str) -> String {
    let segments = path.split('/').filter(|segment| !matches!(*segment, "" | "." | ".."));
    segments.flat_map(|segment| ["/", segment]).collect()
}

//! URLs in an upstream's response headers, put as the client has to use them.

use http::header::{CONTENT_LOCATION, HOST, LOCATION, REFRESH};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::Upstream;
use crate::server::Site;

pub(super) fn rewrite(headers: &mut HeaderMap, upstream: &Upstream, site: &Site) {
    let has_url =
        |name: &HeaderName| name == LOCATION || name == CONTENT_LOCATION || name == REFRESH;
    for (name, value) in headers.iter_mut().filter(|(name, _)| has_url(name)) {
        let Ok(text) = str::from_utf8(value.as_bytes()) else { continue };
        let (lead, url, end) = if name == REFRESH { split_refresh(text) } else { ("", text, "") };
        if let Some(Ok(public)) =
            public_url(url, upstream, site).map(|url| [lead, &url, end].concat().try_into())
        {
            *value = public;
        }
    }
}

/// The URL and what is around it, in `5; url=/a`, `5; URL = '/a'` or `5; /a`.
fn split_refresh(text: &str) -> (&str, &str, &str) {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || ".;, \t".contains(c));
    let named = rest.split_once('=').filter(|(name, _)| name.trim().eq_ignore_ascii_case("url"));
    let url = named.map_or(rest, |(_, url)| url.trim_start());
    let quote = url.chars().next().filter(|c| matches!(c, '"' | '\''));
    let (lead, url) = text.split_at(text.len() - url.len() + usize::from(quote.is_some()));
    let (url, end) = url.split_at(quote.and_then(|quote| url.find(quote)).unwrap_or(url.len()));
    (lead, url, end)
}

/// `None` for one that is right as it is: another site's, or relative to the request's path.
fn public_url(url: &str, upstream: &Upstream, site: &Site) -> Option<String> {
    let (authority, target) = split(url)?;
    let within = |base: &str| {
        let rest = target.strip_prefix(base).filter(|_| !base.is_empty());
        rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
    };
    let inner = upstream.endpoints.iter().find_map(|endpoint| within(&endpoint.base_path));
    let is = |host: &str| authority.is_some_and(|authority| is_same_host(authority, host));
    let mut private = upstream
        .endpoints
        .iter()
        .map(|endpoint| &endpoint.authority)
        .chain(upstream.headers.get(HOST));
    let is_private = private.any(|host: &HeaderValue| host.to_str().is_ok_and(is));
    // An upstream that is told the client's host still does not know of the base path.
    if !is_private && (inner.is_none() || authority.is_some() && !site.host().is_some_and(is)) {
        return None;
    }
    let target = inner.unwrap_or(target);
    let slash = if target.starts_with('/') { "" } else { "/" };
    // With no origin before it, a browser would take what follows two slashes for a host.
    let looks_like_host = target.starts_with("//") || target.starts_with("/\\");
    Some(match site.origin().filter(|_| authority.is_some() || looks_like_host) {
        Some(origin) => format!("{origin}{slash}{target}"),
        None if looks_like_host => format!("/.{target}"),
        None => format!("{slash}{target}"),
    })
}

/// The authority, if there is one, and all that follows.
fn split(url: &str) -> Option<(Option<&str>, &str)> {
    let after = |start: &str| {
        url.get(start.len()..).filter(|_| url[..start.len()].eq_ignore_ascii_case(start))
    };
    match ["http://", "https://", "//"].into_iter().find_map(after) {
        Some(rest) => {
            let (authority, target) =
                rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            Some((Some(authority), target))
        }
        None => url.starts_with('/').then_some((None, url)),
    }
}

/// Whatever the scheme: a service that is told of the client's TLS puts `https` before its own address.
fn is_same_host(one: &str, other: &str) -> bool {
    fn bare(host: &str) -> &str {
        host.strip_suffix(":80").or(host.strip_suffix(":443")).unwrap_or(host)
    }
    bare(one).eq_ignore_ascii_case(bare(other))
}

//! What is taken out of a message's headers, and what is put in.

use std::net::IpAddr;

use http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};
use smallvec::SmallVec;

use crate::config::Config;
use crate::error::{ApiResult, Code};
use crate::keys::{Mode, Principal, Time};
use crate::policy::{KeySources, Rule};
use crate::server::{Peer, address_header};
use crate::telemetry::REQUEST_ID;

pub(super) const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(super) const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(super) const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const TENANT: HeaderName = HeaderName::from_static("x-keygate-tenant-id");
const RESELLER: HeaderName = HeaderName::from_static("x-keygate-reseller-id");
const WORKSPACE: HeaderName = HeaderName::from_static("x-keygate-workspace-id");
const KEY: HeaderName = HeaderName::from_static("x-keygate-key-id");
const MODE: HeaderName = HeaderName::from_static("x-keygate-mode");
const ASSERTION: HeaderName = HeaderName::from_static("x-keygate-assertion");
const SCOPES: HeaderName = HeaderName::from_static("x-keygate-scopes");

/// keygate's id for a request whose `X-Request-Id` is a trusted proxy's.
pub(super) const OWN_REQUEST_ID: HeaderName = HeaderName::from_static("x-keygate-request-id");

/// Every header that an upstream takes for our word, for a proxy that can remove only by name.
pub(super) const STAMPS: [&str; 8] = [
    "x-keygate-tenant-id",
    "x-keygate-reseller-id",
    "x-keygate-workspace-id",
    "x-keygate-key-id",
    "x-keygate-mode",
    "x-keygate-scopes",
    "x-keygate-assertion",
    "x-keygate-request-id",
];

/// These would have the upstream serve another route than the one authorised.
pub(super) const OVERRIDES: [&str; 5] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-original-url",
    "x-rewrite-url",
];

/// In a request's `Connection`, `TE` and `Upgrade` together. Clients send a handful, and each
/// one costs a lookup.
const MOST_TOKENS: usize = 128;

/// What a request's hop-by-hop headers asked for that is passed on.
#[derive(Default)]
pub(super) struct Wishes {
    pub websocket: bool,
    pub trailers: bool,
    /// The subprotocol that announced a key, which the upstream does not get to see.
    pub key_protocol: Option<HeaderValue>,
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let subtype = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
    matches!(subtype, Some([] | [b'+' | b';', ..]))
}

/// Removes hop-by-hop headers, the key, and whatever could pass for our word.
pub(super) fn scrub(
    head: &mut Parts,
    sources: &KeySources,
    rule: &Rule,
    is_peer_trusted: bool,
) -> ApiResult<Wishes> {
    let own_authorization = sources.own_authorization(head, rule);
    let mut wishes = Wishes { key_protocol: sources.remove(head), ..Wishes::default() };
    let headers = &mut head.headers;
    let mut unwanted = SmallVec::<[HeaderName; 4]>::new();
    let mut listed = 0;
    for (name, value) in headers.iter() {
        let text = name.as_str();
        if is_hop_by_hop(text) {
            if matches!(text, "connection" | "te" | "upgrade") {
                listed += tokens(value).take(MOST_TOKENS + 1).count();
            }
            if listed > MOST_TOKENS {
                return Err(Code::InvalidParameter.because(format!(
                    "Connection, TE and Upgrade may list {MOST_TOKENS} tokens in all."
                )));
            }
            // Only WebSockets: after an upgrade to h2c, say, requests would pass unchecked.
            wishes.websocket |= name == UPGRADE && lists(value, "websocket");
            wishes.trailers |= name == TE && lists(value, "trailers");
            if name == TRANSFER_ENCODING {
                if !value.as_bytes().eq_ignore_ascii_case(b"chunked") {
                    return Err(Code::UnsupportedMediaType
                        .because("Transfer-Encoding can only be chunked."));
                }
                unwanted.push(CONTENT_LENGTH);
            }
            // These go before the stamps come, so `Connection` cannot have a stamp dropped.
            note_hop_by_hop(name, value, &mut unwanted);
        } else if is_reserved(text, is_peer_trusted) {
            unwanted.push(name.clone());
        }
    }
    unwanted.into_iter().for_each(|name| drop(headers.remove(name)));
    if let Some(own) = own_authorization {
        headers.insert(AUTHORIZATION, own);
    }
    wishes.websocket &= head.method == Method::GET && head.version == Version::HTTP_11;
    Ok(wishes)
}

pub(super) fn scrub_response(headers: &mut HeaderMap) {
    let mut unwanted = SmallVec::<[HeaderName; 4]>::new();
    for (name, value) in headers.iter().filter(|(name, _)| is_hop_by_hop(name.as_str())) {
        note_hop_by_hop(name, value, &mut unwanted);
        if name == TRANSFER_ENCODING {
            unwanted.push(CONTENT_LENGTH);
        }
    }
    unwanted.into_iter().for_each(|name| drop(headers.remove(name)));
}

/// Removes what described the bytes of a body that has been replaced.
pub(super) fn forget_encoding(headers: &mut HeaderMap) {
    let is_stale = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "content-length"
                | "content-encoding"
                | "content-md5"
                | "content-digest"
                | "repr-digest"
                | "digest"
        )
    };
    let stale: SmallVec<[HeaderName; 4]> = headers.keys().filter(is_stale).cloned().collect();
    stale.into_iter().for_each(|name| drop(headers.remove(name)));
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

fn note_hop_by_hop(
    name: &HeaderName,
    value: &HeaderValue,
    unwanted: &mut SmallVec<[HeaderName; 4]>,
) {
    unwanted.push(name.clone());
    if name == CONNECTION && value != "keep-alive" {
        unwanted.extend(tokens(value).filter_map(|token| HeaderName::from_bytes(token).ok()));
    }
}

fn tokens(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

fn lists(value: &HeaderValue, token: &str) -> bool {
    tokens(value).any(|listed| listed.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether a client's header must not reach the upstream.
pub(super) fn is_reserved(name: &str, is_peer_trusted: bool) -> bool {
    // CGI-style servers read `_` and `.` as `-`.
    if name.bytes().any(|byte| byte == b'_' || byte == b'.') {
        // No name below is this long, so the rest cannot matter.
        let name = name.get(..32).unwrap_or(name).replace(['_', '.'], "-");
        return name.starts_with("content-")
            || name == "x-request-id"
            || is_hop_by_hop(&name)
            || is_reserved(&name, false);
    }
    match name {
        // We answer `Expect` ourselves, and pass on no request trailers, which could hold stamps.
        "authorization" | "expect" | "trailer" | "proxy" => true,
        _ if OVERRIDES.contains(&name) => true,
        "forwarded" | "x-real-ip" => !is_peer_trusted,
        _ => {
            name.starts_with("x-keygate-") || (name.starts_with("x-forwarded-") && !is_peer_trusted)
        }
    }
}

pub(super) fn stamp(headers: &mut HeaderMap, principal: Option<&Principal>, id: &HeaderValue) {
    headers.insert(REQUEST_ID, id.clone());
    let Some(principal) = principal else { return };
    headers.insert(TENANT, principal.tenant_id.clone());
    if let Some(reseller) = &principal.reseller_id {
        headers.insert(RESELLER, reseller.clone());
    }
    if let Some(workspace) = &principal.workspace_id {
        headers.insert(WORKSPACE, workspace.clone());
    }
    headers.insert(KEY, principal.key_id.clone());
    let mode = match principal.mode {
        Mode::Live => const { HeaderValue::from_static("live") },
        Mode::Test => const { HeaderValue::from_static("test") },
    };
    headers.insert(MODE, mode);
    headers.insert(SCOPES, principal.grant.header.clone());
}

/// The stamps once more, signed for `upstream`. A client's own `Authorization` that is in
/// `headers` stays.
pub(super) fn vouch(
    headers: &mut HeaderMap,
    config: &Config,
    principal: Option<&Principal>,
    upstream: &str,
) -> ApiResult<()> {
    if let Some((signer, principal)) = config.signer.as_ref().zip(principal) {
        let (token, authorization) = signer.vouch(principal, upstream, Time::now())?;
        headers.insert(ASSERTION, token);
        if let Some(bearer) = authorization {
            headers.entry(AUTHORIZATION).or_insert(bearer);
        }
    }
    Ok(())
}

/// `X-Forwarded-For` holds one address, so it reads the same from either end. The other two
/// survive the scrub only if a trusted proxy sent them.
pub(super) fn describe_client(
    headers: &mut HeaderMap,
    peer: &Peer,
    client: IpAddr,
    host: Option<&HeaderValue>,
) {
    let client = if client == peer.address { peer.header.clone() } else { address_header(client) };
    headers.insert(FORWARDED_FOR, client);
    let protocol = if peer.is_tls {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    };
    headers.entry(FORWARDED_PROTO).or_insert(protocol);
    if let Some(host) = host {
        headers.entry(FORWARDED_HOST).or_insert_with(|| host.clone());
    }
}

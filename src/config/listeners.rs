//! Where keygate listens.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use super::reader::Table;
use super::tls::IdentityFiles;
use super::values::{Parsed, Value, boolean, one_of, text, web_url, whole};

pub struct Listeners {
    pub proxy: Listen,
    pub admin: Option<Listen>,
    pub ops: Listen,
    pub forward_auth: Option<(Listen, ForwardedBody)>,
    pub workers: usize,
    pub operator_jwt: Option<JwtOptions>,
}

#[derive(Clone, Debug)]
pub struct Listen {
    pub name: &'static str,
    pub address: SocketAddr,
    /// The first is for clients that name no other's host. Empty without TLS.
    pub tls: Vec<IdentityFiles>,
    /// Whether trusted proxies start each connection with a PROXY header.
    pub has_proxy_protocol: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ForwardedBody {
    Sent,
    Unchecked,
}

#[derive(Clone, Debug)]
pub struct JwtOptions {
    pub jwks: Jwks,
    pub issuer: String,
    pub audience: String,
    pub claim: String,
    pub value: String,
}

#[derive(Clone, Debug)]
pub enum Jwks {
    File(PathBuf),
    Url(url::Url),
}

impl Listeners {
    pub(super) fn read(root: &Table<'_>, proxy: &Table<'_>, admin: &Table<'_>) -> Self {
        let loopback = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let listen = |name, address, tls| Listen { name, address, tls, has_proxy_protocol: false };
        let tls = |table: &Table<'_>| -> Vec<_> {
            let all =
                if table.is_list("tls") { table.tables("tls") } else { vec![table.table("tls")] };
            all.iter().filter_map(IdentityFiles::read).collect()
        };
        let admin_tls = tls(admin);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let listeners = Self {
            proxy: Listen {
                has_proxy_protocol: proxy.get("proxy_protocol", boolean).unwrap_or(false),
                ..listen(
                    "proxy",
                    proxy.get("listen", address).unwrap_or(loopback(8080)),
                    tls(proxy),
                )
            },
            admin: (admin.get("listen", address_or_off).unwrap_or(Some(loopback(8081))))
                .map(|address| listen("admin", address, admin_tls)),
            ops: listen(
                "ops",
                root.table("ops").get("listen", address).unwrap_or(loopback(8082)),
                Vec::new(),
            ),
            forward_auth: forward_auth(&root.table("forward_auth")),
            workers: proxy.get("workers", whole(1..=1024)).unwrap_or(cores),
            operator_jwt: JwtOptions::read(&admin.table("jwt")),
        };
        let forward_auth = listeners.forward_auth.as_ref().map(|(listen, _)| listen);
        let all =
            [Some(&listeners.proxy), listeners.admin.as_ref(), Some(&listeners.ops), forward_auth];
        let all: Vec<_> =
            all.into_iter().flatten().filter(|listen| listen.address.port() != 0).collect();
        for (at, one) in all.iter().enumerate() {
            if let Some(other) = all[..at].iter().find(|other| other.address == one.address) {
                let Listen { name, address, .. } = one;
                root.complain(&format!(
                    "{}.listen and {name}.listen are both {address}: give each its own",
                    other.name
                ));
            }
        }
        listeners
    }
}

fn forward_auth(table: &Table<'_>) -> Option<(Listen, ForwardedBody)> {
    let body = table.get(
        "body",
        one_of(&[("sent", ForwardedBody::Sent), ("unchecked", ForwardedBody::Unchecked)]),
    );
    let address = table.get("listen", address_or_off).flatten()?;
    if !table.has("body") {
        table.complain(
            "a body that the other proxy does not send cannot be checked for tenant_id: set \
             body = \"sent\" if it sends them, or body = \"unchecked\" to accept that",
        );
    }
    Some((
        Listen { name: "forward_auth", address, tls: Vec::new(), has_proxy_protocol: false },
        body.unwrap_or(ForwardedBody::Sent),
    ))
}

impl JwtOptions {
    fn read(table: &Table<'_>) -> Option<Self> {
        if !["jwks", "issuer", "audience", "claim", "value"].iter().any(|name| table.has(name)) {
            return None;
        }
        let jwks = table.require("jwks", |value| match text(value)? {
            url if url.contains("://") => Ok(Jwks::Url(web_url(&url)?)),
            _ => {
                let path = table.path(value)?;
                crate::text::read_file(&path).map(|_| Jwks::File(path))
            }
        });
        let word = |value: &Value| match value {
            Value::Boolean(flag) => Ok(flag.to_string()),
            _ => Some(text(value)?)
                .filter(|text| !text.is_empty())
                .ok_or_else(|| "cannot be empty".to_owned()),
        };
        let [issuer, audience, claim, value] =
            ["issuer", "audience", "claim", "value"].map(|name| table.require(name, word));
        Some(Self {
            jwks: jwks?,
            issuer: issuer?,
            audience: audience?,
            claim: claim?,
            value: value?,
        })
    }
}

fn address(value: &Value) -> Parsed<SocketAddr> {
    let text = match value {
        Value::Whole(port) => port.to_string(),
        _ => text(value)?,
    };
    let full = match text.split_once(':') {
        None => format!("127.0.0.1:{text}"),
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some(_) => text,
    };
    let addresses = full.to_socket_addrs().into_iter().flatten();
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| "expected an address such as \"127.0.0.1:8080\"".into())
}

fn address_or_off(value: &Value) -> Parsed<Option<SocketAddr>> {
    if text(value).is_ok_and(|text| text.eq_ignore_ascii_case("off")) {
        Ok(None)
    } else {
        address(value).map(Some)
    }
}

//! Where requests go.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use rustls::sign::SingleCertAndKey;

use super::reader::Table;
use super::values::{boolean, host, one_of, parsed, positive_duration, web_url, whole};
use super::{tls, upstream_headers};
use crate::keys::{Digest, Mode};
use crate::policy::Route;
use crate::telemetry::Throttle;

pub const DEFAULT_UPSTREAM: &str = "default";

pub struct Upstreams {
    pub all: Vec<Arc<Upstream>>,
    default: Option<usize>,
    by_host: Vec<(String, usize)>,
    /// Their certificates and keys.
    files: Vec<(PathBuf, Digest)>,
}

#[derive(Debug)]
pub struct Upstream {
    pub name: String,
    pub endpoints: Vec<Endpoint>,
    pub is_http2: bool,
    /// The upstream for test-mode keys.
    test: Option<usize>,
    pub preserve_host: bool,
    /// Sent in place of the client's.
    pub headers: HeaderMap,
    /// Present if any endpoint uses TLS: one offering HTTP/1.1, and one offering HTTP/2.
    pub tls: Option<[Arc<ClientConfig>; 2]>,
    /// In flight at once; by default `limits.connections`.
    pub max_requests: Option<usize>,
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub idle_timeout: Duration,
    pub dns_refresh: Duration,
    /// One for each way in which it can fail, shared by all workers.
    pub warnings: [Throttle; 6],
}

#[derive(Debug)]
pub struct Endpoint {
    pub address: Address,
    /// The `Host` to send.
    pub authority: HeaderValue,
    /// What goes before each request's path, with no trailing slash.
    pub base_path: String,
    /// The name to verify, if it uses TLS.
    pub server_name: Option<ServerName<'static>>,
}

#[derive(Debug)]
pub enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Upstreams {
    pub(super) fn read(root: &Table<'_>) -> Self {
        let table = root.table("upstreams");
        let mut names = table.names();
        // A flag or variable can define it without the file.
        if !names.contains(&DEFAULT_UPSTREAM) && table.table(DEFAULT_UPSTREAM).has("url") {
            names.push(DEFAULT_UPSTREAM);
        }
        let (default, other_files) =
            (position(&names, DEFAULT_UPSTREAM).ok(), root.document.files.borrow().len());
        let mut upstreams =
            Self { all: Vec::new(), default, by_host: Vec::new(), files: Vec::new() };
        for (index, name) in names.iter().enumerate() {
            let table = table.table(name);
            for host in table.list("hosts", host).unwrap_or_default() {
                if upstreams.by_host.iter().any(|(known, _)| *known == host) {
                    table.complain_of("hosts", &format!("another upstream also lists {host}"));
                }
                upstreams.by_host.push((host, index));
            }
            upstreams.all.push(Arc::new(Upstream::read(&table, name, &names)));
        }
        upstreams.files = root.document.files.borrow()[other_files..].to_vec();
        upstreams
    }

    /// Whether all that came from outside the configuration's own text is the same.
    pub(super) fn has_files_of(&self, other: &Self) -> bool {
        let same_headers =
            |(one, other): (&Arc<Upstream>, &Arc<Upstream>)| one.headers == other.headers;
        self.files == other.files && self.all.iter().zip(&other.all).all(same_headers)
    }

    pub(super) fn named(&self, name: &str) -> Result<usize, String> {
        position(&self.all.iter().map(|upstream| upstream.name.as_str()).collect::<Vec<_>>(), name)
    }

    /// Whether a route that names no upstream can have one.
    pub(super) fn can_choose(&self) -> bool {
        self.default.is_some() || !self.by_host.is_empty()
    }

    pub fn choose(&self, route: Option<&Route>, host: &str, mode: Mode) -> Option<usize> {
        let by_host = || self.by_host.iter().find(|(known, _)| known.eq_ignore_ascii_case(host));
        let named = route.and_then(|route| route.rule.upstream);
        let index = named.or_else(|| by_host().map(|(_, index)| *index)).or(self.default)?;
        Some(self.all[index].test.filter(|_| mode == Mode::Test).unwrap_or(index))
    }
}

fn position(names: &[&str], name: &str) -> Result<usize, String> {
    let position = names.iter().position(|known| *known == name);
    position.ok_or_else(|| format!("there is no [upstreams.{}]", name.escape_debug()))
}

impl Upstream {
    fn read(table: &Table<'_>, name: &str, names: &[&str]) -> Self {
        let seconds = |name, default| {
            table.get(name, positive_duration).unwrap_or(Duration::from_secs(default))
        };
        let server_name =
            table.get("server_name", parsed(|name| ServerName::try_from(name.to_owned())));
        let given = table.list("url", |_| Ok(())).unwrap_or_default();
        if given.is_empty() {
            table.complain("`url` is required");
        }
        let mut endpoints = table.list("url", parsed(Endpoint::parse)).unwrap_or_default();
        for name in endpoints.iter_mut().filter_map(|endpoint| endpoint.server_name.as_mut()) {
            *name = server_name.clone().unwrap_or_else(|| name.clone());
        }
        let uses_tls = endpoints.iter().any(|endpoint| endpoint.server_name.is_some());
        for name in ["ca", "cert", "key", "server_name"] {
            if table.has(name) && !uses_tls && !endpoints.is_empty() {
                table.complain_of(name, "has no effect without an https:// URL");
            }
        }
        Self {
            name: name.to_owned(),
            endpoints,
            is_http2: table
                .get("protocol", one_of(&[("http1", false), ("http2", true)]))
                .unwrap_or(false),
            test: table.get("test", parsed(|name| position(names, name))),
            preserve_host: table.get("preserve_host", boolean).unwrap_or(false),
            headers: upstream_headers::read(&table.table("headers")),
            tls: uses_tls.then(|| client_tls(table)).flatten(),
            max_requests: table.get("max_requests", whole(1..=10_000_000)),
            connect_timeout: seconds("connect_timeout", 5),
            timeout: seconds("timeout", 60),
            idle_timeout: seconds("idle_timeout", 60),
            dns_refresh: seconds("dns_refresh", 10),
            warnings: Default::default(),
        }
    }
}

fn client_tls(table: &Table<'_>) -> Option<[Arc<ClientConfig>; 2]> {
    let builder = table
        .get("ca", |value| tls::client_trusting(&table.watched_file(value)?))
        .or_else(|| {
            let builder = tls::builder(ClientConfig::builder_with_provider);
            Some(
                builder
                    .map_err(|message| table.complain(&message))
                    .ok()?
                    .with_root_certificates(tls::system_roots()),
            )
        })?;
    let identity = (table.has("cert") | table.has("key")).then(|| {
        let [cert, key] =
            ["cert", "key"].map(|name| table.require(name, |value| table.watched_file(value)));
        tls::identity(&cert?, &key?).map_err(|message| table.complain(&message)).ok()
    });
    let config = match identity.flatten() {
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
        None => builder.with_no_client_auth(),
    };
    Some(["http/1.1", "h2"].map(|protocol| {
        let mut config = config.clone();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }))
}

impl Endpoint {
    fn parse(text: &str) -> Result<Self, &'static str> {
        if let Some(path) = text.strip_prefix("unix:") {
            let address = Address::Unix(path.strip_prefix("//").unwrap_or(path).into());
            return Ok(Self {
                address,
                authority: HeaderValue::from_static("localhost"),
                base_path: String::new(),
                server_name: None,
            });
        }
        const EXPECTED: &str =
            "expected a URL such as http://127.0.0.1:3000, https://HOST or unix:/PATH";
        let url = web_url(text).map_err(|_| EXPECTED)?;
        if url.query().is_some() || url.fragment().is_some() || url.authority().contains('@') {
            return Err(
                "expected a URL with no query or credentials; give credentials in `headers`",
            );
        }
        let base_path = url.path().trim_end_matches('/').to_owned();
        if base_path.contains("//") || format!("{base_path}/").parse::<http::Uri>().is_err() {
            return Err("expected a base path such as /api/v2");
        }
        let host = url.host_str().ok_or(EXPECTED)?.trim_matches(['[', ']']).to_owned();
        let server_name = (url.scheme() == "https").then(|| ServerName::try_from(host.clone()));
        // Shared from the start, so that each request's copy is a reference count.
        let authority = bytes::Bytes::from(url.authority().to_owned());
        Ok(Self {
            base_path,
            authority: HeaderValue::from_maybe_shared(authority).map_err(|_| EXPECTED)?,
            server_name: server_name.transpose().map_err(|_| EXPECTED)?,
            address: Address::Tcp(host, url.port_or_known_default().ok_or(EXPECTED)?),
        })
    }
}

//! The file, variables and flags, read into one snapshot that is always valid.

mod access;
mod assertion;
mod catalog;
mod cors;
mod document;
mod file;
mod listeners;
mod memory;
mod pinning;
mod quotas;
mod reader;
mod routes;
mod secret_files;
mod secrets;
mod sources;
mod storage;
pub mod tls;
mod upstream_headers;
mod upstreams;
mod values;
mod webhooks;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

pub use self::cors::Origins;
use self::document::Document;
pub use self::listeners::{ForwardedBody, Jwks, JwtOptions, Listen, Listeners};
pub use self::memory::Memory;
use self::reader::Table;
pub use self::routes::{FIBRIC, Policy};
pub use self::secret_files::{secret_file, secret_variable};
pub use self::secrets::Secrets;
pub use self::sources::{Mistakes, Sources};
pub use self::storage::Storage;
pub use self::upstreams::{Address, DEFAULT_UPSTREAM, Endpoint, Upstream, Upstreams};
use self::values::{
    boolean, duration, duration_within, one_of, parsed, positive_duration, size, text, whole,
};
pub use self::webhooks::{USED_EVENT, Webhook};
use crate::assertion::Signer;
use crate::keys::{Digest, Quotas, parse_range};
use crate::telemetry::LogFormat;

/// Settings that a reload cannot change, as prefixes of their names.
const FIXED: [&str; 15] = [
    "proxy.listen",
    "proxy.workers",
    "proxy.tls",
    "proxy.proxy_protocol",
    "admin.listen",
    "admin.tls",
    "admin.jwt",
    "ops",
    "forward_auth",
    "limits.memory",
    "store",
    "cache",
    "usage",
    "webhooks",
    "log",
];

pub struct Config {
    pub listeners: Listeners,
    pub trusted_proxies: Vec<IpNet>,
    /// Whether a trusted proxy's `X-Request-Id` goes to the upstream in place of ours.
    pub forwards_request_id: bool,
    /// Where the proxy listener says whether this replica is ready.
    pub ready_path: Option<String>,
    pub expose_admin: bool,
    pub allowed_origins: Origins,
    /// `None` for the page that keygate serves itself.
    pub doc_url: Option<String>,
    pub storage: Storage,
    pub upstreams: Upstreams,
    pub policy: Policy,
    pub signer: Option<Signer>,
    pub limits: Limits,
    /// `None` for no limit.
    pub memory: Option<Memory>,
    pub quotas: Quotas,
    /// `None` keeps every event.
    pub audit_retention: Option<Duration>,
    pub timeouts: Timeouts,
    pub webhooks: Vec<Webhook>,
    pub log: Log,
    pub secrets: Secrets,
    /// The files that a reload reads, with the digest that each had.
    pub files: Vec<(PathBuf, Digest)>,
    /// Likewise, those that hold secrets.
    pub secret_files: Vec<(PathBuf, Digest)>,
    /// Settings that can never work.
    pub warnings: Vec<String>,
    /// Each setting in the file, with a digest of its value.
    written: BTreeMap<String, Digest>,
}

/// The configuration in force, swapped whole by a reload.
pub type Live = Arc<arc_swap::ArcSwap<Config>>;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub body: usize,
    pub json_depth: usize,
    pub headers: usize,
    pub token: usize,
    pub buffered: usize,
    pub admin_body: usize,
    pub connections: usize,
    pub http2_streams: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    pub tls_handshake: Duration,
    pub header: Duration,
    pub body: Duration,
    pub idle: Duration,
    pub stream_idle: Duration,
    pub drain_delay: Duration,
    pub drain: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Log {
    pub format: LogFormat,
    pub level: LevelFilter,
    pub access: bool,
}

impl Config {
    pub fn load(sources: &Sources) -> Result<Self, Mistakes> {
        let document = Document::open(sources)?;
        let config = Self::read(&document, sources.serves);
        let (secret_files, warnings) = (document.secret_files.take(), document.warnings.take());
        document.finish().map(|files| Self { files, secret_files, warnings, ..config })
    }

    pub fn trusts(&self, peer: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|range| range.contains(&peer))
    }

    /// Says which routes are in force, and what is amiss.
    pub fn announce(&self) {
        tracing::info!("{}", self.policy.describe());
        self.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }

    pub fn manages_keys(&self) -> bool {
        self.listeners.admin.is_some() || self.expose_admin
    }

    fn read(document: &Document, serves: bool) -> Self {
        let root = document.root();
        // Read already, when the document was opened.
        root.has("include");
        let (proxy, admin) = (root.table("proxy"), root.table("admin"));
        let listeners = Listeners::read(&root, &proxy, &admin);
        let upstreams = Upstreams::read(&root);
        let expose_admin = admin.get("expose_on_proxy", boolean).unwrap_or(false);
        let protects_all = proxy.get("protect_all", boolean).unwrap_or(false);
        let policy = Policy::read(&root, &upstreams, protects_all, expose_admin);

        let is_unrouted = policy.router.routes().iter().any(|route| route.rule.upstream.is_none());
        if serves && is_unrouted && !upstreams.can_choose() && listeners.forward_auth.is_none() {
            root.complain(
                "there is no upstream: pass --upstream URL, or set upstreams.default.url",
            );
        }
        let trusted_proxies =
            proxy.list("trusted_proxies", parsed(parse_range)).unwrap_or_default();
        let forwards_request_id = proxy.get("forward_request_id", boolean).unwrap_or(false);
        let trusting = [
            ("proxy_protocol", listeners.proxy.has_proxy_protocol),
            ("forward_request_id", forwards_request_id),
        ];
        for (name, _) in trusting.iter().filter(|(_, is_on)| *is_on && trusted_proxies.is_empty()) {
            proxy.complain_of(name, "needs proxy.trusted_proxies, to say whose word to take");
        }
        let limits = root.table("limits");
        let signer = assertion::read(&root.table("assertion"));
        let memory = Memory::read(&limits, listeners.workers, signer.is_some());
        Self {
            listeners,
            trusted_proxies,
            forwards_request_id,
            ready_path: proxy.get("ready_path", parsed(plain_path)),
            expose_admin,
            allowed_origins: Origins::read(&root.table("cors")),
            doc_url: root.table("errors").get("doc_url", text),
            storage: Storage::read(&root, memory),
            upstreams,
            policy,
            signer,
            limits: Limits::read(&limits),
            memory,
            quotas: quotas::read(&root.table("quotas")),
            audit_retention: root.table("audit").get(
                "retention",
                duration_within(
                    Duration::from_secs(1)..=Duration::MAX,
                    "of 1 second or more; leave it out to keep every event",
                ),
            ),
            timeouts: Timeouts::read(&root.table("timeouts")),
            webhooks: root.tables("webhooks").iter().filter_map(Webhook::read).collect(),
            log: Log::read(&root.table("log")),
            secrets: Secrets::read(document),
            files: Vec::new(),
            secret_files: Vec::new(),
            warnings: Vec::new(),
            written: document.written(),
        }
    }

    pub fn has_upstreams_of(&self, other: &Self) -> bool {
        let of_upstreams = |(name, _): &(&String, &Digest)| name.starts_with("upstreams.");
        self.written.iter().filter(of_upstreams).eq(other.written.iter().filter(of_upstreams))
            && self.upstreams.has_files_of(&other.upstreams)
    }

    /// The settings that differ in `next` and need a restart.
    pub fn fixed_changes<'a>(&'a self, next: &'a Self) -> Vec<&'a str> {
        let mut names: Vec<_> =
            self.written.keys().chain(next.written.keys()).map(String::as_str).collect();
        names.sort_unstable();
        names.dedup();
        names.retain(|name| {
            FIXED.iter().any(|fixed| name.starts_with(fixed))
                && self.written.get(*name) != next.written.get(*name)
        });
        names
    }
}

impl Limits {
    fn read(table: &Table<'_>) -> Self {
        const KIB: usize = 1 << 10;
        const MIB: usize = 1 << 20;
        let limits = Self {
            body: table.get("body", size(1..=1024 * MIB)).unwrap_or(4 * MIB),
            json_depth: table.get("json_depth", whole(1..=1_000_000)).unwrap_or(128),
            // hyper reads in blocks of 8 KiB, and more than 512 could overflow a `HeaderMap`.
            headers: table.get("headers", size(8 * KIB..=512 * KIB)).unwrap_or(64 * KIB),
            token: table.get("token", size(48..=64 * KIB)).unwrap_or(512),
            buffered: table.get("buffered", size(KIB..=usize::MAX / 2)).unwrap_or(256 * MIB),
            admin_body: table.get("admin_body", size(1..=64 * MIB)).unwrap_or(MIB),
            // Idle connections at this cap take a few hundred MiB.
            connections: table.get("connections", whole(1..=10_000_000)).unwrap_or(20_000),
            // As in nginx; RFC 9113 advises at least 100.
            http2_streams: table.get("http2_streams", whole(1..=100_000)).unwrap_or(128),
        };
        if limits.body > limits.buffered {
            table.complain("`body` is larger than `buffered`, so such a body could never be held");
        }
        limits
    }
}

impl Timeouts {
    fn read(table: &Table<'_>) -> Self {
        let seconds = Duration::from_secs;
        let timeout =
            |name, default| table.get(name, positive_duration).unwrap_or(seconds(default));
        Self {
            tls_handshake: timeout("tls_handshake", 10),
            header: timeout("header", 10),
            body: timeout("body", 30),
            // Longer than the 60 s of common load balancers, so that they close first.
            idle: timeout("idle", 75),
            stream_idle: timeout("stream_idle", 3600),
            // Together these fit in the 30 s that Kubernetes gives a pod to end.
            drain_delay: table.get("drain_delay", duration).unwrap_or(seconds(5)),
            drain: table.get("drain", duration).unwrap_or(seconds(20)),
        }
    }
}

impl Log {
    fn read(table: &Table<'_>) -> Self {
        let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        let levels = [
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
            ("debug", LevelFilter::DEBUG),
            ("trace", LevelFilter::TRACE),
        ];
        Self {
            format: table.get("format", one_of(&formats)).unwrap_or(LogFormat::Text),
            level: table.get("level", one_of(&levels)).unwrap_or(LevelFilter::INFO),
            access: table.get("access", boolean).unwrap_or(false),
        }
    }
}

fn plain_path(text: &str) -> Result<String, &'static str> {
    let is_path =
        text.starts_with('/') && text.parse::<http::Uri>().is_ok_and(|uri| uri.path() == text);
    if is_path { Ok(text.to_owned()) } else { Err("expected a path such as \"/readyz\"") }
}

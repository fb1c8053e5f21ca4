//! The store, the cache in front of it, and the usage behind it.

use std::time::Duration;

use super::memory::Memory;
use super::reader::Table;
use super::tls;
use super::values::{Parsed, Value, duration, duration_within, positive_duration, text, whole};
use crate::cache::CacheOptions;
use crate::keys::time::DAY;
use crate::store::{Location, RedisOptions, RedisUrl, Reread, Retention, StoreOptions};
use crate::text::decode;
use crate::text::read_file;
use crate::usage::UsageOptions;

pub struct Storage {
    pub store: StoreOptions,
    pub cache: CacheOptions,
    pub usage: UsageOptions,
}

impl Storage {
    pub(super) fn read(root: &Table<'_>, memory: Option<Memory>) -> Self {
        let most_keys = memory.map_or(usize::MAX, Memory::most_keys);
        let (store, cache, usage) = (root.table("store"), root.table("cache"), root.table("usage"));
        let leases = duration_within(
            Duration::from_millis(100)..=Duration::from_secs(300),
            "from 100ms to 5m",
        );
        // A query or a purge touches every retained period of its key.
        let retention = |name, default: u64, most: u64| {
            let words = format!("from 1 second to {most} days");
            let within =
                duration_within(Duration::from_secs(1)..=Duration::from_secs(most * DAY), &words);
            usage.get(name, within).map_or(default * DAY, |retention| retention.as_secs())
        };
        Self {
            store: StoreOptions {
                location: location(&store),
                lease: store.get("lease", leases).unwrap_or(Duration::from_secs(10)),
                // 400 days hold the same month of last year.
                retention: Retention {
                    hourly: retention("hourly_retention", 7, 92),
                    daily: retention("daily_retention", 400, 3660),
                },
            },
            cache: CacheOptions {
                // Under a KiB each.
                max_keys: cache
                    .get("max_keys", whole(1..=1_000_000_000))
                    .unwrap_or(250_000)
                    .min(most_keys as u64),
                max_unknown: cache
                    .get("max_unknown", whole(0..=1_000_000_000))
                    .unwrap_or(10_000)
                    .min(most_keys as u64 / 8),
                max_lookups: cache.get("max_lookups", whole(1..=10_000)).unwrap_or(64),
                stale_if_error: store.get("stale_if_error", duration).unwrap_or_default(),
            },
            usage: UsageOptions {
                flush_interval: usage
                    .get("flush_interval", positive_duration)
                    .unwrap_or(Duration::from_secs(10)),
                max_pending: usage
                    .get("max_pending", whole(1..=1_000_000_000))
                    .unwrap_or(500_000)
                    .min(most_keys),
            },
        }
    }
}

fn location(table: &Table<'_>) -> Location {
    let username = table.get("username", text);
    let password = table.document.reread_secret("KEYGATE_STORE_PASSWORD");
    let sentinel_password = table.document.reread_secret("KEYGATE_STORE_SENTINEL_PASSWORD");
    let roots = table.get("ca", |value| {
        let pem = read_file(&table.path(value)?)?;
        tls::client_trusting(&pem).map(|_| utf8(&pem))
    });
    let identity = tls::IdentityFiles::read(table).and_then(|files| {
        let read = move || {
            let (cert, key) = files.contents().ok()?;
            tls::identity(&cert, &key).ok().map(|_| (utf8(&cert), utf8(&key)))
        };
        Some(Reread::new(read()?, read))
    });
    let prefix = table.get("prefix", prefix).unwrap_or_else(|| "keygate:".into());
    let timeouts =
        duration_within(Duration::from_millis(1)..=Duration::from_secs(30), "from 1ms to 30s");
    let timeout = table.get("timeout", timeouts).unwrap_or(Duration::from_secs(1));
    let wait_replicas = table.get("wait_replicas", whole(0..=100)).unwrap_or(0);

    let location = table.get("url", |value| {
        let text = text(value)?;
        // `localhost:6379` is not meant as a folder.
        let names_a_port =
            text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        if !text.contains(":/") && !names_a_port {
            return table.path(value).map(Location::Folder);
        }
        let mut url: RedisUrl = text.parse()?;
        if !url.tls && (roots.is_some() || identity.is_some()) {
            let setting = if roots.is_some() { "ca" } else { "cert" };
            return Err(format!("store.{setting} is set, so expected a URL that starts rediss"));
        }
        url.username = username.clone().or(url.username);
        Ok(Location::Redis(Box::new(RedisOptions {
            url,
            password: password.clone(),
            sentinel_password: sentinel_password.clone(),
            identity: identity.clone(),
            roots: roots.clone(),
            prefix: prefix.clone(),
            timeout,
            wait_replicas,
        })))
    });
    location.unwrap_or_else(|| Location::Folder("keygate-data".into()))
}

fn utf8(pem: &[u8]) -> Vec<u8> {
    decode(pem).unwrap_or_default().as_bytes().to_vec()
}

fn prefix(value: &Value) -> Parsed<String> {
    let prefix = text(value)?;
    if prefix.contains(['{', '}']) {
        return Err("cannot hold braces, which Redis Cluster takes for a hash tag".into());
    }
    Ok(prefix)
}

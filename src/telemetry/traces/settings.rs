//! The standard `OTEL_*` variables. A platform may set them for all of a pod's containers, so one
//! that cannot be followed is a warning, as their specification asks, and never stops the gateway.

use std::str::FromStr;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use url::Url;

use super::sampler::Sampling;

pub(super) struct Settings {
    pub endpoint: Url,
    pub headers: HeaderMap,
    pub timeout: Duration,
    pub gzips: bool,
    /// Files in PEM: roots, a client certificate, and its key.
    pub tls: [Option<String>; 3],
    pub resource: Vec<(String, String)>,
    pub sampling: Sampling,
    pub delay: Duration,
    pub queue: usize,
    pub batch: usize,
}

impl Settings {
    /// `None` where traces are off.
    pub fn read() -> Result<Option<Self>, String> {
        let is_wanted = match word("OTEL_TRACES_EXPORTER") {
            _ if word("OTEL_SDK_DISABLED").as_deref() == Some("true") => false,
            Some(names) if names.split(',').any(|name| name.trim() == "otlp") => true,
            Some(names) if names == "none" => false,
            Some(_) => return Err("OTEL_TRACES_EXPORTER can only be otlp or none".into()),
            None => otlp("ENDPOINT").is_some(),
        };
        if !is_wanted {
            return Ok(None);
        }
        match otlp("PROTOCOL").map(|protocol| protocol.to_lowercase()).as_deref() {
            None | Some("http/protobuf") => {}
            Some("http/json") => tracing::warn!("traces are sent as http/protobuf, which collectors take on the same port as http/json"),
            Some(_) => return Err("OTEL_EXPORTER_OTLP_PROTOCOL can only be http/protobuf, which collectors take on port 4318".into()),
        }
        let milliseconds = |name, given, default| {
            Duration::from_millis(number(name, given, 1..=3_600_000, default))
        };
        let size = |name, default| number(name, variable(name), 1..=100_000, default);
        let queue = size("OTEL_BSP_MAX_QUEUE_SIZE", 2048);
        Ok(Some(Self {
            endpoint: endpoint()?,
            headers: headers()?,
            timeout: milliseconds("OTEL_EXPORTER_OTLP_TIMEOUT", otlp("TIMEOUT"), 10_000),
            gzips: gzips(),
            tls: ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"].map(otlp),
            resource: resource(),
            sampling: sampling()?,
            delay: milliseconds(
                "OTEL_BSP_SCHEDULE_DELAY",
                variable("OTEL_BSP_SCHEDULE_DELAY"),
                5000,
            ),
            batch: size("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 512).min(queue),
            queue,
        }))
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn word(name: &str) -> Option<String> {
    variable(name).map(|value| value.to_lowercase())
}

/// The variable for traces goes before the one for all signals.
fn otlp(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn number<T: FromStr + PartialOrd + std::fmt::Display>(
    name: &str,
    given: Option<String>,
    range: std::ops::RangeInclusive<T>,
    default: T,
) -> T {
    match given.map(|text| text.parse().ok().filter(|number| range.contains(number))) {
        Some(Some(number)) => return number,
        Some(None) => tracing::warn!(
            "{name} is not a number from {} to {}; using {default}",
            range.start(),
            range.end()
        ),
        None => {}
    }
    default
}

fn gzips() -> bool {
    let name = otlp("COMPRESSION").map_or("none".to_owned(), |name| name.to_lowercase());
    if name != "gzip" && name != "none" {
        tracing::warn!("OTEL_EXPORTER_OTLP_COMPRESSION can only be gzip or none; using none");
    }
    name == "gzip"
}

fn endpoint() -> Result<Url, String> {
    let own = variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT");
    let base =
        variable("OTEL_EXPORTER_OTLP_ENDPOINT").unwrap_or_else(|| "http://localhost:4318".into());
    let url = Url::parse(own.as_ref().unwrap_or(&base))
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let mut url = url.ok_or("the OTLP endpoint is not a URL that starts http:// or https://")?;
    if own.is_none() {
        url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/')));
    }
    Ok(url)
}

/// `a=1,b=2`, with percent-escapes. An entry with no `=` is `None`.
fn pairs(text: &str) -> impl Iterator<Item = Option<(String, String)>> {
    let decode = |text: &str| percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    let entries = text.split(',').filter(|entry| !entry.trim().is_empty());
    entries
        .map(move |entry| entry.split_once('=').map(|(name, value)| (decode(name), decode(value))))
}

fn headers() -> Result<HeaderMap, String> {
    let header = |(name, value): (String, String)| {
        let mut value = HeaderValue::try_from(value).ok()?;
        value.set_sensitive(true);
        Some((HeaderName::try_from(name).ok()?, value))
    };
    let headers: Option<_> =
        pairs(&otlp("HEADERS").unwrap_or_default()).take(100).map(|pair| header(pair?)).collect();
    headers.ok_or_else(|| {
        "OTEL_EXPORTER_OTLP_HEADERS is not a list such as name=value,other=value".into()
    })
}

fn resource() -> Vec<(String, String)> {
    let defaults = [("service.name", "keygate"), ("service.version", env!("CARGO_PKG_VERSION"))];
    let mut all = std::collections::BTreeMap::from(
        defaults.map(|(name, value)| (name.to_owned(), value.to_owned())),
    );
    all.extend(pairs(&variable("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default()).flatten());
    all.extend(variable("OTEL_SERVICE_NAME").map(|name| ("service.name".to_owned(), name)));
    all.into_iter().collect()
}

/// A mistake here would otherwise mean sampling everything.
fn sampling() -> Result<Sampling, String> {
    let name = word("OTEL_TRACES_SAMPLER").unwrap_or_else(|| "parentbased_always_on".into());
    let root = name.strip_prefix("parentbased_");
    let ratio = match root.unwrap_or(&name) {
        "always_on" => 1.0,
        "always_off" => 0.0,
        "traceidratio" => {
            let ratio = variable("OTEL_TRACES_SAMPLER_ARG").map_or(Ok(1.0), |ratio| ratio.parse());
            ratio.ok().filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or("OTEL_TRACES_SAMPLER_ARG is not a number from 0 to 1")?
        }
        _ => return Err("OTEL_TRACES_SAMPLER can only be always_on, always_off or traceidratio, or one of them after parentbased_".into()),
    };
    Ok(Sampling { ratio, follows_parent: root.is_some() })
}

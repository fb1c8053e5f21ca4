//! Where a document comes from: a file, standard input or a URL.

use std::ffi::OsString;
use std::io::Read;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, fs, io};

use anyhow::{Context, anyhow, ensure};
use url::{Position, Url};

/// Twice the largest public descriptions.
const MOST_MIB: usize = 128;
const MOST_BYTES: usize = MOST_MIB << 20;
/// For the whole download, so that a server which drips cannot hold a script for ever.
const TIMEOUT: Duration = Duration::from_secs(120);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(in crate::cli) enum Input {
    File(PathBuf),
    Standard,
    Url(Url),
}

impl From<OsString> for Input {
    fn from(argument: OsString) -> Self {
        match argument.to_str().map(Url::parse) {
            Some(Ok(url)) if matches!(url.scheme(), "http" | "https") => Self::Url(url),
            _ if argument == "-" => Self::Standard,
            _ => Self::File(argument.into()),
        }
    }
}

impl fmt::Display for Input {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file) => file.display().fmt(formatter),
            Self::Standard => formatter.write_str("standard input"),
            // Its user and query can hold secrets.
            Self::Url(url) => {
                let place = &url[Position::BeforeHost..Position::AfterPath];
                write!(formatter, "{}://{place}", url.scheme())
            }
        }
    }
}

impl Input {
    pub(super) fn read(&self) -> anyhow::Result<Vec<u8>> {
        match self {
            Self::File(file) => read_all(fs::File::open(file)?),
            Self::Standard => read_all(io::stdin()),
            Self::Url(url) => {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
                runtime.block_on(download(url))
            }
        }
    }
}

fn read_all(reader: impl Read) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MOST_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    check_size(bytes.len())?;
    Ok(bytes)
}

async fn download(url: &Url) -> anyhow::Result<Vec<u8>> {
    let request = client(url)?.get(url.clone());
    let request = request.header("accept", "application/json, application/yaml, */*;q=0.5");
    let mut response = request.send().await.map_err(failed)?;
    ensure!(response.status().is_success(), "the server answered {}", response.status());
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        check_size(bytes.len() + chunk.len())?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

fn client(url: &Url) -> anyhow::Result<reqwest::Client> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let builder = || {
        let builder = reqwest::Client::builder()
            .user_agent(concat!("keygate/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(TIMEOUT);
        if is_loopback { builder.no_proxy() } else { builder }
    };
    let client = builder().build().or_else(|error| match url.scheme() {
        // Plain HTTP must work in an image that has no system roots to load.
        "http" => builder().tls_certs_only([]).build(),
        _ => Err(error),
    });
    client.context("cannot set up TLS")
}

fn failed(error: reqwest::Error) -> anyhow::Error {
    match error.is_timeout() && !error.is_connect() {
        true => anyhow!("it did not arrive within {} seconds", TIMEOUT.as_secs()),
        false => anyhow::Error::new(error.without_url()).context("cannot fetch it"),
    }
}

fn check_size(bytes: usize) -> anyhow::Result<()> {
    ensure!(bytes <= MOST_BYTES, "it is larger than {MOST_MIB} MiB");
    Ok(())
}

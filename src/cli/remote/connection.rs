//! Which gateway to call, and as whom.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use reqwest::header::{AUTHORIZATION, HeaderMap};
use reqwest::{ClientBuilder, redirect};
use secrecy::{ExposeSecret, SecretString};
use url::{Host, Url};

use super::client::{Client, header};
use super::failure::Failure;
use crate::config::{secret_file, secret_variable};

const KEY_VARIABLE: &str = "KEYGATE_TOKEN";
const OPERATOR_VARIABLE: &str = "KEYGATE_OPERATOR_TOKEN";
const NO_TENANT: &str = "the operator acts in one tenant: name it with --tenant or KEYGATE_TENANT";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A revocation may wait out a dead replica's lease, which is five minutes at most.
const TIMEOUT: Duration = Duration::from_secs(6 * 60);

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Connection {
    /// The admin listener
    #[arg(long, global = true, env = "KEYGATE_ADMIN_URL", hide_env_values = true)]
    #[arg(visible_alias = "admin-url", default_value = "http://127.0.0.1:8081")]
    url: String,
    /// PEM roots to trust in place of the system's
    #[arg(long, global = true, env = "KEYGATE_ADMIN_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The tenant that the operator acts in
    #[arg(long, global = true, env = "KEYGATE_TENANT", value_name = "ID")]
    tenant: Option<String>,
}

/// What a command acts on, which decides the token that it prefers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Subject {
    Tenants,
    Keys,
    /// Each of its calls names its own tenant.
    Import,
    /// A tenant's roles or, for the operator with no tenant, the global ones.
    Roles,
}

impl Connection {
    pub fn to(url: String, ca: Option<PathBuf>) -> Self {
        Self { url, ca, tenant: None }
    }

    pub fn open(&self, subject: Subject) -> Result<Client, Failure> {
        let url = self.admin_url()?;
        let builder = self.transport(&url)?.default_headers(self.identity(subject)?);
        let http = builder.build().map_err(|error| {
            Failure::usage(format!("cannot set up TLS: {:#}", anyhow::Error::new(error)))
        })?;
        let code = secret_variable("KEYGATE_OTP").map_err(Failure::usage)?;
        Ok(Client::new(http, url, code))
    }

    pub fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref().filter(|id| !id.is_empty())
    }

    /// For an import whose file names no tenant.
    pub fn require_tenant(&self) -> Result<(), Failure> {
        match (self.tenant(), token(true)?) {
            (None, (OPERATOR_VARIABLE, _)) => Err(Failure::usage(NO_TENANT)),
            _ => Ok(()),
        }
    }

    fn admin_url(&self) -> Result<Url, Failure> {
        let scheme = if self.url.contains("://") { "" } else { "http://" };
        let url = Url::parse(&format!("{scheme}{}", self.url.trim())).ok();
        let url = url.filter(|url| matches!(url.scheme(), "http" | "https") && url.has_host());
        match url {
            None => Err(Failure::usage("--url must look like http://127.0.0.1:8081")),
            Some(url) if !url.username().is_empty() || url.password().is_some() => {
                Err(Failure::usage(format!("--url cannot carry credentials; set {KEY_VARIABLE}")))
            }
            Some(url) => Ok(url),
        }
    }

    fn transport(&self, url: &Url) -> Result<ClientBuilder, Failure> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("keygate/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(TIMEOUT)
            // A redirect would carry imported secrets to a place that nobody named.
            .redirect(redirect::Policy::none());
        if is_loopback(url) {
            builder = builder.no_proxy();
        }
        Ok(match &self.ca {
            // Plain HTTP must work in an image that has no system roots to load.
            _ if url.scheme() == "http" => builder.tls_certs_only([]),
            Some(file) => builder.tls_backend_preconfigured(trusting(file)?),
            None => builder,
        })
    }

    fn identity(&self, subject: Subject) -> Result<HeaderMap, Failure> {
        let tenant = self.tenant();
        let (variable, token) =
            token(tenant.is_some() || matches!(subject, Subject::Tenants | Subject::Import))?;
        let bearer = format!("Bearer {}", token.expose_secret().trim());
        let mut headers = HeaderMap::new();
        headers.insert(AUTHORIZATION, header(variable, &bearer)?);
        match (tenant, subject) {
            (_, Subject::Tenants | Subject::Import) => {}
            (Some(id), _) => {
                headers.insert("x-keygate-tenant-id", header("--tenant", id)?);
            }
            (None, Subject::Keys) if variable == OPERATOR_VARIABLE => {
                return Err(Failure::usage(NO_TENANT));
            }
            (None, _) => {}
        }
        Ok(headers)
    }
}

/// The first token that is set, with the name of its variable.
fn token(operator_first: bool) -> Result<(&'static str, SecretString), Failure> {
    let mut variables = [KEY_VARIABLE, OPERATOR_VARIABLE];
    if operator_first {
        variables.reverse();
    }
    for variable in variables {
        let token = secret_variable(variable).map_err(Failure::usage)?;
        if let Some(token) = token.filter(|token| !token.expose_secret().trim().is_empty()) {
            return Ok((variable, token));
        }
    }
    // In the gateway's container, the token that its embedded store made.
    let stores = ["KEYGATE_STORE_URL", "KEYGATE_STORE"].map(std::env::var_os);
    let stored = stores.into_iter().flatten().find(|store| !store.is_empty());
    if let Some(Ok(token)) =
        stored.map(|store| secret_file(&Path::new(&store).join("operator-token")))
    {
        return Ok((OPERATOR_VARIABLE, token));
    }
    Err(Failure::usage(format!(
        "no token: set {KEY_VARIABLE} to an admin key, or {OPERATOR_VARIABLE} to the operator \
         token, or the _FILE twin of either to a file that holds it"
    )))
}

fn trusting(file: &Path) -> Result<rustls::ClientConfig, Failure> {
    let name = file.display();
    let pem = std::fs::read(file)
        .map_err(|error| Failure::usage(format!("cannot read {name}: {error}")))?;
    let builder = crate::config::tls::client_trusting(&pem);
    let builder =
        builder.map_err(|_| Failure::usage(format!("{name} holds no PEM certificate")))?;
    Ok(builder.with_no_client_auth())
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

//! A listener's certificates, which follow their files.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use webpki::EndEntityCert;

use crate::config::tls::{IdentityFiles, builder, identity};
use crate::keys::Digest;

#[derive(Debug)]
pub struct Certificates(Vec<Certificate>);

#[derive(Debug)]
struct Certificate {
    files: IdentityFiles,
    current: ArcSwap<Identity>,
    /// The contents last tried, good or not, so that a broken pair is reported once.
    seen: Mutex<Option<Digest>>,
}

#[derive(Debug)]
struct Identity {
    key: Arc<CertifiedKey>,
    /// In lower case, such as `api.example.com` and `*.example.com`.
    names: Vec<String>,
}

impl Certificates {
    pub(super) fn load(files: &[IdentityFiles]) -> Result<Arc<Self>, String> {
        let all: Vec<_> = files.iter().map(Certificate::load).collect::<Result<_, _>>()?;
        for (number, certificate) in (1..).zip(&all).skip(1) {
            if certificate.current.load().names.is_empty() {
                tracing::warn!(
                    "certificate {number} is never served: it names no host in its subjectAltName"
                );
            }
        }
        Ok(Arc::new(Self(all)))
    }

    pub(super) fn acceptor(self: &Arc<Self>) -> Result<TlsAcceptor, String> {
        let mut config = builder(ServerConfig::builder_with_provider)?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }

    /// A result for each whose files have changed.
    pub fn refresh(&self) -> Vec<Result<(), String>> {
        self.0.iter().filter_map(Certificate::refresh).collect()
    }

    fn naming(&self, is_wanted: impl Fn(&str) -> bool) -> Option<&Certificate> {
        self.0.iter().find(|known| known.current.load().names.iter().any(|name| is_wanted(name)))
    }
}

/// The one that names the client's host, else one whose wildcard covers it, else the first.
impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let named = hello.server_name().filter(|_| self.0.len() > 1).and_then(|host| {
            let host = host.trim_end_matches('.');
            self.naming(|name| name == host).or_else(|| {
                let (_, domain) = host.split_once('.')?;
                self.naming(|name| name.strip_prefix("*.") == Some(domain))
            })
        });
        Some(named.or(self.0.first())?.current.load().key.clone())
    }
}

impl Certificate {
    fn load(files: &IdentityFiles) -> Result<Self, String> {
        let contents = files.contents()?;
        let current = ArcSwap::from_pointee(Identity::parse(&contents)?);
        Ok(Self { files: files.clone(), current, seen: Mutex::new(Some(digest(&contents))) })
    }

    /// `None` when the files are as they were. Contents are compared, since Kubernetes renews them
    /// by swapping a link further up the path.
    fn refresh(&self) -> Option<Result<(), String>> {
        let contents = self.files.contents();
        let now = contents.as_ref().ok().map(digest);
        if std::mem::replace(&mut *self.seen.lock(), now) == now {
            return None;
        }
        let renewed = contents.and_then(|contents| Identity::parse(&contents));
        Some(renewed.map(|renewed| self.current.store(Arc::new(renewed))))
    }
}

impl Identity {
    fn parse((cert, key): &(Vec<u8>, Vec<u8>)) -> Result<Self, String> {
        let key = Arc::new(identity(cert, key)?);
        let own = key.cert.first().and_then(|own| EndEntityCert::try_from(own).ok());
        let names =
            own.iter().flat_map(|own| own.valid_dns_names()).map(str::to_ascii_lowercase).collect();
        Ok(Self { key, names })
    }
}

fn digest((cert, key): &(Vec<u8>, Vec<u8>)) -> Digest {
    Digest::of(&[&cert[..], key].concat())
}

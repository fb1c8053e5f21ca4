//! Certificates and keys in PEM.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::aws_lc_rs::kx_group::{SECP256R1, SECP384R1, X25519, X25519MLKEM768};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions,
};

use super::reader::Table;
use crate::text::decode;
use crate::text::read_file;

/// A certificate chain and its key.
#[derive(Clone, Debug)]
pub struct IdentityFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl IdentityFiles {
    pub(super) fn read(table: &Table<'_>) -> Option<Self> {
        if !(table.has("cert") | table.has("key")) {
            return None;
        }
        let [cert, key] =
            ["cert", "key"].map(|name| table.require(name, |value| table.path(value)));
        let files = Self { cert: cert?, key: key? };
        if let Err(message) = files.contents().and_then(|(cert, key)| identity(&cert, &key)) {
            table.complain(&message);
        }
        Some(files)
    }

    pub fn contents(&self) -> Result<(Vec<u8>, Vec<u8>), String> {
        Ok((read_file(&self.cert)?, read_file(&self.key)?))
    }
}

/// Starts either side's configuration, with TLS 1.2 and 1.3.
pub fn builder<S: ConfigSide>(
    start: fn(Arc<CryptoProvider>) -> ConfigBuilder<S, WantsVersions>,
) -> Result<ConfigBuilder<S, WantsVerifier>, String> {
    // OpenSSL offers X25519 first, and preferring anything else costs it a second round trip.
    let kx_groups = vec![X25519MLKEM768, X25519, SECP256R1, SECP384R1];
    start(Arc::new(CryptoProvider { kx_groups, ..default_provider() }))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())
}

/// Fails unless the key belongs to the first certificate.
pub fn identity(cert: &[u8], key: &[u8]) -> Result<CertifiedKey, String> {
    let key = PrivateKeyDer::from_pem_slice(decode(key).unwrap_or_default().as_bytes());
    let key = key.map_err(|_| "`key` holds no unencrypted private key in PEM")?;
    let chain = certificates(cert).map_err(|error| format!("`cert` {error}"))?;
    CertifiedKey::from_der(chain, key, &default_provider())
        .map_err(|error| format!("`cert` and `key` are not a usable pair: {error}"))
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let pem = decode(pem).unwrap_or_default();
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or("holds no certificate in PEM")
}

/// Trusts the certificates in `pem` as roots, and each of them as a server's own.
pub fn client_trusting(pem: &[u8]) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let named = certificates(pem).map_err(|error| format!("the file {error}"))?;
    let verifier = super::pinning::verifier(named).map_err(|error| error.to_string())?;
    Ok(builder(ClientConfig::builder_with_provider)?
        .dangerous()
        .with_custom_certificate_verifier(verifier))
}

pub(super) fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    ROOTS.clone()
}

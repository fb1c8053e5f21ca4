//! P-256 keys, from PEM and as JWKs.

use std::borrow::Cow;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair, Signature};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer};
use serde_json::{Value, json};

use crate::keys::Digest;
use crate::text::decode;

const EXPECTED: &str = "expected an unencrypted P-256 key in PEM, as from \
                        `openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256`";
/// What precedes the point in a P-256 `SubjectPublicKeyInfo`, from RFC 5480.
const PUBLIC_KEY_INFO: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

pub struct SigningKey {
    pair: EcdsaKeyPair,
    pub(super) public: PublicKey,
}

#[derive(Clone)]
pub struct PublicKey {
    /// Its RFC 7638 thumbprint, on which all replicas agree.
    pub(super) id: String,
    x: String,
    y: String,
}

impl SigningKey {
    pub fn from_pem(pem: &[u8]) -> Result<Self, &'static str> {
        let der = PrivateKeyDer::from_pem_slice(one_key(pem)?.as_bytes()).map_err(|_| EXPECTED)?;
        let pair =
            EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, der.secret_der())
                .map_err(|_| EXPECTED)?;
        Ok(Self { public: PublicKey::from_point(pair.public_key().as_ref())?, pair })
    }

    pub(super) fn sign(&self, message: &[u8]) -> Option<Signature> {
        self.pair.sign(&SystemRandom::new(), message).ok()
    }
}

impl PublicKey {
    /// From a public key, or from a private one.
    pub fn from_pem(pem: &[u8]) -> Result<Self, &'static str> {
        match SubjectPublicKeyInfoDer::from_pem_slice(one_key(pem)?.as_bytes()) {
            Ok(info) => Self::from_point(info.strip_prefix(PUBLIC_KEY_INFO).ok_or(EXPECTED)?),
            Err(_) => Ok(SigningKey::from_pem(pem)?.public),
        }
    }

    /// An uncompressed point: 4, then both coordinates.
    fn from_point(point: &[u8]) -> Result<Self, &'static str> {
        let Some(([x, y], [])) = point.strip_prefix(&[4]).map(<[u8]>::as_chunks::<32>) else {
            return Err(EXPECTED);
        };
        let (x, y) = (URL_SAFE_NO_PAD.encode(x), URL_SAFE_NO_PAD.encode(y));
        let canonical = json!({"crv": "P-256", "kty": "EC", "x": x, "y": y}).to_string();
        Ok(Self { id: URL_SAFE_NO_PAD.encode(Digest::of(canonical.as_bytes()).as_bytes()), x, y })
    }

    pub(super) fn jwk(&self) -> Value {
        json!({"kty": "EC", "crv": "P-256", "use": "sig", "alg": "ES256", "kid": self.id, "x": self.x, "y": self.y})
    }
}

/// A second key would go unpublished. A private key may be followed by its own public one.
fn one_key(pem: &[u8]) -> Result<Cow<'_, str>, &'static str> {
    let text = decode(pem).unwrap_or_default();
    // Each has a line that begins it, and one that ends it.
    match ["PRIVATE KEY-----", "PUBLIC KEY-----"]
        .iter()
        .any(|label| text.matches(label).count() > 2)
    {
        true => Err("has several keys; give each a file of its own"),
        false => Ok(text),
    }
}

//! Signature primitives, from one of two engines.
//!
//! Both engines share one implementation of HMAC. They also share EdDSA verification, because libraries differ in which
//! edge-case signatures they accept.

#[cfg(feature = "aws-lc")]
mod aws_lc;
#[cfg(any(test, not(feature = "aws-lc")))]
mod rust;
#[cfg(test)]
mod tests;

use ed25519_dalek::Verifier as _;
use ed25519_dalek::pkcs8::DecodePublicKey;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};

#[cfg(feature = "aws-lc")]
use self::aws_lc as chosen;
#[cfg(not(feature = "aws-lc"))]
use self::rust as chosen;
use super::keys::{Key, KeyError};
use super::{Algorithm, Scheme, Sha2};

/// The name of the cryptographic engine that this build uses.
pub const NAME: &str = if cfg!(feature = "aws-lc") { "aws-lc" } else { "pure-rust" };

/// A private key or secret, parsed and ready to sign with its one algorithm.
pub struct Signer(Algorithm, Private);

enum Private {
    Engine(chosen::Private),
    Hmac(Box<Keyed>),
}

impl Signer {
    /// Parses the private key or HMAC secret of `key`. Fails if it has none, or the engine rejects it.
    pub fn new(key: &Key) -> Result<Self, KeyError> {
        let (algorithm, secret) = (key.algorithm(), key.secret().ok_or(KeyError::NoPrivateKey)?);
        let private = match algorithm.scheme() {
            Scheme::Hmac(hash) => Keyed::new(hash, secret).map(Box::new).map(Private::Hmac),
            scheme => chosen::Private::new(scheme, secret).map(Private::Engine),
        };
        Ok(Self(algorithm, private.ok_or(KeyError::Damaged("private key"))?))
    }

    pub fn algorithm(&self) -> Algorithm {
        self.0
    }

    /// Signs `message`, and returns the signature in its JWS form, before base64url encoding.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        match &self.1 {
            Private::Engine(key) => key.sign(message).ok_or(KeyError::Damaged("private key")),
            Private::Hmac(key) => Ok(key.sign(message)),
        }
    }
}

/// A public key or secret, parsed and ready to verify with its one algorithm.
pub struct Verifier {
    algorithm: Algorithm,
    public: Public,
    fingerprint: Option<[u8; 32]>,
}

enum Public {
    Engine(chosen::Public),
    Ed25519(Box<ed25519_dalek::VerifyingKey>),
    Hmac(Box<Keyed>),
}

impl Verifier {
    /// Parses the public key or HMAC secret of `key`. Fails if it has none, or the engine rejects it.
    pub fn new(key: &Key) -> Result<Self, KeyError> {
        let algorithm = key.algorithm();
        let public = match (algorithm.scheme(), key.public()) {
            (Scheme::Ed25519, Some(spki)) => {
                DecodePublicKey::from_public_key_der(spki).ok().map(Box::new).map(Public::Ed25519)
            }
            (scheme, Some(spki)) => chosen::Public::new(scheme, spki).map(Public::Engine),
            (Scheme::Hmac(hash), None) => {
                key.secret().and_then(|secret| Keyed::new(hash, secret)).map(Box::new).map(Public::Hmac)
            }
            (_, None) => None,
        };
        let fingerprint =
            key.public().map(|spki| Sha256::new_with_prefix(algorithm.name()).chain_update(spki).finalize().into());
        Ok(Self { algorithm, public: public.ok_or(KeyError::Damaged("public key"))?, fingerprint })
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Returns a SHA-256 digest of the algorithm's name and the public key, or `None` for an HMAC.
    pub fn fingerprint(&self) -> Option<&[u8; 32]> {
        self.fingerprint.as_ref()
    }

    /// Whether `signature` is valid for `message` under this key.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.public {
            Public::Engine(key) => key.verify(message, signature),
            // Weak keys, which `verify_strict` would look for on every call, are refused when a key is read.
            Public::Ed25519(key) => {
                ed25519_dalek::Signature::from_slice(signature).is_ok_and(|s| key.verify(message, &s).is_ok())
            }
            Public::Hmac(key) => key.verify(message, signature),
        }
    }
}

/// An HMAC that has already absorbed its key.
enum Keyed {
    Sha256(Hmac<Sha256>),
    Sha384(Hmac<Sha384>),
    Sha512(Hmac<Sha512>),
}

impl Keyed {
    fn new(hash: Sha2, secret: &[u8]) -> Option<Self> {
        match hash {
            Sha2::Sha256 => Hmac::new_from_slice(secret).ok().map(Self::Sha256),
            Sha2::Sha384 => Hmac::new_from_slice(secret).ok().map(Self::Sha384),
            Sha2::Sha512 => Hmac::new_from_slice(secret).ok().map(Self::Sha512),
        }
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256(mac) => mac.clone().chain_update(message).finalize().as_bytes().to_vec(),
            Self::Sha384(mac) => mac.clone().chain_update(message).finalize().as_bytes().to_vec(),
            Self::Sha512(mac) => mac.clone().chain_update(message).finalize().as_bytes().to_vec(),
        }
    }

    /// Checks `tag` against the HMAC of `message`, in constant time.
    fn verify(&self, message: &[u8], tag: &[u8]) -> bool {
        match self {
            Self::Sha256(mac) => mac.clone().chain_update(message).verify_slice(tag).is_ok(),
            Self::Sha384(mac) => mac.clone().chain_update(message).verify_slice(tag).is_ok(),
            Self::Sha512(mac) => mac.clone().chain_update(message).verify_slice(tag).is_ok(),
        }
    }
}

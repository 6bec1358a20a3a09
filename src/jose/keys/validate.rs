//! Validates key material, and binds it to its one algorithm.

use std::panic::{AssertUnwindSafe, catch_unwind};

use zeroize::Zeroizing;

use super::form::KeyPart;
use super::kind::Kind;
use super::material::Material;
use super::{Key, KeyError, NamedKey, check_size};
use crate::jose::engine::{Signer, Verifier};
use crate::jose::{Algorithm, Scheme};

/// A stored secret has to fit in one table row, because it must never reach TOAST.
const MAX_SECRET_BYTES: usize = 4096;

impl NamedKey {
    /// Validates `material` for `algorithm`, or else for the usual algorithm of its type, and attaches the `kid`.
    pub(super) fn new(material: Material, algorithm: Option<Algorithm>, kid: Option<&str>) -> Result<Self, KeyError> {
        Ok(Self { metadata: material.metadata.clone(), key: Key::new(material, algorithm)?, kid: kid.map(Into::into) })
    }
}

impl Key {
    /// Makes an HMAC key from raw bytes. Rejects a secret that is shorter than the hash's output, or is a public key.
    pub fn from_secret(secret: &[u8], algorithm: Option<Algorithm>) -> Result<Self, KeyError> {
        check_size(secret)?;
        Self::new(Material::from_secret(secret), algorithm)
    }

    /// Makes an HMAC key, as [`Self::from_secret`] does, from bytes that may really be a key file which a driver sent
    /// as binary. A private key is accepted as a secret only if `algorithm` names an HMAC.
    pub fn from_likely_secret(bytes: &[u8], algorithm: Option<Algorithm>) -> Result<Self, KeyError> {
        check_size(bytes)?;
        match KeyPart::of(bytes) {
            Some(KeyPart::Public) => Err(KeyError::PublicKeyAsSecret),
            Some(KeyPart::Private) if !algorithm.is_some_and(Algorithm::is_symmetric) => {
                Err(KeyError::PrivateKeyAsSecret)
            }
            _ => Self::bound_to(Material::from_secret(bytes), algorithm),
        }
    }

    fn new(material: Material, algorithm: Option<Algorithm>) -> Result<Self, KeyError> {
        if material.kind == Kind::Secret && material.secret.as_ref().is_some_and(|secret| is_public_key(secret)) {
            return Err(KeyError::PublicKeyAsSecret);
        }
        Self::bound_to(material, algorithm)
    }

    /// Binds material to the algorithm asked for, or else to the usual one for its kind.
    fn bound_to(material: Material, algorithm: Option<Algorithm>) -> Result<Self, KeyError> {
        let Material { kind, public, secret, .. } = material;
        let algorithm = algorithm.unwrap_or(kind.usual_algorithm());
        if !kind.fits(algorithm) {
            return Err(KeyError::WrongAlgorithm { algorithm, kind: kind.name() });
        }
        let secret = match (secret, algorithm.scheme()) {
            (Some(secret), Scheme::Hmac(hash)) if secret.len() < hash.bytes() => {
                return Err(KeyError::ShortSecret { algorithm, needed: hash.bytes() });
            }
            // HMAC replaces a long key by its hash (RFC 2104), so this is the same key.
            (Some(secret), Scheme::Hmac(hash)) if secret.len() > MAX_SECRET_BYTES => {
                Some(Zeroizing::new(hash.digest(&secret)))
            }
            (other, _) => other,
        };
        let key = Self { algorithm, public, secret };
        // The final check: that this engine accepts the key, and that its private and public parts belong together.
        let verifier = Verifier::new(&key)?;
        if key.secret.is_some() && !verifier.verify(b"probe", &Signer::new(&key)?.sign(b"probe")?) {
            return Err(KeyError::KeyPairMismatch);
        }
        Ok(key)
    }
}

/// Whether the bytes hold a public key. With that as an HMAC secret, anyone could make a token that verifies.
pub fn is_public_key(bytes: &[u8]) -> bool {
    KeyPart::of(bytes) == Some(KeyPart::Public)
}

/// Runs `read`, and turns a panic into [`KeyError::Damaged`], because the crates that parse and validate keys have
/// panicked on bad input before. `read` must call nothing of PostgreSQL's, whose errors are panics too.
pub(super) fn catch_panic<T>(what: &'static str, read: impl FnOnce() -> Result<T, KeyError>) -> Result<T, KeyError> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or(Err(KeyError::Damaged(what)))
}

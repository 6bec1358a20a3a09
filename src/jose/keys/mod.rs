//! Keys: making them, reading them from the formats people have, and writing them out.

mod error;
mod generate;
mod jwk;
mod keystore;
mod material;
mod pem;
mod set;
mod text;

use sha2::{Digest, Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

pub use self::error::KeyError;
pub use self::keystore::read_keystore;
use self::material::{Kind, Material};
pub use self::set::{Entry, read_set};
pub use self::text::{is_set, read_key};
use super::Algorithm;
use super::engine::{Signer, Verifier};

pub const MAX_INPUT_BYTES: usize = 1024 * 1024;
pub const MAX_KID_BYTES: usize = 512;
/// A stored secret has to fit in one table row, because it must never reach TOAST.
const MAX_SECRET_BYTES: usize = 4096;

pub type Secret = Zeroizing<Vec<u8>>;

/// A validated key for exactly one algorithm, in the form in which it is stored.
#[derive(Clone)]
pub struct Key {
    algorithm: Algorithm,
    public: Option<Vec<u8>>,
    secret: Option<Secret>,
}

/// A key from outside, with the id that it came with.
pub struct NamedKey {
    pub key: Key,
    pub kid: Option<String>,
}

impl Key {
    /// From what [`Self::public`] and [`Self::secret`] once returned.
    pub fn from_stored(algorithm: Algorithm, public: Option<Vec<u8>>, secret: Option<Secret>) -> Self {
        Self { algorithm, public, secret }
    }

    /// An HMAC secret: any bytes, at least as many as the hash has.
    pub fn from_secret(secret: &[u8], algorithm: Option<Algorithm>) -> Result<Self, KeyError> {
        check_size(secret)?;
        Self::new(Material::from_secret(secret), algorithm)
    }

    /// Binds material to the algorithm asked for, or else to the usual one for its kind.
    fn new(material: Material, algorithm: Option<Algorithm>) -> Result<Self, KeyError> {
        let Material { kind, public, secret } = material;
        let algorithm = algorithm.unwrap_or(kind.usual_algorithm());
        if !kind.fits(algorithm) {
            return Err(KeyError::WrongAlgorithm { algorithm, kind: kind.name() });
        }
        let secret = match secret {
            Some(secret) if kind == Kind::Secret => Some(fit_secret(secret, algorithm)?),
            other => other,
        };
        let key = Self { algorithm, public, secret };
        // The last word on whether the halves belong together, and on whether this engine takes the key.
        let verifier = Verifier::new(&key)?;
        if key.secret.is_some() && !verifier.verify(b"probe", &Signer::new(&key)?.sign(b"probe")?) {
            return Err(KeyError::HalvesDiffer);
        }
        Ok(key)
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// SubjectPublicKeyInfo DER. An HMAC key has none.
    pub fn public(&self) -> Option<&[u8]> {
        self.public.as_deref()
    }

    /// PKCS#8 DER, or the bytes of an HMAC secret.
    pub fn secret(&self) -> Option<&[u8]> {
        self.secret.as_ref().map(|secret| secret.as_slice())
    }

    /// Only what verifying needs.
    pub fn for_verifying(mut self) -> Self {
        self.secret = self.secret.filter(|_| self.algorithm.is_symmetric());
        self
    }
}

/// A `kid` has to fit in a text column and in an index.
pub fn check_kid(kid: &str) -> Result<(), KeyError> {
    match kid.is_empty() || kid.len() > MAX_KID_BYTES || kid.contains('\0') {
        true => Err(KeyError::BadKid),
        false => Ok(()),
    }
}

pub fn check_size(input: &[u8]) -> Result<(), KeyError> {
    if input.len() > MAX_INPUT_BYTES { Err(KeyError::TooLarge) } else { Ok(()) }
}

fn hash_bytes(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::HS384 => 48,
        Algorithm::HS512 => 64,
        _ => 32,
    }
}

fn fit_secret(secret: Secret, algorithm: Algorithm) -> Result<Secret, KeyError> {
    let needed = hash_bytes(algorithm);
    match secret.len() {
        length if length < needed => Err(KeyError::ShortSecret { algorithm, needed }),
        ..=MAX_SECRET_BYTES => Ok(secret),
        // HMAC replaces a long key by its hash (RFC 2104), so this is the same key.
        _ => Ok(Zeroizing::new(match algorithm {
            Algorithm::HS384 => Sha384::digest(&*secret).to_vec(),
            Algorithm::HS512 => Sha512::digest(&*secret).to_vec(),
            _ => Sha256::digest(&*secret).to_vec(),
        })),
    }
}

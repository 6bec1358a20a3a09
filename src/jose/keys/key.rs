//! A key as it is stored, and the limits on what is read as one.

use zeroize::Zeroizing;

use super::{KeyError, KeyMetadata};
use crate::jose::Algorithm;

pub const MAX_INPUT_BYTES: usize = 1024 * 1024;
pub const MAX_KID_BYTES: usize = 512;

/// Bytes that are wiped when they are dropped.
pub type Secret = Zeroizing<Vec<u8>>;

/// A validated key for exactly one algorithm, in the form in which it is stored.
#[derive(Clone)]
pub struct Key {
    pub(super) algorithm: Algorithm,
    pub(super) public: Option<Vec<u8>>,
    pub(super) secret: Option<Secret>,
}

/// A key from outside, with what it came with.
pub struct NamedKey {
    pub key: Key,
    pub kid: Option<String>,
    pub metadata: KeyMetadata,
}

impl From<Key> for NamedKey {
    fn from(key: Key) -> Self {
        Self { key, kid: None, metadata: KeyMetadata::default() }
    }
}

impl Key {
    /// Makes a key again from what [`Self::public`] and [`Self::secret`] once returned.
    pub fn from_stored(algorithm: Algorithm, public: Option<Vec<u8>>, secret: Option<Secret>) -> Self {
        Self { algorithm, public, secret }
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

    /// Drops the secret, unless verifying needs it.
    pub fn for_verifying(mut self) -> Self {
        self.secret = self.secret.filter(|_| self.algorithm.is_symmetric());
        self
    }
}

/// A `kid` has to fit in a text column and in an index.
pub fn check_kid(kid: &str) -> Result<(), KeyError> {
    if kid.is_empty() || kid.len() > MAX_KID_BYTES || kid.contains('\0') { Err(KeyError::BadKid) } else { Ok(()) }
}

pub fn check_size(input: &[u8]) -> Result<(), KeyError> {
    if input.len() > MAX_INPUT_BYTES { Err(KeyError::TooLarge) } else { Ok(()) }
}

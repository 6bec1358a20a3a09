//! A key as it is stored, and the limits on what is read as one.

use zeroize::Zeroizing;

use super::{KeyError, KeyMetadata};
use crate::jose::Algorithm;

/// The size of the largest key, key set or keystore that is parsed.
pub const MAX_INPUT_BYTES: usize = 1024 * 1024;
/// The length of the longest `kid` that a key may have.
pub const MAX_KID_BYTES: usize = 512;

/// Bytes that are zeroized when they are dropped.
pub type Secret = Zeroizing<Vec<u8>>;

/// A validated key for exactly one algorithm, in the form in which it is stored.
#[derive(Clone)]
pub struct Key {
    pub(super) algorithm: Algorithm,
    /// The public key as SubjectPublicKeyInfo DER. An HMAC key has none.
    pub(super) public: Option<Vec<u8>>,
    /// The private key as PKCS#8 DER, or the bytes of an HMAC secret. `None` if only the public key is known.
    pub(super) secret: Option<Secret>,
}

/// A key parsed from outside input, with the `kid` and metadata that came with it.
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
    /// Rebuilds a key from the stored results of [`Self::public`] and [`Self::secret`], without validating it again.
    pub fn from_stored(algorithm: Algorithm, public: Option<Vec<u8>>, secret: Option<Secret>) -> Self {
        Self { algorithm, public, secret }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Returns the public key as SubjectPublicKeyInfo DER. An HMAC key has none.
    pub fn public(&self) -> Option<&[u8]> {
        self.public.as_deref()
    }

    /// Returns the private key as PKCS#8 DER, or the bytes of an HMAC secret. `None` if only the public key is known.
    pub fn secret(&self) -> Option<&[u8]> {
        self.secret.as_ref().map(|secret| secret.as_slice())
    }

    /// Returns the key without its private key. An HMAC secret is kept, because verifying needs it.
    pub fn for_verifying(mut self) -> Self {
        self.secret = self.secret.filter(|_| self.algorithm.is_symmetric());
        self
    }
}

/// Validates a `kid`: 1 to [`MAX_KID_BYTES`] bytes and no NUL, because it has to fit in a text column and an index.
pub fn check_kid(kid: &str) -> Result<(), KeyError> {
    if kid.is_empty() || kid.len() > MAX_KID_BYTES || kid.contains('\0') { Err(KeyError::BadKid) } else { Ok(()) }
}

/// Rejects input that is longer than [`MAX_INPUT_BYTES`].
pub fn check_size(input: &[u8]) -> Result<(), KeyError> {
    if input.len() > MAX_INPUT_BYTES { Err(KeyError::TooLarge) } else { Ok(()) }
}

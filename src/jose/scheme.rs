//! The signature schemes, and their hashes, curves and parameter sets.

use pkcs8::{AssociatedOid, ObjectIdentifier};
use sha2::{Digest, Sha256, Sha384, Sha512};

/// The signature scheme behind an algorithm, with its hash, curve or parameter set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    RsaPkcs1(Sha2),
    RsaPss(Sha2),
    /// ECDSA. The curve determines the hash.
    Ecdsa(Curve),
    Ed25519,
    Hmac(Sha2),
    /// Pure ML-DSA: it signs the message itself, not a hash of it, with an empty context (RFC 9964).
    MlDsa(ParameterSet),
}

impl Scheme {
    /// Returns the length of a signature in bytes, or `None` for RSA, whose signatures are as long as the modulus.
    pub fn signature_bytes(self) -> Option<usize> {
        match self {
            Self::RsaPkcs1(_) | Self::RsaPss(_) => None,
            Self::Ecdsa(curve) => Some(2 * curve.name_and_width().1),
            Self::Ed25519 => Some(ed25519_dalek::SIGNATURE_LENGTH),
            Self::Hmac(hash) => Some(hash.bytes()),
            Self::MlDsa(ParameterSet::MlDsa44) => Some(2420),
            Self::MlDsa(ParameterSet::MlDsa65) => Some(3309),
            Self::MlDsa(ParameterSet::MlDsa87) => Some(4627),
        }
    }
}

/// A hash of the SHA-2 family.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sha2 {
    Sha256,
    Sha384,
    Sha512,
}

impl Sha2 {
    pub const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    /// Returns the length of a digest in bytes.
    pub fn bytes(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// Returns the ASN.1 object identifier of the hash.
    pub fn oid(self) -> ObjectIdentifier {
        match self {
            Self::Sha256 => Sha256::OID,
            Self::Sha384 => Sha384::OID,
            Self::Sha512 => Sha512::OID,
        }
    }

    /// Hashes `bytes`.
    pub fn digest(self, bytes: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(bytes).to_vec(),
            Self::Sha384 => Sha384::digest(bytes).to_vec(),
            Self::Sha512 => Sha512::digest(bytes).to_vec(),
        }
    }
}

/// An elliptic curve for ECDSA.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    pub const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    /// Returns the curve's name in a JWK's `crv`, and the length of a coordinate in bytes.
    pub fn name_and_width(self) -> (&'static str, usize) {
        match self {
            Self::P256 => ("P-256", 32),
            Self::P384 => ("P-384", 48),
            Self::P521 => ("P-521", 66),
        }
    }
}

/// An ML-DSA parameter set: one of the three security strengths of FIPS 204.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ParameterSet {
    MlDsa44,
    MlDsa65,
    MlDsa87,
}

impl ParameterSet {
    pub const ALL: [Self; 3] = [Self::MlDsa44, Self::MlDsa65, Self::MlDsa87];
}

//! The types of key, and the algorithms that each fits.

use pkcs8::ObjectIdentifier;
use pkcs8::der::asn1::AnyRef;
use rsa::pkcs1;

use super::KeyError;
use super::ml_dsa::parameter_set;
use crate::jose::{Algorithm, Curve, ParameterSet, Scheme, Sha2};

const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const MGF1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.8");
const X25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.110");
const X448: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.111");

/// The type of a key, which decides the algorithms that it fits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Rsa,
    /// An RSA key whose file restricts it to PSS, and perhaps to one hash.
    RsaPss(Option<Sha2>),
    Ec(Curve),
    Ed25519,
    /// An HMAC secret.
    Secret,
    MlDsa(ParameterSet),
}

impl Kind {
    /// Returns the type of key that `algorithm` uses. For RSA-PSS that is an unrestricted RSA key.
    pub fn of(algorithm: Algorithm) -> Self {
        match algorithm.scheme() {
            Scheme::RsaPkcs1(_) | Scheme::RsaPss(_) => Self::Rsa,
            Scheme::Ecdsa(curve) => Self::Ec(curve),
            Scheme::Ed25519 => Self::Ed25519,
            Scheme::Hmac(_) => Self::Secret,
            Scheme::MlDsa(set) => Self::MlDsa(set),
        }
    }

    /// Whether a key of this type can be used with `algorithm`.
    pub fn fits(self, algorithm: Algorithm) -> bool {
        match (self, algorithm.scheme()) {
            (Self::RsaPss(only), Scheme::RsaPss(hash)) => only.is_none_or(|only| only == hash),
            _ => self == Self::of(algorithm),
        }
    }

    /// Returns the default algorithm for this type of key: the first in [`Algorithm::ALL`] that fits.
    pub fn usual_algorithm(self) -> Algorithm {
        Algorithm::ALL.into_iter().find(|&a| self.fits(a)).expect("every kind has an algorithm")
    }

    /// Returns the type's name for a message, with its article, such as "an RSA key".
    pub fn name(self) -> &'static str {
        match self {
            Self::Rsa => "an RSA key",
            Self::RsaPss(Some(Sha2::Sha256)) => "an RSA-PSS key for SHA-256",
            Self::RsaPss(Some(Sha2::Sha384)) => "an RSA-PSS key for SHA-384",
            Self::RsaPss(Some(Sha2::Sha512)) => "an RSA-PSS key for SHA-512",
            Self::RsaPss(None) => "an RSA-PSS key",
            Self::Ec(Curve::P256) => "a P-256 key",
            Self::Ec(Curve::P384) => "a P-384 key",
            Self::Ec(Curve::P521) => "a P-521 key",
            Self::Ed25519 => "an Ed25519 key",
            Self::Secret => "an HMAC secret",
            Self::MlDsa(ParameterSet::MlDsa44) => "an ML-DSA-44 key",
            Self::MlDsa(ParameterSet::MlDsa65) => "an ML-DSA-65 key",
            Self::MlDsa(ParameterSet::MlDsa87) => "an ML-DSA-87 key",
        }
    }

    /// Reads the type of key from the AlgorithmIdentifier of a PKCS#8 or SubjectPublicKeyInfo structure.
    pub fn from_identifier(id: &pkcs8::AlgorithmIdentifierRef) -> Result<Self, KeyError> {
        match id.oid {
            pkcs1::ALGORITHM_OID => Ok(Self::Rsa),
            RSA_PSS => id.parameters.filter(|given| !given.is_null()).map(pss_hash).transpose().map(Self::RsaPss),
            p256::elliptic_curve::ALGORITHM_OID => Curve::from_parameters(id.parameters).map(Self::Ec),
            ed25519_dalek::pkcs8::ALGORITHM_OID => Ok(Self::Ed25519),
            X25519 | X448 => Err(KeyError::ForEncryption),
            _ => parameter_set(id).map(Self::MlDsa).ok_or(KeyError::UnsupportedType),
        }
    }
}

/// Returns the hash that RSA-PSS parameters restrict a key to, and fails if JOSE cannot use them. JOSE uses one hash
/// for the message and the mask, and a salt of its length (RFC 7518, 3.5). A key's salt length is a minimum.
fn pss_hash(parameters: AnyRef) -> Result<Sha2, KeyError> {
    let given: pkcs1::RsaPssParamsOwned = parameters.decode_as().map_err(|_| KeyError::UnsupportedPss)?;
    let mask_hash = given.mask_gen.parameters.as_ref().filter(|_| given.mask_gen.oid == MGF1).map(|hash| hash.oid);
    let fits = |hash: &Sha2| {
        given.hash.oid == hash.oid() && mask_hash == Some(hash.oid()) && usize::from(given.salt_len) <= hash.bytes()
    };
    Sha2::ALL.into_iter().find(fits).ok_or(KeyError::UnsupportedPss)
}

/// Whether the two algorithms use keys of one type, and of one curve or parameter set.
pub fn same_type(a: Algorithm, b: Algorithm) -> bool {
    Kind::of(a) == Kind::of(b)
}

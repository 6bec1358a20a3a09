//! Key material, validated and re-encoded so that equal keys have equal bytes.

use pkcs8::der::asn1::{AnyRef, BitStringRef};
use pkcs8::der::{Decode, Tagged};
use pkcs8::{EncodePrivateKey, EncodePublicKey};
use pkcs8::{PrivateKeyInfoRef, SubjectPublicKeyInfoRef};
use rsa::{BoxedUint, pkcs1};
use zeroize::Zeroizing;

use super::curve::on_curve;
use super::der::{Structure, certified_key, fields};
use super::kind::Kind;
use super::ml_dsa::{SEED_BYTES, on_set, seed_and_expanded};
use super::primes;
use super::{KeyError, KeyMetadata, Secret};
use crate::jose::{Curve, ParameterSet};

const BAD_PRIVATE: KeyError = KeyError::Damaged("private key");
const BAD_PUBLIC: KeyError = KeyError::Damaged("public key");

/// A key that is not yet bound to an algorithm.
pub struct Material {
    pub kind: Kind,
    /// The public key as SubjectPublicKeyInfo DER. An HMAC secret has none.
    pub public: Option<Vec<u8>>,
    /// The private key as PKCS#8 DER, or the bytes of an HMAC secret. `None` if only the public key is known.
    pub secret: Option<Secret>,
    pub metadata: KeyMetadata,
}

impl Material {
    /// Wraps the bytes of an HMAC secret, without validating them.
    pub fn from_secret(secret: &[u8]) -> Self {
        Self {
            kind: Kind::Secret,
            public: None,
            secret: Some(Zeroizing::new(secret.to_vec())),
            metadata: KeyMetadata::default(),
        }
    }

    fn public(kind: Kind, key: &impl EncodePublicKey) -> Result<Self, KeyError> {
        Ok(Self {
            kind,
            public: Some(key.to_public_key_der().map_err(|_| BAD_PUBLIC)?.into_vec()),
            secret: None,
            metadata: KeyMetadata::default(),
        })
    }

    /// Encodes a key pair as SubjectPublicKeyInfo and PKCS#8. Does not check that the two belong together.
    pub fn pair(kind: Kind, public: &impl EncodePublicKey, private: &impl EncodePrivateKey) -> Result<Self, KeyError> {
        let secret = Some(private.to_pkcs8_der().map_err(|_| BAD_PRIVATE)?.to_bytes());
        Ok(Self { secret, ..Self::public(kind, public)? })
    }

    /// Checks that `other` has the same public key, and merges in its PSS restriction. Also takes its metadata, if this
    /// key has none.
    pub fn matching(self, other: &Self) -> Result<Self, KeyError> {
        // A restriction to PSS applies whether the private or the public key states it.
        let kind = match (self.kind, other.kind) {
            (Kind::RsaPss(Some(own)), Kind::RsaPss(Some(theirs))) if own != theirs => {
                return Err(KeyError::KeyPairMismatch);
            }
            (Kind::Rsa | Kind::RsaPss(None), restricted @ Kind::RsaPss(_)) => restricted,
            (own, _) => own,
        };
        let metadata = if self.metadata == KeyMetadata::default() { other.metadata.clone() } else { self.metadata };
        if self.public == other.public { Ok(Self { kind, metadata, ..self }) } else { Err(KeyError::KeyPairMismatch) }
    }

    /// Parses a public key from SubjectPublicKeyInfo DER.
    pub fn from_spki(der: &[u8]) -> Result<Self, KeyError> {
        let info = SubjectPublicKeyInfoRef::from_der(der).map_err(|_| BAD_PUBLIC)?;
        let key = info.subject_public_key.as_bytes().ok_or(BAD_PUBLIC)?;
        match Kind::from_identifier(&info.algorithm)? {
            Kind::Ec(curve) => Self::from_ec_point(curve, key),
            Kind::Ed25519 => Self::from_ed25519_point(key),
            Kind::MlDsa(set) => Self::from_ml_dsa_public(set, key),
            kind => Ok(Self { kind, ..Self::from_pkcs1_public(key)? }),
        }
    }

    /// Parses the public key of a DER certificate, and records the certificate's thumbprints.
    pub fn from_certificate(der: &[u8]) -> Result<Self, KeyError> {
        let key = Self::from_spki(&certified_key(der).ok_or(KeyError::Damaged("certificate"))?)?;
        Ok(Self { metadata: KeyMetadata::of_certificate(der), ..key })
    }

    /// Parses a private key from unencrypted PKCS#8 DER.
    pub fn from_pkcs8(der: &[u8]) -> Result<Self, KeyError> {
        let info = PrivateKeyInfoRef::from_der(der).map_err(|_| BAD_PRIVATE)?;
        match Kind::from_identifier(&info.algorithm)? {
            Kind::Ec(curve) => Self::from_sec1(info.private_key.as_bytes(), Some(curve)),
            Kind::Ed25519 => {
                let pair = ed25519_dalek::pkcs8::KeypairBytes::try_from(info).map_err(|_| BAD_PRIVATE)?;
                let material = Self::from_ed25519_seed(&pair.secret_key)?;
                match pair.public_key {
                    Some(point) => material.matching(&Self::from_ed25519_point(point.as_ref())?),
                    None => Ok(material),
                }
            }
            Kind::MlDsa(set) => {
                let (seed, expanded) = seed_and_expanded(&info)?;
                let material = Self::from_ml_dsa_seed(set, seed, expanded)?;
                match info.public_key {
                    Some(bits) => {
                        material.matching(&Self::from_ml_dsa_public(set, bits.as_bytes().ok_or(BAD_PRIVATE)?)?)
                    }
                    None => Ok(material),
                }
            }
            kind => Ok(Self { kind, ..Self::from_pkcs1_private(info.private_key.as_bytes())? }),
        }
    }

    /// Parses an RSA public key from PKCS#1 DER.
    pub fn from_pkcs1_public(der: &[u8]) -> Result<Self, KeyError> {
        let key = pkcs1::RsaPublicKeyRef::from_der(der).map_err(|_| BAD_PUBLIC)?;
        Self::from_rsa(key.modulus.as_bytes(), key.public_exponent.as_bytes(), None, &[])
    }

    /// Parses an RSA private key from PKCS#1 DER. Rejects a key with more than two primes.
    pub fn from_pkcs1_private(der: &[u8]) -> Result<Self, KeyError> {
        let key = pkcs1::RsaPrivateKeyRef::from_der(der).map_err(|_| BAD_PRIVATE)?;
        if key.other_prime_infos.is_some() {
            return Err(KeyError::UnsupportedType);
        }
        let (n, e, d) = (key.modulus.as_bytes(), key.public_exponent.as_bytes(), key.private_exponent.as_bytes());
        Self::from_rsa(n, e, Some(d), &[key.prime1.as_bytes(), key.prime2.as_bytes()])
    }

    /// Builds an RSA key of 2048 to 8192 bits from big-endian integers. With `d` and no primes, the primes are
    /// recovered.
    pub fn from_rsa(n: &[u8], e: &[u8], d: Option<&[u8]>, primes: &[&[u8]]) -> Result<Self, KeyError> {
        let n = without_leading_zeros(n);
        let bits = n.first().map_or(0, |top| n.len() * 8 - top.leading_zeros() as usize);
        if !(2048..=8192).contains(&bits) {
            return Err(KeyError::RsaSize(bits));
        }
        // A fixed width bounds the arithmetic, however long the input is.
        let number =
            |bytes, width: usize| BoxedUint::from_be_slice(without_leading_zeros(bytes), width as u32 * 8).ok();
        let (modulus, exponent) = number(n, n.len()).zip(number(e, 8)).ok_or(BAD_PUBLIC)?;
        let public = rsa::PublicKey::new(modulus.clone(), exponent.clone()).map_err(|_| BAD_PUBLIC)?;
        let Some(d) = d else { return Self::public(Kind::Rsa, &public) };
        let d = number(d, n.len()).ok_or(KeyError::KeyPairMismatch)?;
        let primes = match primes {
            [] => primes::recover(&modulus, &exponent, &d).map(Vec::from),
            _ => primes.iter().map(|prime| number(prime, n.len())).collect(),
        };
        let private = rsa::PrivateKey::from_components(modulus, exponent, d, primes.ok_or(KeyError::KeyPairMismatch)?);
        Self::pair(Kind::Rsa, &public, &private.map_err(|_| KeyError::KeyPairMismatch)?)
    }

    /// Parses an EC private key from SEC 1 DER. `curve` is the curve that a PKCS#8 wrapper names; a bare SEC 1 key
    /// names its own.
    pub fn from_sec1(der: &[u8], curve: Option<Curve>) -> Result<Self, KeyError> {
        // The fields are parsed here, because the sec1 crate does not support explicit curve parameters.
        let fields =
            AnyRef::from_der(der).ok().and_then(fields).filter(|_| Structure::of(der) == Some(Structure::Sec1));
        let fields = fields.ok_or(BAD_PRIVATE)?;
        let optional = |number| {
            let field =
                fields.iter().find(|field| field.tag().is_context_specific() && field.tag().number().0 == number);
            field.map(|field| AnyRef::from_der(field.value()).map_err(|_| BAD_PRIVATE)).transpose()
        };
        let curve = match (curve, optional(0)?) {
            (Some(outer), None) => outer,
            (outer, own) => Some(Curve::from_parameters(own)?)
                .filter(|&own| outer.is_none_or(|outer| outer == own))
                .ok_or(BAD_PRIVATE)?,
        };
        let material = Self::from_ec_scalar(curve, fields[1].value())?;
        match optional(1)?.map(|point| point.decode_as::<BitStringRef>().ok().and_then(|bits| bits.as_bytes())) {
            Some(point) => material.matching(&Self::from_ec_point(curve, point.ok_or(BAD_PRIVATE)?)?),
            None => Ok(material),
        }
    }

    /// Builds an EC public key from a point in SEC 1 encoding, which must lie on the curve.
    pub fn from_ec_point(curve: Curve, sec1_point: &[u8]) -> Result<Self, KeyError> {
        on_curve!(curve, c => {
            Self::public(Kind::Ec(curve), &c::PublicKey::from_sec1_bytes(sec1_point).map_err(|_| KeyError::OffCurve)?)
        })
    }

    /// Builds an EC key pair from its big-endian private scalar.
    pub fn from_ec_scalar(curve: Curve, scalar: &[u8]) -> Result<Self, KeyError> {
        let scalar = left_padded(scalar, curve.name_and_width().1).ok_or(BAD_PRIVATE)?;
        on_curve!(curve, c => {
            let key = c::SecretKey::from_slice(&scalar).map_err(|_| BAD_PRIVATE)?;
            Self::pair(Kind::Ec(curve), &key.public_key(), &key)
        })
    }

    /// Builds an Ed25519 public key from its 32 bytes. Rejects a weak (small-order) point.
    pub fn from_ed25519_point(point: &[u8]) -> Result<Self, KeyError> {
        let key = ed25519_dalek::VerifyingKey::try_from(point).ok().filter(|key| !key.is_weak());
        Self::public(Kind::Ed25519, &key.ok_or(KeyError::OffCurve)?)
    }

    /// Derives an Ed25519 key pair from its 32-byte seed.
    pub fn from_ed25519_seed(seed: &[u8]) -> Result<Self, KeyError> {
        let key = ed25519_dalek::SigningKey::try_from(seed).map_err(|_| BAD_PRIVATE)?;
        // PKCS#8 version 1, without the public key: OpenSSL reads no other.
        let private = ed25519_dalek::pkcs8::KeypairBytes { secret_key: key.to_bytes(), public_key: None };
        Self::pair(Kind::Ed25519, &key.verifying_key(), &private)
    }

    /// Builds an ML-DSA public key from its raw bytes, which must have the length that `set` requires.
    pub fn from_ml_dsa_public(set: ParameterSet, key: &[u8]) -> Result<Self, KeyError> {
        on_set!(set, P => {
            let needed = size_of::<ml_dsa::EncodedVerifyingKey<P>>();
            let wrong = |_| KeyError::WrongLength { what: "ML-DSA public key", found: key.len(), needed };
            Self::public(Kind::MlDsa(set), &ml_dsa::VerifyingKey::<P>::decode(key.try_into().map_err(wrong)?))
        })
    }

    /// Derives an ML-DSA key pair from its seed. `expanded` is only compared with the key that the seed gives, because
    /// FIPS 204 warns against decoding an expanded key from outside.
    pub fn from_ml_dsa_seed(set: ParameterSet, seed: &[u8], expanded: Option<&[u8]>) -> Result<Self, KeyError> {
        on_set!(set, P => {
            let seed = seed.try_into().map_err(|_| match seed.len() {
                found if found == size_of::<ml_dsa::ExpandedSigningKeyBytes<P>>() => KeyError::NoSeed,
                found => KeyError::WrongLength { what: "ML-DSA seed", found, needed: SEED_BYTES },
            })?;
            let key = ml_dsa::SigningKey::<P>::from_seed(seed);
            #[expect(deprecated, reason = "the crate has no other way to write an expanded key")]
            if expanded.is_some_and(|given| given != Zeroizing::new(key.expanded_key().to_expanded()).as_slice()) {
                return Err(KeyError::SeedDiffers);
            }
            Self::pair(Kind::MlDsa(set), key.as_ref(), &key)
        })
    }
}

fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

/// Pads a big-endian integer with zeros to exactly `width` bytes, or returns `None` if it is too large. Some writers
/// drop a number's leading zeros, and some add a sign byte.
pub fn left_padded(number: &[u8], width: usize) -> Option<Secret> {
    let number = without_leading_zeros(number);
    let mut padded = Zeroizing::new(vec![0; width]);
    padded[width.checked_sub(number.len())?..].copy_from_slice(number);
    Some(padded)
}

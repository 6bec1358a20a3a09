//! RSA, ECDSA, ML-DSA and EdDSA signing through the RustCrypto crates.
//!
//! An ML-DSA key is expanded anew for each signature, as in aws-lc. An expanded key takes up to 170 KiB, which is too
//! much for a connection that caches hundreds of keys.

use ml_dsa::{MlDsa44, MlDsa65, MlDsa87};
use p256::ecdsa::signature::{Signer, Verifier};
use pkcs8::{DecodePrivateKey, DecodePublicKey};
use rand::rngs::SysRng;
use rsa::traits::PublicKeyParts;
use sha2::{Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use crate::jose::{Curve, ParameterSet, Scheme, Sha2};

/// A parsed private key.
pub struct Private(Box<SignFn>);
type SignFn = dyn Fn(&[u8]) -> Option<Vec<u8>>;

impl Private {
    /// Parses a PKCS#8 DER private key for `scheme`. Returns `None` if the key is invalid, or the scheme is HMAC.
    pub fn new(scheme: Scheme, pkcs8: &[u8]) -> Option<Self> {
        let rsa = |sign: fn(&rsa::PrivateKey, &[u8]) -> rsa::Result<Vec<u8>>| {
            let key = rsa::PrivateKey::from_pkcs8_der(pkcs8).ok()?;
            Some(Self(Box::new(move |message| sign(&key, message).ok())))
        };
        macro_rules! ecdsa {
            ($curve:ident) => {{
                let key = $curve::ecdsa::SigningKey::from_pkcs8_der(pkcs8).ok()?;
                Some(Self(Box::new(move |message| {
                    key.try_sign(message).ok().map(|signature: $curve::ecdsa::Signature| signature.to_vec())
                })))
            }};
        }
        macro_rules! ml_dsa {
            ($set:ty) => {{
                let pkcs8 = Zeroizing::new(pkcs8.to_vec());
                let expand = move || ml_dsa::SigningKey::<$set>::from_pkcs8_der(&pkcs8).ok();
                expand()?;
                Some(Self(Box::new(move |message| {
                    Some(expand()?.expanded_key().sign_randomized(message, b"", &mut SysRng).ok()?.encode().to_vec())
                })))
            }};
        }
        match scheme {
            Scheme::RsaPkcs1(Sha2::Sha256) => rsa(rsa::PrivateKey::pkcs1v15_sign::<Sha256>),
            Scheme::RsaPkcs1(Sha2::Sha384) => rsa(rsa::PrivateKey::pkcs1v15_sign::<Sha384>),
            Scheme::RsaPkcs1(Sha2::Sha512) => rsa(rsa::PrivateKey::pkcs1v15_sign::<Sha512>),
            Scheme::RsaPss(Sha2::Sha256) => rsa(rsa::PrivateKey::pss_sign::<Sha256>),
            Scheme::RsaPss(Sha2::Sha384) => rsa(rsa::PrivateKey::pss_sign::<Sha384>),
            Scheme::RsaPss(Sha2::Sha512) => rsa(rsa::PrivateKey::pss_sign::<Sha512>),
            Scheme::Ecdsa(Curve::P256) => ecdsa!(p256),
            Scheme::Ecdsa(Curve::P384) => ecdsa!(p384),
            Scheme::Ecdsa(Curve::P521) => ecdsa!(p521),
            Scheme::Ed25519 => {
                let key = ed25519_dalek::SigningKey::from_pkcs8_der(pkcs8).ok()?;
                Some(Self(Box::new(move |message| Some(key.try_sign(message).ok()?.to_vec()))))
            }
            Scheme::MlDsa(ParameterSet::MlDsa44) => ml_dsa!(MlDsa44),
            Scheme::MlDsa(ParameterSet::MlDsa65) => ml_dsa!(MlDsa65),
            Scheme::MlDsa(ParameterSet::MlDsa87) => ml_dsa!(MlDsa87),
            Scheme::Hmac(_) => None,
        }
    }

    /// Signs `message`, or returns `None` if the underlying crate fails.
    pub fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        self.0(message)
    }
}

/// A parsed public key.
pub struct Public(Box<VerifyFn>);
type VerifyFn = dyn Fn(&[u8], &[u8]) -> bool;

impl Public {
    /// Parses a SubjectPublicKeyInfo DER key for `scheme`. Returns `None` if the key is invalid, and for Ed25519 and
    /// HMAC, which the parent module verifies.
    pub fn new(scheme: Scheme, spki: &[u8]) -> Option<Self> {
        let rsa = |verify: fn(&rsa::PublicKey, &[u8], &[u8]) -> rsa::Result<()>| {
            let key = rsa::PublicKey::from_public_key_der(spki).ok()?;
            // A signature must be exactly as long as the modulus, as in aws-lc, so that it has only one encoding.
            Some(Self(Box::new(move |message, signature| {
                signature.len() == key.size() && verify(&key, message, signature).is_ok()
            })))
        };
        macro_rules! ecdsa {
            ($curve:ident) => {{
                let key = $curve::ecdsa::VerifyingKey::from_public_key_der(spki).ok()?;
                Some(Self(Box::new(move |message, signature| {
                    $curve::ecdsa::Signature::from_slice(signature).is_ok_and(|s| key.verify(message, &s).is_ok())
                })))
            }};
        }
        macro_rules! ml_dsa {
            ($set:ty) => {{
                let encoded = ml_dsa::VerifyingKey::<$set>::from_public_key_der(spki).ok()?.encode();
                Some(Self(Box::new(move |message, signature| {
                    ml_dsa::Signature::try_from(signature)
                        .is_ok_and(|s| ml_dsa::VerifyingKey::<$set>::decode(&encoded).verify(message, &s).is_ok())
                })))
            }};
        }
        match scheme {
            Scheme::RsaPkcs1(Sha2::Sha256) => rsa(rsa::PublicKey::pkcs1v15_verify::<Sha256>),
            Scheme::RsaPkcs1(Sha2::Sha384) => rsa(rsa::PublicKey::pkcs1v15_verify::<Sha384>),
            Scheme::RsaPkcs1(Sha2::Sha512) => rsa(rsa::PublicKey::pkcs1v15_verify::<Sha512>),
            Scheme::RsaPss(Sha2::Sha256) => rsa(rsa::PublicKey::pss_verify::<Sha256>),
            Scheme::RsaPss(Sha2::Sha384) => rsa(rsa::PublicKey::pss_verify::<Sha384>),
            Scheme::RsaPss(Sha2::Sha512) => rsa(rsa::PublicKey::pss_verify::<Sha512>),
            Scheme::Ecdsa(Curve::P256) => ecdsa!(p256),
            Scheme::Ecdsa(Curve::P384) => ecdsa!(p384),
            Scheme::Ecdsa(Curve::P521) => ecdsa!(p521),
            Scheme::MlDsa(ParameterSet::MlDsa44) => ml_dsa!(MlDsa44),
            Scheme::MlDsa(ParameterSet::MlDsa65) => ml_dsa!(MlDsa65),
            Scheme::MlDsa(ParameterSet::MlDsa87) => ml_dsa!(MlDsa87),
            Scheme::Ed25519 | Scheme::Hmac(_) => None,
        }
    }

    /// Whether `signature` is valid for `message` under this key.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0(message, signature)
    }
}

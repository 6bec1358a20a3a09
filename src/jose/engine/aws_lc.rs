//! RSA, ECDSA, ML-DSA and EdDSA signing through aws-lc.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self as lc, EcdsaKeyPair, Ed25519KeyPair, ParsedPublicKey, PqdsaKeyPair, RsaKeyPair, VerificationAlgorithm,
};

use crate::jose::{Curve, ParameterSet, Scheme, Sha2};

/// A parsed private key.
pub enum Private {
    Rsa(RsaKeyPair, &'static lc::RsaSignatureEncoding),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    MlDsa(PqdsaKeyPair),
}

impl Private {
    /// Parses a PKCS#8 DER private key for `scheme`. Returns `None` if the key is invalid, or the scheme is HMAC.
    pub fn new(scheme: Scheme, pkcs8: &[u8]) -> Option<Self> {
        let rsa = |padding| RsaKeyPair::from_pkcs8(pkcs8).ok().map(|key| Self::Rsa(key, padding));
        let ecdsa = |curve| EcdsaKeyPair::from_pkcs8(curve, pkcs8).ok().map(Self::Ecdsa);
        let ml_dsa = |set| PqdsaKeyPair::from_pkcs8(set, pkcs8).ok().map(Self::MlDsa);
        match scheme {
            Scheme::RsaPkcs1(Sha2::Sha256) => rsa(&lc::RSA_PKCS1_SHA256),
            Scheme::RsaPkcs1(Sha2::Sha384) => rsa(&lc::RSA_PKCS1_SHA384),
            Scheme::RsaPkcs1(Sha2::Sha512) => rsa(&lc::RSA_PKCS1_SHA512),
            Scheme::RsaPss(Sha2::Sha256) => rsa(&lc::RSA_PSS_SHA256),
            Scheme::RsaPss(Sha2::Sha384) => rsa(&lc::RSA_PSS_SHA384),
            Scheme::RsaPss(Sha2::Sha512) => rsa(&lc::RSA_PSS_SHA512),
            Scheme::Ecdsa(Curve::P256) => ecdsa(&lc::ECDSA_P256_SHA256_FIXED_SIGNING),
            Scheme::Ecdsa(Curve::P384) => ecdsa(&lc::ECDSA_P384_SHA384_FIXED_SIGNING),
            Scheme::Ecdsa(Curve::P521) => ecdsa(&lc::ECDSA_P521_SHA512_FIXED_SIGNING),
            Scheme::Ed25519 => Ed25519KeyPair::from_pkcs8(pkcs8).ok().map(Self::Ed25519),
            Scheme::MlDsa(ParameterSet::MlDsa44) => ml_dsa(&lc::ML_DSA_44_SIGNING),
            Scheme::MlDsa(ParameterSet::MlDsa65) => ml_dsa(&lc::ML_DSA_65_SIGNING),
            Scheme::MlDsa(ParameterSet::MlDsa87) => ml_dsa(&lc::ML_DSA_87_SIGNING),
            Scheme::Hmac(_) => None,
        }
    }

    /// Signs `message`, or returns `None` if aws-lc fails.
    pub fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Rsa(key, padding) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(*padding, &SystemRandom::new(), message, &mut signature).ok()?;
                Some(signature)
            }
            Self::MlDsa(key) => {
                let mut signature = vec![0; key.algorithm().signature_len()];
                key.sign(message, &mut signature).ok()?;
                Some(signature)
            }
            Self::Ed25519(key) => Some(key.try_sign(message).ok()?.as_ref().to_vec()),
            Self::Ecdsa(key) => Some(key.sign(&SystemRandom::new(), message).ok()?.as_ref().to_vec()),
        }
    }
}

/// A parsed public key.
pub struct Public(ParsedPublicKey);

impl Public {
    /// Parses a SubjectPublicKeyInfo DER key for `scheme`. Returns `None` if the key is invalid, and for Ed25519 and
    /// HMAC, which the parent module verifies.
    pub fn new(scheme: Scheme, spki: &[u8]) -> Option<Self> {
        let algorithm: &dyn VerificationAlgorithm = match scheme {
            Scheme::RsaPkcs1(Sha2::Sha256) => &lc::RSA_PKCS1_2048_8192_SHA256,
            Scheme::RsaPkcs1(Sha2::Sha384) => &lc::RSA_PKCS1_2048_8192_SHA384,
            Scheme::RsaPkcs1(Sha2::Sha512) => &lc::RSA_PKCS1_2048_8192_SHA512,
            Scheme::RsaPss(Sha2::Sha256) => &lc::RSA_PSS_2048_8192_SHA256,
            Scheme::RsaPss(Sha2::Sha384) => &lc::RSA_PSS_2048_8192_SHA384,
            Scheme::RsaPss(Sha2::Sha512) => &lc::RSA_PSS_2048_8192_SHA512,
            Scheme::Ecdsa(Curve::P256) => &lc::ECDSA_P256_SHA256_FIXED,
            Scheme::Ecdsa(Curve::P384) => &lc::ECDSA_P384_SHA384_FIXED,
            Scheme::Ecdsa(Curve::P521) => &lc::ECDSA_P521_SHA512_FIXED,
            Scheme::MlDsa(ParameterSet::MlDsa44) => &lc::ML_DSA_44,
            Scheme::MlDsa(ParameterSet::MlDsa65) => &lc::ML_DSA_65,
            Scheme::MlDsa(ParameterSet::MlDsa87) => &lc::ML_DSA_87,
            Scheme::Ed25519 | Scheme::Hmac(_) => return None,
        };
        ParsedPublicKey::new(algorithm, spki).ok().map(Self)
    }

    /// Whether `signature` is valid for `message` under this key.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.verify_sig(message, signature).is_ok()
    }
}

//! The forms of ML-DSA keys in PKCS#8 and SubjectPublicKeyInfo (RFC 9881).
//!
//! A private key is stored as its seed, which is the only form that JOSE has (RFC 9964).

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Decode, Tag, TagNumber, Tagged};
use pkcs8::spki::AssociatedAlgorithmIdentifier;
use pkcs8::{AlgorithmIdentifierRef, PrivateKeyInfoRef};

use super::KeyError;
use super::der::fields;
use crate::jose::ParameterSet;

/// The length of an ML-DSA seed, in every parameter set.
pub const SEED_BYTES: usize = 32;
/// In PKCS#8, the tag of a seed that stands alone.
const SEED_TAG: Tag = Tag::ContextSpecific { constructed: false, number: TagNumber(0) };

/// Evaluates `$body` with `$name` naming the crate's type for the parameter set.
macro_rules! on_set {
    ($set:expr, $name:ident => $body:expr) => {
        match $set {
            ParameterSet::MlDsa44 => on_set!(@with MlDsa44, $name, $body),
            ParameterSet::MlDsa65 => on_set!(@with MlDsa65, $name, $body),
            ParameterSet::MlDsa87 => on_set!(@with MlDsa87, $name, $body),
        }
    };
    (@with $type:ident, $name:ident, $body:expr) => {{
        type $name = ::ml_dsa::$type;
        $body
    }};
}
pub(super) use on_set;

/// Returns the ML-DSA parameter set that an algorithm identifier names. Returns `None` for any other algorithm, and if
/// the identifier has parameters, which RFC 9881 forbids.
pub fn parameter_set(id: &AlgorithmIdentifierRef) -> Option<ParameterSet> {
    ParameterSet::ALL.into_iter().find(|set| *id == on_set!(set, P => P::ALGORITHM_IDENTIFIER))
}

/// Whether `bytes` has the length of a raw ML-DSA public key of any parameter set.
pub fn is_as_long_as_a_public_key(bytes: &[u8]) -> bool {
    ParameterSet::ALL
        .into_iter()
        .any(|set| bytes.len() == on_set!(set, P => size_of::<ml_dsa::EncodedVerifyingKey<P>>()))
}

/// Extracts the seed from a PKCS#8 ML-DSA key, and the expanded key if it is there too. A file may hold either or both,
/// but the expanded key alone is an error.
pub fn seed_and_expanded<'a>(info: &PrivateKeyInfoRef<'a>) -> Result<(&'a [u8], Option<&'a [u8]>), KeyError> {
    const DAMAGED: KeyError = KeyError::Damaged("private key");
    let choice = AnyRef::from_der(info.private_key.as_bytes()).map_err(|_| DAMAGED)?;
    match (choice.tag(), fields(choice).as_deref()) {
        (SEED_TAG, _) => Ok((choice.value(), None)),
        (Tag::OctetString, _) if choice.value().len() > SEED_BYTES => Err(KeyError::NoSeed),
        (_, Some([seed, expanded])) if seed.tag() == Tag::OctetString && expanded.tag() == Tag::OctetString => {
            Ok((seed.value(), Some(expanded.value())))
        }
        _ => Err(DAMAGED),
    }
}

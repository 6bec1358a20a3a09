//! The metadata that comes with a key from outside: its issuer, and its certificate's thumbprints.

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use sha1::Sha1;
use sha2::{Digest, Sha256};

use super::KeyError;
use crate::jose::json::{Json, Object};

/// The longest thumbprint that is read: SHA-256 in hexadecimal.
const MAX_THUMBPRINT_BYTES: usize = 64;
const MAX_ISSUER_BYTES: usize = 1024;

/// The metadata in the JWK or certificate of another issuer's key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyMetadata {
    /// The only `iss` that tokens verified by this key may have, if the JWK has an `issuer` member.
    pub issuer: Option<String>,
    /// The thumbprints of the key's certificate, by which a token with no `kid` may name the key.
    pub thumbprints: Vec<String>,
}

impl KeyMetadata {
    /// Reads a JWK's `issuer` and thumbprints: those it states, and those of the first certificate in `x5c`.
    pub(super) fn of_jwk(jwk: &Object) -> Result<Self, KeyError> {
        let issuer = match jwk.get("issuer") {
            None | Some(Json::Null) => None,
            Some(Json::String(name)) if name.len() <= MAX_ISSUER_BYTES && !name.contains('\0') => {
                Some(name.to_string())
            }
            Some(_) => return Err(KeyError::BadMember("issuer")),
        };
        let certificate = match jwk.get("x5c") {
            Some(Json::Array(chain)) => chain.first().and_then(Json::as_str).and_then(|own| STANDARD.decode(own).ok()),
            _ => None,
        };
        let mut thumbprints = certificate.map_or(vec![], |der| Self::of_certificate(&der).thumbprints);
        thumbprints.extend(stated_thumbprints(jwk));
        thumbprints.sort();
        thumbprints.dedup();
        Ok(Self { issuer, thumbprints })
    }

    /// Computes the SHA-1 and SHA-256 thumbprints of a DER certificate, in base64url.
    pub(super) fn of_certificate(der: &[u8]) -> Self {
        let thumbprints = vec![URL_SAFE_NO_PAD.encode(Sha1::digest(der)), URL_SAFE_NO_PAD.encode(Sha256::digest(der))];
        Self { issuer: None, thumbprints }
    }
}

/// Returns the `x5t` and `x5t#S256` thumbprints of a JWK or a token's header, without padding. They only select a key,
/// so an implausible one is ignored.
pub fn stated_thumbprints(object: &Object) -> Vec<String> {
    let stated = ["x5t", "x5t#S256"].into_iter().filter_map(|name| object.get(name)?.as_str());
    let is_plausible =
        |text: &&str| (1..=MAX_THUMBPRINT_BYTES).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
    stated.map(|text| text.trim_end_matches('=')).filter(is_plausible).map(Into::into).collect()
}

//! Parses a single key from any supported format.

use super::form::Form;
use super::validate::catch_panic;
use super::{KeyError, NamedKey, check_kid, jwk, pem};
use crate::jose::Algorithm;
use crate::jose::json::{Json, Object};

/// Parses and validates one key, from text or from a file's bytes. Input that is not a key is an error, and is never
/// taken for an HMAC secret.
pub fn read_key(
    input: impl AsRef<[u8]>,
    algorithm: Option<Algorithm>,
    password: Option<&str>,
) -> Result<NamedKey, KeyError> {
    catch_panic("key", || key_in_form(Form::of(input.as_ref())?, algorithm, password))
}

/// Parses one key from input whose [`Form`] has already been detected.
pub(super) fn key_in_form(
    form: Form,
    algorithm: Option<Algorithm>,
    password: Option<&str>,
) -> Result<NamedKey, KeyError> {
    match form {
        Form::Der(blocks) => NamedKey::new(pem::read(&blocks, password)?, algorithm, None),
        Form::Json(text) => {
            let json = Object::parse(text.as_bytes()).map_err(|_| KeyError::Damaged("JWK"))?;
            key_in_json(&json, algorithm, password)
        }
    }
}

/// Parses the key in a Google service account file, a JWK, or a key set that has exactly one key.
pub(super) fn key_in_json(
    json: &Object,
    algorithm: Option<Algorithm>,
    password: Option<&str>,
) -> Result<NamedKey, KeyError> {
    if let Some(key) = service_account_key(json) {
        let kid = json.get("private_key_id").and_then(Json::as_str).filter(|kid| !kid.is_empty());
        kid.map(check_kid).transpose()?;
        return NamedKey::new(pem::read(&pem::blocks(key)?, password)?, algorithm, kid);
    }
    match json.get("keys") {
        None => jwk::read(json, algorithm),
        Some(Json::Array(keys)) if let [Json::Object(only)] = keys.as_slice() => jwk::read(only, algorithm),
        Some(_) => Err(KeyError::SeveralKeys),
    }
}

/// Whether the object is a JWK or a service account's file.
pub(super) fn is_single_key(json: &Object) -> bool {
    json.get("kty").is_some() || service_account_key(json).is_some()
}

/// Returns the PEM private key in a Google service account file.
fn service_account_key<'a>(json: &'a Object) -> Option<&'a str> {
    json.get("private_key")?.as_str().filter(|_| json.get("kty").is_none())
}

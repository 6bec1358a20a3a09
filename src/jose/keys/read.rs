//! One key, from any form that people hold it in.

use super::form::Form;
use super::validate::guarded;
use super::{KeyError, NamedKey, check_kid, jwk, pem};
use crate::jose::Algorithm;
use crate::jose::json::{Json, Object};

/// From text or from a file's bytes. What is not a key is an error, and never an HMAC secret.
pub fn read_key(
    input: impl AsRef<[u8]>,
    algorithm: Option<Algorithm>,
    password: Option<&str>,
) -> Result<NamedKey, KeyError> {
    guarded("key", || match Form::of(input.as_ref())? {
        Form::Der(blocks) => NamedKey::new(pem::read(&blocks, password)?, algorithm, None),
        Form::Json(text) => {
            let json = Object::parse(text.as_bytes()).map_err(|_| KeyError::Damaged("JWK"))?;
            match (service_account_key(&json), json.get("keys")) {
                (Some(key), _) => {
                    let kid = json.get("private_key_id").and_then(Json::as_str).filter(|kid| !kid.is_empty());
                    kid.map(check_kid).transpose()?;
                    NamedKey::new(pem::read(&pem::blocks(key)?, password)?, algorithm, kid)
                }
                (_, None) => jwk::read(&json, algorithm),
                (_, Some(Json::Array(keys))) if let [Json::Object(only)] = keys.as_slice() => {
                    jwk::read(only, algorithm)
                }
                _ => Err(KeyError::SeveralKeys),
            }
        }
    })
}

/// Whether the text is a JSON object other than a single key.
pub fn is_set(text: &str) -> bool {
    let Ok(Form::Json(text)) = Form::of(text.as_bytes()) else { return false };
    Object::parse(text.as_bytes()).is_ok_and(|json| json.get("kty").is_none() && service_account_key(&json).is_none())
}

/// The PEM in one of Google's files.
fn service_account_key<'a>(json: &'a Object) -> Option<&'a str> {
    json.get("private_key")?.as_str().filter(|_| json.get("kty").is_none())
}

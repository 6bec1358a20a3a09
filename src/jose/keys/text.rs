//! Recognises a key in text, as people paste it.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use super::material::Material;
use super::{KeyError, NamedKey, check_size, jwk, pem};
use crate::jose::Algorithm;
use crate::jose::json::{Json, Object};

/// Reads a JWK, PEM or SuperTokens key. Anything else is an error, and never an HMAC secret.
pub fn read_key(text: &str, algorithm: Option<Algorithm>, password: Option<&str>) -> Result<NamedKey, KeyError> {
    let text = unwrapped(text)?;
    if text.starts_with('{') {
        let json = Object::parse(text.as_bytes()).map_err(|_| KeyError::Damaged("JWK"))?;
        return match json.get("keys") {
            None => jwk::read(&json, algorithm),
            Some(Json::Array(keys)) if let [Json::Object(only)] = keys.as_slice() => jwk::read(only, algorithm),
            Some(_) => Err(KeyError::SeveralKeys),
        };
    }
    let material = if text.contains("-----BEGIN") {
        pem::read(&text, password)?
    } else if ["ssh-", "ecdsa-sha2-", "---- BEGIN SSH2"].iter().any(|prefix| text.starts_with(prefix)) {
        return Err(KeyError::OpenSshPublic);
    } else {
        supertokens(&text)?
    };
    NamedKey::new(material, algorithm, None)
}

/// Whether the text is a JSON object other than a single JWK.
pub fn is_set(text: &str) -> bool {
    unwrapped(text).is_ok_and(|text| Object::parse(text.as_bytes()).is_ok_and(|json| json.get("kty").is_none()))
}

/// Takes off a byte-order mark, white space and quotes, and undoes what quoting or a lost line break did to JSON.
pub(super) fn unwrapped(text: &str) -> Result<Zeroizing<String>, KeyError> {
    check_size(text.as_bytes())?;
    let is_blank = |char: char| char.is_whitespace() || char == '\u{feff}';
    let text = text.trim_matches(is_blank);
    let unquoted = serde_json::from_str::<String>(text).ok().map(Zeroizing::new);
    let text = unquoted.as_ref().map_or(text, |text| text.as_str());
    let text = text.trim_matches(|char| is_blank(char) || matches!(char, '"' | '\'' | '`'));
    if text.starts_with('{') && Object::parse(text.as_bytes()).is_err() {
        let text = Zeroizing::new(text.replace("\\r", " "));
        return Ok(Zeroizing::new(Zeroizing::new(text.replace("\\n", " ")).replace(char::is_whitespace, " ")));
    }
    Ok(Zeroizing::new(text.into()))
}

/// `base64(SPKI)|base64(PKCS#8)`, with `;` in older rows.
fn supertokens(text: &str) -> Result<Material, KeyError> {
    let (public, private) = text.split_once(['|', ';']).ok_or(KeyError::NotAKey)?;
    let der = |half: &str| {
        let der = STANDARD.decode(Zeroizing::new(half.replace(char::is_whitespace, "")).as_bytes());
        // Every DER key is a SEQUENCE.
        der.ok().map(Zeroizing::new).filter(|der| der.first() == Some(&0x30)).ok_or(KeyError::NotAKey)
    };
    Material::from_pkcs8(&der(private)?)?.matching(&Material::from_spki(&der(public)?)?)
}

//! Other issuers' key sets. One bad entry does not spoil the rest.

use std::collections::HashMap;

use super::text::unwrapped;
use super::{Key, KeyError, check_kid, jwk, pem};
use crate::jose::Algorithm;
use crate::jose::json::{Json, Object};

const MAX_KEYS: usize = 1000;

/// One entry of a set: a public key, or the reason to skip it.
pub struct Entry {
    pub kid: Option<String>,
    pub key: Result<Key, KeyError>,
}

/// Reads a JWKS, or a map of `kid` to PEM certificate. Usable entries have distinct ids.
///
/// `algorithm` applies to keys that name none. `tick` is called for each entry, and may unwind to cancel.
pub fn read_set(text: &str, algorithm: Option<Algorithm>, tick: &dyn Fn()) -> Result<Vec<Entry>, KeyError> {
    let text = unwrapped(text)?;
    let json = Object::parse(text.as_bytes()).map_err(|_| KeyError::NotASet)?;
    let is_pem = |value: &Json| value.as_str().is_some_and(|text| text.contains("-----BEGIN"));
    let listed: Vec<(Option<&str>, &Json)> = match json.get("keys") {
        Some(Json::Array(keys)) => keys.iter().map(|key| (None, key)).collect(),
        None if json.0.iter().any(|(_, value)| is_pem(value)) => {
            json.0.iter().map(|(kid, value)| (Some(kid.as_ref()), value)).collect()
        }
        _ => return Err(KeyError::NotASet),
    };
    if listed.len() > MAX_KEYS {
        return Err(KeyError::TooManyKeys);
    }
    let mut entries = Vec::with_capacity(listed.len());
    for (name, value) in listed {
        tick();
        let (kid, key) = match (name, value) {
            (None, Json::Object(jwk)) => (jwk.get("kid").and_then(Json::as_str), public_jwk(jwk, algorithm)),
            (Some(kid), Json::String(text)) => (name, check_kid(kid).and_then(|()| public_pem(text, algorithm))),
            _ => (name, Err(KeyError::NotAKey)),
        };
        entries.push(Entry { kid: kid.filter(|kid| check_kid(kid).is_ok()).map(Into::into), key });
    }
    skip_repeats(&mut entries);
    Ok(entries)
}

fn public_jwk(jwk: &Object, algorithm: Option<Algorithm>) -> Result<Key, KeyError> {
    let has = |name| jwk.get(name).is_some_and(|value| *value != Json::Null);
    if jwk.get("kty").and_then(Json::as_str) == Some("oct") {
        return Err(KeyError::SymmetricInSet);
    }
    if ["d", "p", "q", "dp", "dq", "qi"].into_iter().any(has) {
        return Err(KeyError::PrivateInSet);
    }
    Ok(jwk::read(jwk, algorithm.filter(|_| !has("alg")))?.key)
}

fn public_pem(text: &str, algorithm: Option<Algorithm>) -> Result<Key, KeyError> {
    let material = pem::read(text, None)?;
    if material.secret.is_some() { Err(KeyError::PrivateInSet) } else { Key::new(material, algorithm) }
}

/// A repeated entry counts once. If different keys share a `kid`, it selects none of them.
fn skip_repeats(entries: &mut [Entry]) {
    let mut sharing: HashMap<_, Vec<usize>> = HashMap::new();
    for (i, entry) in entries.iter().enumerate() {
        if let Ok(key) = &entry.key {
            let id = entry.kid.clone().ok_or_else(|| key.public.clone());
            sharing.entry(id).or_default().push(i);
        }
    }
    for group in sharing.into_values() {
        let content = |i: usize| entries[i].key.as_ref().ok().map(|key| (key.algorithm, &key.public));
        let (skipped, reason) = match group.iter().all(|&i| content(i) == content(group[0])) {
            true => (&group[1..], KeyError::Duplicate),
            false => (&group[..], KeyError::AmbiguousKid),
        };
        for &i in skipped {
            entries[i].key = Err(reason.clone());
        }
    }
}

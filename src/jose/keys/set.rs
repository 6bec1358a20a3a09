//! Parses other issuers' key sets. A bad entry is skipped, and the rest are still used.

use std::collections::HashMap;

use super::form::{Form, is_akp};
use super::kind::Kind;
use super::read::{is_single_key, key_in_form, key_in_json};
use super::validate::catch_panic;
use super::{Key, KeyError, KeyMetadata, NamedKey, check_kid, check_size, jwk, pem};
use crate::jose::Algorithm;
use crate::jose::json::{Json, Object};

const MAX_KEYS: usize = 1000;

/// One entry of a key set: a public key, or the reason to skip it.
pub struct Entry {
    pub kid: Option<String>,
    pub key: Result<(Key, KeyMetadata), KeyError>,
    /// Whether the key is meant for tokens with no `kid`: it is the set's only usable key of its algorithm that is
    /// listed without one.
    pub serves_no_kid: bool,
}

impl Entry {
    /// Returns the entry's `kid`, or else its key's JWK thumbprint (RFC 7638). Returns `None` for a skipped entry.
    pub fn name(&self) -> Option<String> {
        let (key, _) = self.key.as_ref().ok()?;
        self.kid.clone().or_else(|| key.thumbprint().ok())
    }

    fn algorithm(&self) -> Option<Algorithm> {
        self.key.as_ref().ok().map(|(key, _)| key.algorithm)
    }

    /// Merges a later entry of the same key and algorithm into this one, and marks the later one as a duplicate. A
    /// token that would have selected it now selects this entry.
    fn absorb(&mut self, later: &mut Self) {
        if let (Ok((_, metadata)), Ok((_, more))) = (&mut self.key, &mut later.key) {
            metadata.thumbprints.append(&mut more.thumbprints);
            metadata.thumbprints.sort();
            metadata.thumbprints.dedup();
        }
        self.kid = self.kid.take().or_else(|| later.kid.clone());
        self.serves_no_kid |= later.serves_no_kid;
        later.key = Err(KeyError::Duplicate);
    }
}

/// Which algorithm is given to the keys of a set that state no `alg`.
#[derive(Clone, Copy)]
pub enum DefaultAlgorithm {
    /// Each key gets the usual algorithm for its type.
    Usual,
    /// Each key gets this algorithm, and is skipped if its type does not fit.
    Only(Algorithm),
    /// Each key gets this algorithm if its type fits, and otherwise the usual algorithm for its type.
    WhereItFits(Algorithm),
}

impl DefaultAlgorithm {
    fn read(self, read: impl Fn(Option<Algorithm>) -> Result<NamedKey, KeyError>) -> Result<NamedKey, KeyError> {
        let read = |algorithm| catch_panic("key", || read(algorithm));
        match self {
            Self::Usual => read(None),
            Self::Only(algorithm) => read(Some(algorithm)),
            Self::WhereItFits(algorithm) => match read(Some(algorithm)) {
                Err(KeyError::WrongAlgorithm { .. }) => read(None),
                other => other,
            },
        }
    }
}

/// The result of parsing a text that may hold a single key or a key set.
pub enum KeyOrSet {
    Key(NamedKey),
    Set(Vec<Entry>),
}

/// Parses a single key or a key set. A JSON object that is not a single key is parsed as a set, as by [`read_set`], and
/// anything else as one key.
pub fn read_key_or_set(
    text: &str,
    algorithm: Option<Algorithm>,
    check_interrupts: &dyn Fn(),
) -> Result<KeyOrSet, KeyError> {
    let form = catch_panic("key", || Form::of(text.as_bytes()))?;
    if let Form::Json(text) = &form {
        let json = parse_json("key or key set", text)?;
        if is_single_key(&json) {
            return catch_panic("key", || key_in_json(&json, algorithm, None)).map(KeyOrSet::Key);
        }
        return entries_of(&json, algorithm.map_or(DefaultAlgorithm::Usual, DefaultAlgorithm::Only), check_interrupts)
            .map(KeyOrSet::Set);
    }
    catch_panic("key", || key_in_form(form, algorithm, None)).map(KeyOrSet::Key)
}

/// Parses a JWKS, or a map of `kid` to PEM certificate. Usable entries that share a `kid` differ in their type, or are
/// one key for different algorithms.
///
/// `check_interrupts` is called for each entry, and may unwind to cancel.
pub fn read_set(text: &str, algorithm: DefaultAlgorithm, check_interrupts: &dyn Fn()) -> Result<Vec<Entry>, KeyError> {
    check_size(text.as_bytes())?;
    let Ok(Form::Json(unwrapped)) = Form::of(text.as_bytes()) else {
        return Err(KeyError::invalid_json("key set", text).unwrap_or(KeyError::NotASet));
    };
    let json = parse_json("key set", &unwrapped)?;
    entries_of(&json, algorithm, check_interrupts)
}

fn parse_json<'a>(what: &'static str, text: &'a str) -> Result<Object<'a>, KeyError> {
    Object::parse(text.as_bytes()).map_err(|_| KeyError::invalid_json(what, text).unwrap_or(KeyError::NotASet))
}

fn entries_of(json: &Object, algorithm: DefaultAlgorithm, check_interrupts: &dyn Fn()) -> Result<Vec<Entry>, KeyError> {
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
        check_interrupts();
        let (kid, key) = match (name, value) {
            (None, Json::Object(jwk)) => (jwk.get("kid").and_then(Json::as_str), public_jwk(jwk, algorithm)),
            (Some(kid), Json::String(text)) => (name, check_kid(kid).and_then(|()| public_pem(text, algorithm))),
            _ => (name, Err(KeyError::NotAKey)),
        };
        let kid: Option<String> = kid.filter(|kid| check_kid(kid).is_ok()).map(Into::into);
        entries.push(Entry { serves_no_kid: kid.is_none(), kid, key: key.map(|read| (read.key, read.metadata)) });
    }
    skip_repeats(&mut entries);
    unmark_rivals_for_no_kid(&mut entries);
    Ok(entries)
}

fn public_jwk(jwk: &Object, algorithm: DefaultAlgorithm) -> Result<NamedKey, KeyError> {
    let has = |name| jwk.get(name).is_some_and(|value| *value != Json::Null);
    if jwk.get("kty").and_then(Json::as_str) == Some("oct") {
        return Err(KeyError::SymmetricInSet);
    }
    if ["d", "p", "q", "dp", "dq", "qi"].into_iter().any(has) || (is_akp(jwk) && has("priv")) {
        return Err(KeyError::PrivateInSet);
    }
    algorithm.read(|algorithm| jwk::read(jwk, algorithm.filter(|_| !jwk::states_algorithm(jwk))))
}

fn public_pem(text: &str, algorithm: DefaultAlgorithm) -> Result<NamedKey, KeyError> {
    algorithm.read(|algorithm| match pem::read(&pem::blocks(text)?, None)? {
        material if material.secret.is_some() => Err(KeyError::PrivateInSet),
        material => NamedKey::new(material, algorithm, None),
    })
}

/// Merges duplicate entries, so that a key counts once for each algorithm. If different keys of one type share a name,
/// all of them are skipped.
fn skip_repeats(entries: &mut [Entry]) {
    let mut sharing: HashMap<_, Vec<&mut Entry>> = HashMap::new();
    for entry in entries {
        if let Some((name, algorithm)) = entry.name().zip(entry.algorithm()) {
            sharing.entry((name, Kind::of(algorithm).name())).or_default().push(entry);
        }
    }
    for group in sharing.into_values() {
        let is_one_key = group.windows(2).all(|two| key_and_issuer(two[0]) == key_and_issuer(two[1]));
        let mut kept: Vec<&mut Entry> = vec![];
        for entry in group {
            match kept.iter_mut().find(|earlier| earlier.algorithm() == entry.algorithm()) {
                _ if !is_one_key => entry.key = Err(KeyError::AmbiguousKid),
                Some(earlier) => earlier.absorb(entry),
                None => kept.push(entry),
            }
        }
    }
}

fn key_and_issuer(entry: &Entry) -> Option<(Option<&[u8]>, Option<&str>)> {
    entry.key.as_ref().ok().map(|(key, metadata)| (key.public(), metadata.issuer.as_deref()))
}

/// Clears `serves_no_kid` where several keys of one algorithm have no `kid`, because keys are never tried in turn.
fn unmark_rivals_for_no_kid(entries: &mut [Entry]) {
    for algorithm in Algorithm::ALL {
        let rivals = entries.iter_mut().filter(|entry| entry.serves_no_kid && entry.algorithm() == Some(algorithm));
        let rivals: Vec<_> = rivals.collect();
        if rivals.len() > 1 {
            rivals.into_iter().for_each(|entry| entry.serves_no_kid = false);
        }
    }
}

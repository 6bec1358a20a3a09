//! Finding the key, among an app's, that a token is to be verified with.

use std::rc::Rc;

use crate::jose::choice::{Candidate, KeyMatch, choose};
use crate::jose::compact::Header;
use crate::jose::engine::Verifier;
use crate::jose::{Reason, Rejection};
use crate::lifecycle::{Origin, State};
use crate::pg::error::Result;
use crate::store::app::App;
use crate::store::cache::Cache;
use crate::store::key::KeyRow;
use crate::store::tenant::NO_TENANT;

thread_local! {
    /// Verifying keys, by the app's id and the `kid` of their row. Weighed in KiB of public key, rounded up.
    static STORED_KEYS: Cache<(i64, Rc<str>), Rc<StoredKey>> = Cache::new(512);
    /// For each app, the keys that something other than their row's `kid` can pick. Weighed in bytes.
    static IMPORTED_KEYS: Cache<i64, Rc<[ImportedKey]>> = Cache::new(512 * 1024);
}

/// A key that is ready to verify, and the tenant or issuer that it is limited to.
pub struct VerifyingKey {
    pub verifier: Verifier,
    pub tenant: Option<String>,
    pub issuer: Option<String>,
    /// Whether the key is a trusted key, which belongs to another issuer.
    pub foreign: bool,
}

/// A key, or why its tokens are refused.
struct StoredKey {
    about: Candidate,
    key: Result<Rc<VerifyingKey>, Rejection>,
}

/// Enough of a key that was not generated here to choose it, and then to load it.
struct ImportedKey {
    about: Candidate,
    kid: Rc<str>,
}

/// Returns the app's key that must have signed a token with this header, and how it matched. Rejects the token if that
/// key is unknown or revoked. An app may have any number of keys, so [`choose`] is given only those that it could pick.
pub fn key_for(app: &App, header: &Header) -> Result<(Rc<VerifyingKey>, KeyMatch)> {
    let named = match &header.kid {
        Some(kid) => load(app, kid)?,
        None => None,
    };
    let is_certain = named.as_ref().is_some_and(|stored| stored.about.algorithm == header.algorithm);
    let imported = if is_certain { None } else { Some(imported_keys(app)?) };
    let imported = imported.as_deref().unwrap_or_default();
    let mut candidates: Vec<_> = imported.iter().map(|key| &key.about).collect();
    candidates.extend(named.as_ref().map(|stored| &stored.about));
    let (index, key_match) = choose(&candidates, header)?;
    let chosen = match imported.get(index) {
        Some(key) => load(app, &key.kid)?,
        None => named,
    };
    let chosen = chosen.ok_or_else(|| Reason::UnknownKey.because("The token's key has just been removed."))?;
    Ok((chosen.key.clone()?, key_match))
}

/// Loads a key through the cache. A miss is not cached, so random `kid`s evict no key.
fn load(app: &App, kid: &Rc<str>) -> Result<Option<Rc<StoredKey>>> {
    STORED_KEYS.with(|keys| {
        keys.get_or_find(&(app.id, kid.clone()), || {
            let Some(row) = KeyRow::find(app, kid)? else { return Ok(None) };
            let key = match row.life.state {
                State::Revoked => {
                    Err(Reason::KeyRevoked.because(format!("The token's key was revoked at {}.", row.life.since)))
                }
                _ => Ok(Rc::new(verifying_key(&row)?)),
            };
            let weight = 1 + row.public.as_ref().map_or(0, |public| public.len() / 1024);
            Ok(Some((Rc::new(StoredKey { about: candidate(&row), key }), weight)))
        })
    })
}

fn verifying_key(row: &KeyRow) -> Result<VerifyingKey> {
    let key = if row.life.algorithm.is_symmetric() { row.private_key()? } else { row.public_key() };
    let (tenant, foreign) = (row.tenant().map(Into::into), row.life.state == State::Trusted);
    Ok(VerifyingKey { verifier: Verifier::new(&key)?, tenant, issuer: row.metadata.issuer.clone(), foreign })
}

fn imported_keys(app: &App) -> Result<Rc<[ImportedKey]>> {
    IMPORTED_KEYS.with(|imported| {
        imported.get_or_load(&app.id, || {
            let rows =
                KeyRow::of_tenant(app, NO_TENANT)?.into_iter().filter(|row| row.life.origin != Origin::Generated);
            let all: Rc<[_]> = rows.map(|row| ImportedKey { about: candidate(&row), kid: row.kid.into() }).collect();
            let weights = all.iter().map(|key| 160 + 2 * key.kid.len() + 80 * key.about.thumbprints.len());
            let weight = 128 + weights.sum::<usize>();
            Ok((all, weight))
        })
    })
}

fn candidate(row: &KeyRow) -> Candidate {
    Candidate {
        kid: Some(row.name().into()),
        algorithm: row.life.algorithm,
        thumbprints: row.metadata.thumbprints.clone(),
        serves_no_kid: row.matches_no_kid,
        in_set: row.life.origin == Origin::Jwks,
        revoked: row.life.state == State::Revoked,
    }
}

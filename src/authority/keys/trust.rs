//! The foreign key set that an app trusts.

use super::edit::Edit;
use super::import;
use crate::jose::Algorithm;
use crate::jose::keys::{DefaultAlgorithm, Entry, read_set, same_type};
use crate::lifecycle::{Life, Origin, State};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::{backend, encoding};
use crate::store::error::no_usable_key;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Permitted};
use crate::store::tenant::NO_TENANT;

/// What became of one entry of the new set, or of a key of the old one.
pub struct EntryOutcome {
    pub kid: Option<String>,
    pub action: &'static str,
    pub reason: Option<String>,
}

/// Replaces the app's trusted JWKS as a whole, and returns the outcome for each entry and each removed key. It writes
/// nothing if the set is unchanged. Fails if the app has no issuer, or if no entry is usable.
pub fn trust(app: &Permitted<Admin>, text: &str, algorithm: Option<Algorithm>) -> Result<Vec<EntryOutcome>> {
    let edit = &Edit::begin(app, "trust_jwks")?;
    if edit.app.settings.issuer.is_none() {
        return Err(Error::wrong_state(format!("app {} needs an issuer to trust a key set", quoted(&edit.app.name)))
            .detail("A provider may sign for all its customers with the same keys, so only the issuer tells their tokens apart.")
            .hint("Set one with jwt.alter_app()."));
    }
    if algorithm.is_some_and(|algorithm| !same_type(algorithm, Algorithm::RS256)) {
        return Err(Error::bad_argument("algorithm must be an RSA algorithm")
            .detail("Every other type of key has only one algorithm."));
    }
    let entries = read_set(
        text,
        algorithm.map_or(DefaultAlgorithm::Usual, DefaultAlgorithm::WhereItFits),
        &backend::check_for_interrupts,
    )?;
    let (mut old, own): (Vec<_>, Vec<_>) = KeyRow::of_tenant(&edit.app, NO_TENANT)?.into_iter().partition(is_in_set);
    let names: Vec<_> = entries.iter().filter_map(Entry::name).collect();

    let mut outcomes = vec![];
    for entry in &entries {
        outcomes.push(match row_for(edit, entry, &names, &own)? {
            Ok(row) => EntryOutcome { action: put(edit, &mut old, &row)?, kid: Some(row.name().into()), reason: None },
            Err(reason) => {
                let kid = entry.kid.clone().filter(|kid| encoding::to_database(kid).is_some());
                EntryOutcome { kid, action: "skipped", reason: Some(reason) }
            }
        });
    }
    if outcomes.iter().all(|outcome| outcome.reason.is_some()) {
        let reasons = outcomes.into_iter().filter_map(|outcome| outcome.reason);
        return Err(no_usable_key(reasons));
    }
    old.sort_by(|a, b| a.kid.cmp(&b.kid));
    for key in old {
        key.delete()?;
        edit.log(None, Some(key.name()), "removed")?;
        outcomes.push(EntryOutcome { kid: Some(key.name().into()), action: "removed", reason: None });
    }
    Ok(outcomes)
}

/// The row that an entry would be, or the reason to skip it. `names` are those of the set's usable entries.
fn row_for(edit: &Edit, entry: &Entry, names: &[String], own: &[KeyRow]) -> Result<Result<KeyRow, String>> {
    let (key, metadata) = match &entry.key {
        Ok(usable) => usable,
        Err(error) => return Ok(Err(error.to_string())),
    };
    let algorithm = key.algorithm();
    let name = entry.kid.clone().map_or_else(|| key.thumbprint(), Ok)?;
    let life = Life::new(algorithm, Origin::Jwks, State::Trusted, &edit.app.settings, backend::now());
    let mut row = KeyRow::new(&edit.app, NO_TENANT, name.clone(), key, life)?;
    row.matches_no_kid = entry.serves_no_kid && !own.iter().any(|key| key.serves_no_kid(algorithm));

    row.metadata = metadata.clone();
    if names.iter().filter(|&other| *other == name).count() > 1 {
        row.shared_kid = Some(name.clone());
        row.kid = format!("{name} {} {algorithm}", row.thumbprint);
    }

    let stored = KeyRow::find(&edit.app, &name)?.filter(|other| !is_in_set(other));
    let fits = |text: &String| encoding::to_database(text).is_some();
    let obstacle = match stored.as_ref().or_else(|| own.iter().find(|other| other.name() == name)) {
        _ if import::has_revoked(edit, &row.thumbprint)? => Some("key was revoked here"),
        Some(other) if other.life.state == State::Revoked => Some("kid was revoked here"),
        Some(_) => Some("kid belongs to another key of this app"),
        _ if !fits(&name) => Some("kid does not fit the database's encoding"),
        _ if !metadata.issuer.iter().all(fits) => Some("issuer does not fit the database's encoding"),
        _ => None,
    };
    Ok(obstacle.map_or(Ok(row), |reason| Err(reason.into())))
}

/// Stores the row unless the old set has it, and takes its counterpart out of `old`.
fn put(edit: &Edit, old: &mut Vec<KeyRow>, new: &KeyRow) -> Result<&'static str> {
    let is_same = |key: &KeyRow| {
        (key.name(), &key.thumbprint, key.life.algorithm) == (new.name(), &new.thumbprint, new.life.algorithm)
            && (key.matches_no_kid, &key.metadata) == (new.matches_no_kid, &new.metadata)
    };
    if let Some(index) = old.iter().position(is_same) {
        old.swap_remove(index);
        return Ok("unchanged");
    }
    let action = match old.iter().position(|key| key.kid == new.kid) {
        Some(index) => old.swap_remove(index).delete().map(|()| "replaced")?,
        None => "added",
    };
    new.clone().write()?;
    edit.log(None, Some(new.name()), action)?;
    Ok(action)
}

fn is_in_set(key: &KeyRow) -> bool {
    key.life.origin == Origin::Jwks && key.life.state == State::Trusted
}

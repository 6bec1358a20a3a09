//! The foreign key set that an app trusts.

use std::collections::HashMap;

use super::edit::Edit;
use crate::jose::keys::{Entry, read_set};
use crate::lifecycle::{Life, Origin, State};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::{backend, encoding};
use crate::store::key::KeyRow;
use crate::store::tenant::NO_TENANT;

/// What became of one entry of the new set, or of a key of the old one.
pub struct Verdict {
    pub kid: Option<String>,
    pub action: &'static str,
    pub reason: Option<String>,
}

impl Edit {
    /// Replaces the set as a whole, and writes nothing if it is the same.
    pub fn trust(&self, text: &str) -> Result<Vec<Verdict>> {
        if self.app.settings.issuer.is_none() {
            return Err(Error::wrong_state(format!(
                "app {} needs an issuer to trust a key set",
                quoted(&self.app.name)
            ))
            .detail("Providers share keys between their customers.")
            .hint("Set one with jwt.alter_app()."));
        }
        let entries = read_set(text, None, &backend::check_for_interrupts)?;
        let (old, own): (Vec<_>, Vec<_>) = KeyRow::of_tenant(&self.app, NO_TENANT)?.into_iter().partition(is_in_set);
        let mut old: HashMap<String, KeyRow> = old.into_iter().map(|key| (key.kid.clone(), key)).collect();

        let mut verdicts = vec![];
        for entry in &entries {
            verdicts.push(match self.row_for(entry, &entries, &own)? {
                Ok(row) => Verdict { action: self.put(old.remove(&row.kid), &row)?, kid: Some(row.kid), reason: None },
                Err(reason) => {
                    let kid = entry.kid.clone().filter(|kid| encoding::to_database(kid).is_some());
                    Verdict { kid, action: "skipped", reason: Some(reason) }
                }
            });
        }
        if verdicts.iter().all(|verdict| verdict.reason.is_some()) {
            let reasons: Vec<_> = verdicts.into_iter().filter_map(|verdict| verdict.reason).take(5).collect();
            let detail =
                if reasons.is_empty() { "It is empty.".into() } else { format!("Skipped: {}.", reasons.join("; ")) };
            return Err(Error::bad_argument("key set has no usable key").detail(detail));
        }
        let mut withdrawn: Vec<_> = old.into_values().collect();
        withdrawn.sort_by(|a, b| a.kid.cmp(&b.kid));
        for key in withdrawn {
            key.delete()?;
            self.log(None, Some(&key.kid), "removed")?;
            verdicts.push(Verdict { kid: Some(key.kid), action: "removed", reason: None });
        }
        Ok(verdicts)
    }

    /// The row that an entry would be, or the reason to skip it.
    fn row_for(&self, entry: &Entry, set: &[Entry], own: &[KeyRow]) -> Result<Result<KeyRow, String>> {
        let key = match &entry.key {
            Ok(key) => key,
            Err(error) => return Ok(Err(error.to_string())),
        };
        let algorithm = key.algorithm();
        let kid = entry.kid.clone().map_or_else(|| key.thumbprint(), Ok)?;
        let life = Life::new(algorithm, Origin::Jwks, State::Trusted, &self.app.settings, backend::now());
        let mut row = KeyRow::new(&self.app, NO_TENANT, kid, key, life)?;

        let namesake = KeyRow::find(&self.app, &row.kid)?;
        let obstacle = match namesake {
            _ if self.has_revoked(&row.thumbprint)? => Some("key was revoked here"),
            Some(other) if other.life.state == State::Revoked => Some("kid was revoked here"),
            Some(other) if !is_in_set(&other) => Some("kid belongs to another key of this app"),
            _ if encoding::to_database(&row.kid).is_none() => Some("kid does not fit the database's encoding"),
            _ => None,
        };
        // Only a token without a kid can be meant for an entry without one.
        let rivals = set.iter().filter(|e| e.kid.is_none() && e.key.as_ref().is_ok_and(|k| k.algorithm() == algorithm));
        row.matches_no_kid =
            entry.kid.is_none() && rivals.count() == 1 && !own.iter().any(|key| key.serves_no_kid(algorithm));
        Ok(obstacle.map_or(Ok(row), |reason| Err(reason.into())))
    }

    fn put(&self, old: Option<KeyRow>, new: &KeyRow) -> Result<&'static str> {
        let content = |key: &KeyRow| (key.thumbprint.clone(), key.life.algorithm, key.matches_no_kid);
        let action = match old {
            Some(old) if content(&old) == content(new) => return Ok("unchanged"),
            Some(old) => old.delete().map(|()| "replaced")?,
            None => "added",
        };
        new.write()?;
        self.log(None, Some(&new.kid), action)?;
        Ok(action)
    }
}

fn is_in_set(key: &KeyRow) -> bool {
    key.life.origin == Origin::Jwks && key.life.state == State::Trusted
}

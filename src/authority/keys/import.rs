//! Importing and exporting single keys.

use super::edit::Edit;
use crate::jose::Algorithm;
use crate::jose::keys::{Key, KeyMetadata, NamedKey, Secret, check_kid};
use crate::lifecycle::plan::Step;
use crate::lifecycle::{Life, Origin, State};
use crate::pg::backend;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::report::Report;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Permitted};
use crate::store::tenant::NO_TENANT;

/// The state and `kid` that an imported key is to have, and whether it verifies tokens with no `kid`.
pub struct ImportOptions<'a> {
    /// The name of the calling SQL function, for the audit trail.
    pub action: &'static str,
    pub state: &'a str,
    pub kid: Option<&'a str>,
    pub matches_no_kid: bool,
}

/// Imports a key as static, current or trusted, and returns its `kid`: the one in `options`, else the key's own, else
/// its thumbprint. A key with no private part is always imported as trusted. A current key retires the one it replaces.
pub fn import(
    app: &Permitted<Admin>,
    NamedKey { key, kid, metadata }: NamedKey,
    options: &ImportOptions,
) -> Result<String> {
    let edit = &Edit::begin(app, options.action)?;
    let asked = [State::Static, State::Current, State::Trusted].into_iter().find(|state| state.name() == options.state);
    let asked = asked.ok_or_else(|| Error::bad_argument("state must be static, current or trusted"))?;
    let state = if key.secret().is_some() { asked } else { State::Trusted };
    let key = if state == State::Trusted { key.for_verifying() } else { key };
    let kid =
        options.kid.or(kid.as_deref()).map_or_else(|| key.thumbprint(), |kid| check_kid(kid).map(|()| kid.into()))?;

    let life = Life::new(key.algorithm(), Origin::Imported, state, &edit.app.settings, backend::now());
    let mut row =
        KeyRow { matches_no_kid: options.matches_no_kid, ..KeyRow::new(&edit.app, NO_TENANT, kid, &key, life)? };
    // A key that the app signs with is the app's own, whoever it served before.
    row.metadata = KeyMetadata { issuer: metadata.issuer.filter(|_| state == State::Trusted), ..metadata };
    check_room_for(edit, &row)?;
    if asked == State::Current && state != asked {
        Report::warning("key has no private part, so it is imported for verification only".into())
            .hint("The current key keeps signing.")
            .warn();
    }
    if state == State::Current {
        retire_current(edit, life.algorithm)?;
    }
    let kid = edit.insert_key(row, &key)?;
    edit.log(None, Some(&kid), &format!("{} {} key", state.name(), life.algorithm))?;
    Ok(kid)
}

fn check_room_for(edit: &Edit, new: &KeyRow) -> Result<()> {
    let (app, algorithm) = (quoted(&edit.app.name), new.life.algorithm);
    if !KeyRow::named(&edit.app, &new.kid)?.is_empty() {
        return Err(Error::exists(format!("app {app} already has a key with kid {}", quoted(&new.kid)))
            .hint("Give this one another kid."));
    }
    if has_revoked(edit, &new.thumbprint)? {
        return Err(Error::wrong_state(format!("this key was revoked in app {app}")));
    }
    if new.matches_no_kid && KeyRow::of_tenant(&edit.app, NO_TENANT)?.iter().any(|key| key.serves_no_kid(algorithm)) {
        return Err(Error::exists(format!("app {app} already has a {algorithm} key for tokens without a kid")));
    }
    Ok(())
}

/// Whether the app has revoked a key with this thumbprint, under any `kid` or tenant.
pub(super) fn has_revoked(edit: &Edit, thumbprint: &str) -> Result<bool> {
    Ok(KeyRow::with_thumbprint(&edit.app, thumbprint)?.iter().any(|key| key.life.state == State::Revoked))
}

fn retire_current(edit: &Edit, algorithm: Algorithm) -> Result<()> {
    let keys = KeyRow::of_tenant(&edit.app, NO_TENANT)?;
    let position = keys.iter().position(|key| key.life.is(State::Current, algorithm));
    let position = position.ok_or_else(|| edit.app.lacks_algorithm(algorithm))?;
    let (settings, now) = (&edit.app.settings, backend::now());
    let mut steps = vec![Step::Change(position, keys[position].life.entering(State::Retired, settings, now))];
    // Verifiers may still hold the old system's key set, which lacks our next key.
    let next = keys.iter().position(|key| key.life.is(State::Next, algorithm));
    steps.extend(next.map(|next| Step::Change(next, keys[next].life.entering(State::Next, settings, now))));
    edit.log_changes(&edit.execute_plan(NO_TENANT, keys, steps)?)
}

/// Returns a private key in the format `jwk` or `pem`, and records the export in the audit trail and the server log.
pub fn export(app: &Permitted<Admin>, kid: &str, format: &str) -> Result<Secret> {
    let edit = &Edit::begin(app, "export_key")?;
    let write = match format {
        "jwk" => Key::private_jwk,
        "pem" => |key: &Key, _: &str| key.private_pem(),
        _ => return Err(Error::bad_argument("format must be jwk or pem")),
    };
    let row = KeyRow::get(&edit.app, kid)?;
    if row.secret.is_none() {
        return Err(Error::wrong_state(format!(
            "key {} is {} and has no private part",
            quoted(kid),
            row.life.state.name()
        ))
        .hint("Public keys are in the view jwt.keys."));
    }
    let text = write(&row.private_key()?, kid)?;
    edit.log(row.tenant(), Some(kid), format)?;
    edit.log_to_server(&format!(" for key {}", quoted(kid)));
    Ok(text)
}

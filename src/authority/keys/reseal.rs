//! Moving every secret to the first master key.

use super::edit::Edit;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::table::Condition::Int;
use crate::pg::{backend, role};
use crate::store::app::App;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Permitted};
use crate::store::schema::{KEY, KEY_BY_KID};
use crate::store::seal::MasterKeys;

/// Seals every secret of every app under the first master key, and returns how many there were. Only a superuser may
/// call it.
pub fn reseal() -> Result<i64> {
    if !role::is_superuser(role::current_user()) {
        return Err(Error::denied("permission denied to reseal keys").detail("Only a superuser may."));
    }
    backend::require_writable()?;
    // Apps first and keys second, the order in which every writer locks.
    let names: Vec<_> = App::all()?.into_iter().map(|app| app.name).collect();
    names.iter().try_for_each(|name| App::lock(name).map(drop))?;
    KEY.lock_exclusive()?;
    let master_keys = MasterKeys::open()?;
    if !master_keys.seals() {
        return Err(Error::wrong_state("pg_jwt_keys.master_key_file is not set"));
    }
    let mut total = 0;
    for app in App::all()? {
        let mut count = 0;
        KEY_BY_KID.each(&[Int(app.id)], |row| {
            let mut key = backend::with_temporary_context(|| KeyRow::read(row))?;
            if key.secret.is_none() {
                return Ok(());
            }
            let whose = || format!("It is key {} of app {}.", quoted(&key.kid), quoted(&app.name));
            let (secret, _) = master_keys.unseal(&key).map_err(|error| error.detail(whose()))?;
            master_keys.store(&mut key, &secret)?;
            count += 1;
            backend::with_temporary_context(|| key.write())
        })?;
        total += count;
        Edit::begin(&Permitted::<Admin>::check(&app.name)?, "reseal")?.log(None, None, &format!("{count} keys"))?;
    }
    Ok(total)
}

//! Creating, repairing and dropping apps.

use super::grants;
use crate::authority::keys::edit::Edit;
use crate::authority::sessions::bulk;
use crate::lifecycle::plan::Goal;
use crate::lifecycle::{Changes, Settings};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::report::Report;
use crate::pg::table::Condition::Int;
use crate::pg::table::{LockMode, Lockable};
use crate::pg::{backend, encoding, role, spi};
use crate::store::app::App;
use crate::store::event::Event;
use crate::store::grant::{Grant, Privilege};
use crate::store::permitted::{Admin, Permitted};
use crate::store::schema::{APP, GRANT_BY_APP, KEY_BY_KID, REVOKED_SUBJECT_BY_ID, REVOKED_TOKEN_BY_ID, TENANT_BY_NAME};
use crate::store::{client, rotation, session_secret};

/// The longest schema name that PostgreSQL does not truncate.
const MAX_NAME_BYTES: usize = 63;

/// Creates an app with its schema, functions and first keys, and grants `admin` on it to `current_user`. With
/// `if_not_exists`, an existing app only gets the functions that it lacks.
pub fn create_app(name: &str, changes: &Changes, if_not_exists: bool) -> Result<()> {
    check_name(name)?;
    let now = backend::now();
    let settings = Settings::new(changes, now)?;
    backend::require_writable()?;
    APP.lock_value(Lockable::Text(name), LockMode::Exclusive)?;
    if App::find(name)?.is_some() {
        if if_not_exists {
            return create_missing_functions(&Edit::begin(&Permitted::<Admin>::check(name)?, "create_app")?);
        }
        return Err(
            Error::exists(format!("app {} already exists", quoted(name))).hint("Change it with jwt.alter_app().")
        );
    }
    create_functions(name)?;
    let (app, creator) = (App::new(rand::random_range(1..=i64::MAX), name, settings), role::current_user());
    app.write(None)?;
    Grant::insert(app.id, creator, Privilege::Admin)?;
    let edit = Edit::begin(&Permitted::<Admin>::check(name)?, "create_app")?;
    session_secret::create_if_missing(app.id)?;
    grants::log_grant(&edit, Privilege::Admin, creator)?;
    edit.update_all_keys(Goal::Conform, |_| {}).map(drop)
}

/// Drops an app with its functions, rotation job, keys, sessions and other rows. It requires the `admin` privilege.
/// With `if_exists`, a missing app gives a notice instead of an error.
pub fn drop_app(name: &str, if_exists: bool) -> Result<()> {
    match Permitted::<Admin>::check(name).and_then(|app| Edit::begin(&app, "drop_app")) {
        // Asked afterwards, because another transaction may be dropping it.
        Err(_) if if_exists && App::find(name)?.is_none() => {
            Report::notice(format!("app {} does not exist, skipping", quoted(name)));
            Ok(())
        }
        edit => delete(edit?),
    }
}

/// Creates the app's schema and its functions, with the caller's own rights.
fn create_functions(name: &str) -> Result<()> {
    spi::query(c"SELECT jwt._create_functions($1)", &[name]).map(drop)
}

fn check_name(name: &str) -> Result<()> {
    if !encoding::to_database(name).is_some_and(|bytes| (1..=MAX_NAME_BYTES).contains(&bytes.len())) {
        return Err(Error::bad_argument("app name must have 1 to 63 bytes").detail("It is also the name of a schema."));
    }
    if name.starts_with("pg_") || ["information_schema", "jwt"].contains(&name) {
        return Err(Error::bad_argument(format!("system schema {} cannot be an app", quoted(name))));
    }
    Ok(())
}

/// Recreates the app's schema and functions, with the caller's own privileges.
pub fn repair_app(app: &Permitted<Admin>) -> Result<()> {
    let edit = &Edit::begin(app, "repair_app")?;
    create_functions(&edit.app.name)?;
    edit.log(None, None, "")
}

/// Unlike a repair, this needs no right to the functions that are there.
fn create_missing_functions(edit: &Edit) -> Result<()> {
    Report::notice(format!("app {} already exists, keeping its keys and settings", quoted(&edit.app.name)));
    spi::query(c"SELECT jwt._create_functions($1, keep => true)", &[&edit.app.name]).map(drop)
}

fn delete(edit: Edit) -> Result<()> {
    edit.app.require_unchanged_since_snapshot(edit.row)?;
    spi::query_as(APP.owner()?, c"SELECT jwt._drop_functions($1), jwt._unschedule($1)", &[&edit.app.name])?;
    bulk::delete(&edit)?;
    client::delete_all(&edit.app)?;
    rotation::delete_all(&edit.app)?;
    for index in [&KEY_BY_KID, &GRANT_BY_APP, &TENANT_BY_NAME, &REVOKED_TOKEN_BY_ID, &REVOKED_SUBJECT_BY_ID] {
        index.delete_all(&[Int(edit.app.id)])?;
    }
    edit.log_to_server("");
    Event { app: &edit.app, action: edit.action, tenant: None, kid: None, detail: "" }.record_as_last()?;
    APP.delete(edit.row)
}

//! `jwt.reset_app`, which cuts an app off from every credential that it has given out.

use std::collections::HashSet;

use super::configuration;
use crate::authority::keys::edit::Edit;
use crate::authority::keys::rotation::generate_static_key;
use crate::authority::keys::stock::KeyStock;
use crate::authority::sessions::bulk;
use crate::jose::Algorithm;
use crate::lifecycle::plan::{Goal, Step};
use crate::lifecycle::{Changes, State};
use crate::pg::backend;
use crate::pg::error::{Result, quoted};
use crate::pg::report::Report;
use crate::store::app::App;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Permitted};
use crate::store::seal::MasterKeys;
use crate::store::tenant::{self, NO_TENANT};
use crate::store::{event, session_secret};

/// Deletes the app's sessions and API keys, revokes all its own keys and every secret, applies the changes to its
/// settings, and generates new keys. It reads no old secret, so it needs no old master key.
pub fn reset_app(app: &Permitted<Admin>, changes: &Changes) -> Result<()> {
    let edit = Edit::begin_with(stock_for(app, changes)?, app, "reset_app")?;
    // Under the app's lock, so that no `reseal` comes between reading the file and storing the keys.
    let master_keys = MasterKeys::open()?;
    let seals = master_keys.seals();
    let mut edit = edit.sealing_under(master_keys);
    let now = backend::now();
    let settings = configuration::checked(&edit, changes, now)?;
    edit.log_to_server("");
    bulk::delete(&edit)?;
    // Before the deleting, so that no later event takes the id of one that is gone.
    edit.log(None, None, "")?;
    event::delete_of_sessions(&edit.app)?;
    session_secret::create_if_missing(edit.app.id)?;
    let static_algorithms = static_algorithms(&edit.app)?;
    let were_sealed = revoke_keys(&edit)?;
    if let Some(settings) = settings {
        configuration::store(&mut edit, settings, now)?;
    }
    edit.update_all_keys(Goal::Conform, |_| {})?;
    for algorithm in static_algorithms {
        generate_static_key(&edit, algorithm)?;
    }
    if were_sealed && !seals {
        Report::warning(format!("the new keys of app {} are stored unsealed", quoted(&edit.app.name)))
            .hint("Set pg_jwt_keys.master_key_file, then run jwt.reseal().")
            .warn();
    }
    Ok(())
}

fn stock_for(app: &App, changes: &Changes) -> Result<KeyStock> {
    let settings = app.settings.replaced_by(changes.applied_to(&app.settings), backend::now())?;
    let current_and_next = settings.algorithms.repeat(2 * app.key_scopes()?.count());
    KeyStock::of(current_and_next.into_iter().chain(static_algorithms(app)?), &settings)
}

/// Returns the algorithms of the app's static keys, with that of the newest key last, because the newest is the one
/// that signs by default.
fn static_algorithms(app: &App) -> Result<Vec<Algorithm>> {
    let mut keys = KeyRow::lives(&KeyRow::in_state(app, NO_TENANT, State::Static)?);
    keys.sort_by_key(|key| key.created_at);
    let mut algorithms = vec![];
    for key in keys {
        algorithms.retain(|&earlier| earlier != key.algorithm);
        algorithms.push(key.algorithm);
    }
    Ok(algorithms)
}

/// Revokes every key but other issuers' public ones, and returns whether any was sealed.
fn revoke_keys(edit: &Edit) -> Result<bool> {
    let (mut thumbprints, mut were_sealed) = (HashSet::new(), false);
    // The app's own keys come last, because it may trust a copy of a tenant's public key.
    for tenant in tenant::names(edit.app.id)?.iter().map(String::as_str).chain([NO_TENANT]) {
        let keys = backend::with_temporary_context(|| KeyRow::of_tenant(&edit.app, tenant))?;
        let is_own = |key: &&KeyRow| key.life.state != State::Trusted || key.secret.is_some();
        thumbprints.extend(keys.iter().filter(is_own).map(|key| key.thumbprint.clone()));
        were_sealed |= keys.iter().any(|key| key.sealed);
        let steps = keys.iter().enumerate().filter_map(|(index, key)| {
            let revoked = key.life.entering(State::Revoked, &edit.app.settings, backend::now());
            (key.life.state != State::Revoked && thumbprints.contains(&key.thumbprint))
                .then_some(Step::Change(index, revoked))
        });
        let steps = steps.collect();
        let changes = backend::with_temporary_context(|| edit.execute_plan(tenant, keys, steps))?;
        if tenant == NO_TENANT {
            edit.log_changes(&changes)?;
        }
    }
    Ok(were_sealed)
}

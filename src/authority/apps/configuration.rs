//! Changing the settings of an app, or of one of its clients.

use std::collections::BTreeMap;

use crate::authority::keys::edit::Edit;
use crate::authority::keys::stock::KeyStock;
use crate::authority::sessions::{bulk, claims_function};
use crate::jose::json::Object;
use crate::jose::{Interval, Timestamp};
use crate::lifecycle::plan::Goal;
use crate::lifecycle::session::Timeouts;
use crate::lifecycle::session_change::{Effect, PerClient};
use crate::lifecycle::settings::Overrides;
use crate::lifecycle::{Changes, Origin, Settings, State, publish};
use crate::pg::backend;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::report::Report;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Monitor, Permitted};
use crate::store::tenant::NO_TENANT;
use crate::store::{catalog, client, key_change};

const MAX_CLIENTS: usize = 1000;

/// Returns the rows for `jwt.settings`: the app's settings as JSON, with no client name, and then each client's name
/// and overrides.
pub fn settings_as_json(app: &Permitted<Monitor>) -> Result<Vec<(Option<String>, Object<'static>)>> {
    let mut rows = vec![(None, app.settings.to_json(Settings::ALL))];
    rows.extend(client::all(app)?.into_iter().map(|(name, overrides)| (Some(name), overrides.to_json())));
    Ok(rows)
}

/// Changes the app's own settings, and brings its keys and sessions in line with them. `action` is the name of the
/// calling SQL function, for the audit trail.
pub fn alter_app(app: &Permitted<Admin>, action: &'static str, changes: &Changes) -> Result<()> {
    // Settings that are invalid are reported below, as they stand under the lock.
    let stock = match app.settings.replaced_by(changes.applied_to(&app.settings), backend::now()) {
        Ok(new) if new.algorithms != app.settings.algorithms => KeyStock::for_goal(app, &new, Goal::Conform)?,
        _ => KeyStock::default(),
    };
    let mut edit = Edit::begin_with(stock, app, action)?;
    let now = backend::now();
    let Some(settings) = checked(&edit, changes, now)? else { return Ok(()) };
    warn_of_unpublished_signer(&edit, &settings, now)?;
    store(&mut edit, settings, now)?;
    edit.update_all_keys(Goal::Conform, |_| {}).map(drop)
}

/// Returns the app's settings with the changes applied, or `None` if that changes nothing. Fails unless they suit the
/// app and its clients.
pub(super) fn checked(edit: &Edit, changes: &Changes, now: Timestamp) -> Result<Option<Settings>> {
    edit.app.require_unchanged_since_snapshot(edit.row)?;
    let settings = edit.app.settings.replaced_by(changes.applied_to(&edit.app.settings), now)?;
    if settings.differences(&edit.app.settings).is_empty() {
        return Ok(None);
    }
    check_alteration(edit, &settings)?;
    for (name, overrides) in client::all(&edit.app)? {
        check_client(&name, &overrides, &settings)?;
    }
    Ok(Some(settings))
}

/// Stores settings that were [`checked`] at `now`, and applies them to the app's sessions, but not to its keys.
pub(super) fn store(edit: &mut Edit, settings: Settings, now: Timestamp) -> Result<()> {
    let (differences, clients) = (settings.differences(&edit.app.settings), client::all(&edit.app)?);
    if settings.grace() < edit.app.settings.grace() {
        key_change::record(edit.app.id, now)?;
    }
    if Timeouts::of(&settings) != Timeouts::of(&edit.app.settings) {
        bulk::change(edit, Effect::Timeouts(of_all(&settings, &clients, Timeouts::of)))?;
    }
    if settings.refresh_reuse_window != edit.app.settings.refresh_reuse_window {
        let earlier = of_all(&edit.app.settings, &clients, |settings| settings.refresh_reuse_window);
        keep_closed_windows_closed(edit, earlier)?;
    }
    edit.app.settings = settings;
    edit.row = edit.app.update(edit.row)?;
    edit.log(None, None, &differences.join(", "))
}

/// Changes the settings that a client overrides, and applies them to its sessions. A client exists for as long as it
/// overrides something.
pub fn alter_client(app: &Permitted<Admin>, name: &str, changes: &Changes) -> Result<()> {
    let mut edit = Edit::begin(app, "configure")?;
    if !(1..=client::MAX_NAME_BYTES).contains(&name.len()) {
        return Err(Error::bad_argument("client must have 1 to 255 bytes"));
    }
    edit.app.require_unchanged_since_snapshot(edit.row)?;
    let old = client::overrides(&edit.app, name)?;
    let new = Overrides::clone(&old).changed(changes)?;
    let differences = new.differences(&old);
    if differences.is_empty() {
        return Ok(());
    }
    check_client(name, &new, &edit.app.settings)?;
    if old.is_empty() && client::count(&edit.app)? >= MAX_CLIENTS {
        return Err(Error::limit(format!("app {} cannot have more than 1000 clients", quoted(&edit.app.name))));
    }
    let (before, after) = (old.over(&edit.app.settings), new.over(&edit.app.settings));
    if Timeouts::of(&after) != Timeouts::of(&before) {
        bulk::change(&mut edit, Effect::Timeouts(of_one(name, Timeouts::of(&after))))?;
    }
    if after.refresh_reuse_window != before.refresh_reuse_window {
        keep_closed_windows_closed(&mut edit, of_one(name, before.refresh_reuse_window))?;
    }
    // The revocation of an ended session must outlast this client's tokens too.
    edit.app.settings.history.earlier_token_lifetime = after.longest_token_lifetime();
    edit.app.write(Some(edit.row))?;
    client::write(&edit.app, name, &new)?;
    edit.log(None, None, &format!("client {name}: {}", differences.join(", ")))
}

fn check_client(name: &str, overrides: &Overrides, app: &Settings) -> Result<()> {
    overrides.check(app).map_err(|invalid| Error::from(invalid).about(&format!("client {}", quoted(name))))
}

/// A value for the app, and for each client whose settings give another.
fn of_all<T: Copy + PartialEq>(
    app: &Settings,
    clients: &[(String, Overrides)],
    value_in: fn(&Settings) -> T,
) -> PerClient<T> {
    let of_app = value_in(app);
    let each = clients.iter().map(|(name, overrides)| (name.clone(), value_in(&overrides.over(app))));
    PerClient { of_app: Some(of_app), of_clients: each.filter(|&(_, own)| own != of_app).collect() }
}

fn of_one<T>(client: &str, value: T) -> PerClient<T> {
    PerClient { of_app: None, of_clients: BTreeMap::from([(client.into(), value)]) }
}

fn keep_closed_windows_closed(edit: &mut Edit, earlier: PerClient<Interval>) -> Result<()> {
    if catalog::current()?.has_earlier_windows() {
        bulk::change(edit, Effect::EarlierWindows(earlier))?;
    }
    Ok(())
}

fn check_alteration(edit: &Edit, new: &Settings) -> Result<()> {
    let (old, name) = (&edit.app.settings, quoted(&edit.app.name));
    if new.tenant_claim != old.tenant_claim && edit.app.has_tenants()? {
        return Err(Error::wrong_state(format!("cannot change tenant_claim while app {name} has tenants"))
            .detail("The tokens signed by their keys would stop verifying."));
    }
    if let Some(function) = &new.claims_function
        && new.claims_function != old.claims_function
    {
        claims_function::check_choice(&edit.app, function)?;
    }
    let trusted = KeyRow::in_state(&edit.app, NO_TENANT, State::Trusted)?;
    if new.issuer.is_none() && trusted.iter().any(|key| key.life.origin == Origin::Jwks) {
        return Err(Error::wrong_state(format!("cannot clear issuer while app {name} trusts a key set"))
            .detail("A provider may sign for all its customers with the same keys, so only the issuer tells their tokens apart."));
    }
    Ok(())
}

/// The first algorithm signs at once, whether or not other services have its key.
fn warn_of_unpublished_signer(edit: &Edit, new: &Settings, now: Timestamp) -> Result<()> {
    let old = &edit.app.settings;
    let Some(&first) = new.algorithms.first() else { return Ok(()) };
    if first.is_symmetric() || old.algorithms.first() == Some(&first) {
        return Ok(());
    }
    if !publish::is_in_every_cache(first, &KeyRow::lives(&KeyRow::of_tenant(&edit.app, NO_TENANT)?), old, now) {
        let name = quoted(&edit.app.name);
        let message = format!("app {name} now signs with a new {first} key, which cached key sets do not have");
        let hint = "To avoid this, add an algorithm last, wait one grace period, and then move it to the front.";
        Report::warning(message).hint(hint).warn();
    }
    Ok(())
}

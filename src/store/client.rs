//! A client's row: the settings that it overrides. Writers hold the app's lock.

use std::borrow::Cow;
use std::rc::Rc;

use super::app::App;
use super::cache::Cache;
use super::schema::{CLIENT, CLIENT_BY_NAME};
use crate::jose::claims::name_in;
use crate::lifecycle::Settings;
use crate::lifecycle::settings::Overrides;
use crate::pg::app_settings;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::pg::table::Condition::{Int, Text};
use crate::pg::table::Row;

/// The longest name that a client can have.
pub const MAX_NAME_BYTES: usize = 255;

thread_local! {
    /// Overrides by the app's id and the client's name, which are empty for a name that is no client's.
    static CLIENTS: Cache<(i64, String), Rc<Overrides>> = Cache::new(2048);
}

/// Returns the client named by `client_id` in a session's stored claims, whether or not that client is configured.
pub fn named_in(claims: Jsonb) -> Option<String> {
    // A claim that cannot be read names no client.
    let claim = claims.member("client_id").ok()??;
    name_in(&claim).filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len())).map(Into::into)
}

/// Returns the settings for a session with these stored claims: the app's, with its client's overrides applied.
pub fn settings_for<'a>(app: &'a App, claims: Jsonb) -> Result<Cow<'a, Settings>> {
    let Some(name) = named_in(claims) else { return Ok(Cow::Borrowed(&app.settings)) };
    let overrides = overrides(app, &name)?;
    Ok(if overrides.is_empty() { Cow::Borrowed(&app.settings) } else { Cow::Owned(overrides.over(&app.settings)) })
}

/// Returns the settings that a client overrides, through the cache. They are empty if the client does not exist.
pub fn overrides(app: &App, name: &str) -> Result<Rc<Overrides>> {
    CLIENTS.with(|clients| {
        clients.get_or_load(&(app.id, name.into()), || {
            Ok((Rc::new(CLIENT_BY_NAME.first(&[Int(app.id), Text(name)], read)?.unwrap_or_default()), 1))
        })
    })
}

/// Reads the name and overrides of each of the app's clients, in order of name.
pub fn all(app: &App) -> Result<Vec<(String, Overrides)>> {
    CLIENT_BY_NAME.all(&[Int(app.id)], |row| Ok((row.get("name")?, read(row)?)))
}

/// Counts the app's configured clients.
pub fn count(app: &App) -> Result<usize> {
    Ok(CLIENT_BY_NAME.all(&[Int(app.id)], |_| Ok(()))?.len())
}

/// Inserts or replaces the client's row, or deletes it if nothing is overridden.
pub fn write(app: &App, name: &str, overrides: &Overrides) -> Result<()> {
    let conditions = [Int(app.id), Text(name)];
    if overrides.is_empty() {
        return CLIENT_BY_NAME.delete_all(&conditions);
    }
    CLIENT.lock_row_exclusive()?;
    let old = CLIENT_BY_NAME.first(&conditions, |row| Ok(row.id()))?;
    CLIENT.write(old, &[("app_id", &app.id), ("name", &name), ("settings", &overrides.to_json())])
}

/// Deletes all the app's clients.
pub fn delete_all(app: &App) -> Result<()> {
    CLIENT_BY_NAME.delete_all(&[Int(app.id)])
}

fn read(row: &Row) -> Result<Overrides> {
    let stored: JsonbBuffer = row.get("settings")?;
    let read = app_settings::from_json(stored.get()).and_then(|changes| Ok(Overrides::default().changed(&changes)?));
    read.map_err(|error| Error::wrong_state(format!("jwt._client has damaged settings: {}", error.message())))
}

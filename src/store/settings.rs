//! The part of an app's row that holds its settings.

use super::catalog;
use crate::jose::{Interval, Timestamp};
use crate::lifecycle::Settings;
use crate::lifecycle::settings::Storage;
use crate::pg::app_settings;
use crate::pg::datum::Value;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::JsonbBuffer;
use crate::pg::table::Row;

/// The names in `later_settings` that the release before can read. It refuses an app that has any other.
const KNOWN_TO_OLDER_LIBRARY: [&str; 2] = ["session_token_type", "claims_function"];

/// A column's name and its new value.
pub type Column = (&'static str, Box<dyn Value>);

/// Reads an app's settings, with their history, from its row in `jwt._app`.
pub fn read(row: &Row) -> Result<Settings> {
    let mut settings = Settings::defaults(row.get("created_at")?);
    for setting in Settings::stored_as(Storage::Column) {
        (setting.set)(&mut settings, app_settings::from_column(row, setting)?);
    }
    settings.history.caches_until = row.get("caches_until")?;
    if catalog::current()?.has_clock_repairs()
        && let Some(dated_at) = row.get::<Option<Timestamp>>("caches_dated_at")?
    {
        settings.history.caches_dated_at = dated_at;
    }
    // NULL for an app from before 0.3.0.
    let earlier_token_lifetime: Option<Interval> = row.get("earlier_token_lifetime")?;
    let later: JsonbBuffer = row.get("later_settings")?;
    let damaged = |error: Error| {
        Error::wrong_state(format!("jwt._app has settings that this library cannot read: {}", error.message()))
            .hint("If they come from a newer release, through a dump or a subscription, install that release.")
    };
    settings = app_settings::from_json(later.get()).map_err(damaged)?.applied_to(&settings);
    settings.history.earlier_token_lifetime = earlier_token_lifetime.unwrap_or(settings.max_token_lifetime).at_most();
    Ok(settings)
}

/// Returns the columns of `jwt._app` that store these settings and their history.
pub fn columns(settings: &Settings) -> Result<Vec<Column>> {
    let history = settings.history;
    let mut columns: Vec<Column> =
        vec![("created_at", Box::new(history.created_at)), ("caches_until", Box::new(history.caches_until))];
    for setting in Settings::stored_as(Storage::Column) {
        columns.push((setting.name, app_settings::to_column((setting.get)(settings))));
    }
    columns.push(("earlier_token_lifetime", Box::new(Interval { months: 0, micros: history.earlier_token_lifetime })));
    if catalog::current()?.has_clock_repairs() {
        columns.push(("caches_dated_at", Box::new(history.caches_dated_at)));
    }
    // Without the defaults, which the older library may not know, and which a later release may change.
    let chosen: Vec<_> = Settings::stored_as(Storage::Json).filter(|setting| !settings.has_default(setting)).collect();
    if let Some(new) = chosen.iter().find(|setting| !KNOWN_TO_OLDER_LIBRARY.contains(&setting.name)) {
        catalog::current()?.require_newest(new.name)?;
    }
    columns.push(("later_settings", Box::new(settings.to_json(chosen))));
    Ok(columns)
}

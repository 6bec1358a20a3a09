//! When `rotate` last ran. That is all that can be known of a job in another database. Writers hold the app's lock.

use super::app::App;
use super::catalog;
use super::schema::{ROTATION, ROTATION_BY_APP};
use crate::jose::Timestamp;
use crate::lifecycle::clock::Runs;
use crate::pg::error::Result;
use crate::pg::table::Condition::Int;
use crate::pg::table::Values;

/// Reads when `rotate` last ran for the app. Before the first run, the app's creation stands for it.
pub fn runs(app: &App) -> Result<Runs> {
    let stored = ROTATION_BY_APP.first(&[Int(app.id)], |row| {
        let last = row.get("ran_at")?;
        if !catalog::current()?.has_clock_repairs() {
            return Ok(Runs { last, earlier: last, left_postdated: false });
        }
        let earlier: Option<Timestamp> = row.get("earlier_run")?;
        Ok(Runs { last, earlier: earlier.unwrap_or(last), left_postdated: row.get("left_postdated")? })
    })?;
    let created_at = app.settings.history.created_at;
    Ok(stored.unwrap_or(Runs { last: created_at, earlier: created_at, left_postdated: false }))
}

/// Records when `rotate` last ran for the app.
pub fn record(app: &App, runs: Runs) -> Result<()> {
    ROTATION.lock_row_exclusive()?;
    let old = ROTATION_BY_APP.first(&[Int(app.id)], |row| Ok(row.id()))?;
    let earlier: Values = if catalog::current()?.has_clock_repairs() {
        &[("earlier_run", &runs.earlier), ("left_postdated", &runs.left_postdated)]
    } else {
        &[]
    };
    ROTATION.write(old, &[&[("app_id", &app.id as _), ("ran_at", &runs.last as _)], earlier].concat())
}

/// Deletes the time of the last run, and the app's `KeyChange`.
pub fn delete_all(app: &App) -> Result<()> {
    [app.id, -app.id].into_iter().try_for_each(|id| ROTATION_BY_APP.delete_all(&[Int(id)]))
}

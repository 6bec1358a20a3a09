//! When `rotate` last ran. That is all that can be known of a job in another database. Callers hold the app's lock.

use super::app::App;
use super::schema::{ROTATION, ROTATION_BY_APP};
use crate::jose::Timestamp;
use crate::pg::error::Result;
use crate::pg::table::Condition::Int;

/// Records `now` as the time at which `rotate` last ran for the app.
pub fn record(app: &App, now: Timestamp) -> Result<()> {
    ROTATION.lock_row_exclusive()?;
    let last = ROTATION_BY_APP.first(&[Int(app.id)], |row| Ok(row.id()))?;
    ROTATION.write(last, &[("app_id", &app.id), ("ran_at", &now)])
}

/// Deletes the time of the last run, and the app's `KeyChange`.
pub fn delete_all(app: &App) -> Result<()> {
    [app.id, -app.id].into_iter().try_for_each(|id| ROTATION_BY_APP.delete_all(&[Int(id)]))
}

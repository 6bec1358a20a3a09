//! A change to an app's keys whose grace periods and retention do not count from its commit yet.
//!
//! An app has at most one. It is the row of `jwt._rotation` under the negative of the app's id, so that the older
//! catalog can store it too. Callers hold the app's lock.

use pgrx::{PgXactCallbackEvent, register_xact_callback};

use super::catalog;
use super::schema::{ROTATION, ROTATION_BY_APP};
use crate::jose::Timestamp;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::Condition::Int;
use crate::pg::table::RowId;

/// One transaction's change to an app's keys, or its lowering of the grace period.
pub struct KeyChange {
    row: RowId,
    /// When the change was made. No key of the change entered its state before this.
    pub made_at: Timestamp,
    /// When the change committed. It is not known for a prepared transaction, in the older catalog, on a subscriber, or
    /// if pg_repack was running.
    pub committed_at: Option<Timestamp>,
    /// Whether the current transaction made the change.
    pub is_uncommitted: bool,
}

impl KeyChange {
    pub fn delete(&self) -> Result<()> {
        ROTATION.delete(self.row)
    }
}

/// Reads the app's pending key change, if it has one.
pub fn find(app_id: i64) -> Result<Option<KeyChange>> {
    ROTATION.lock_row_exclusive()?;
    let (conditions, has_commit_times) = ([Int(-app_id)], catalog::current()?.has_commit_times());
    ROTATION_BY_APP.first(&conditions, |row| {
        let committed_at = if has_commit_times { row.get("committed_at")? } else { Timestamp::MAX };
        Ok(KeyChange {
            row: row.id(),
            made_at: row.get("ran_at")?,
            committed_at: Some(committed_at).filter(|&time| time != Timestamp::MAX),
            is_uncommitted: !ROTATION_BY_APP.is_committed(&conditions, row.id())?,
        })
    })
}

/// Records that this transaction changed the app's keys at `made_at`, and has the commit time written at pre-commit if
/// the catalog can store it. Any earlier transaction's change must have been deleted.
pub fn record(app_id: i64, made_at: Timestamp) -> Result<()> {
    let noted = find(app_id)?;
    if noted.as_ref().is_some_and(|noted| noted.made_at <= made_at) {
        return Ok(());
    }
    ROTATION.write(noted.map(|noted| noted.row), &[("app_id", &-app_id), ("ran_at", &made_at)])?;
    if catalog::current()?.has_commit_times() {
        // A time that is not known only makes keys wait longer, so it is no reason to fail the commit.
        register_xact_callback(PgXactCallbackEvent::PreCommit, move || _ = note_commit_time(app_id));
    }
    Ok(())
}

/// Runs in the middle of the commit, where PostgreSQL allows no trigger, constraint or index expression.
fn note_commit_time(app_id: i64) -> Result<()> {
    match find(app_id)? {
        Some(change) if change.is_uncommitted => ROTATION.update_in_place(change.row, "committed_at", &backend::now()),
        _ => Ok(()),
    }
}

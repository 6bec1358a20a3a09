//! Counts grace periods and retention from the commit, however long the transaction stayed open.
//!
//! A change dates its keys at the call, and leaves a [`KeyChange`]. The next transaction that locks the app dates them
//! again, at the commit, before it plans anything. See `Life::waits_for_commit`.

use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::RowId;
use crate::store::app::App;
use crate::store::key::KeyRow;
use crate::store::key_change::{self, KeyChange};

/// Dates the keys and the lowered grace period of a change at its commit, or now if that time is not known. `row` is
/// the app's locked row, and is kept up to date.
pub fn restart(app: &mut App, row: &mut RowId, change: &KeyChange) -> Result<()> {
    let now = backend::now();
    let start = change.committed_at.map_or(now, |committed_at| committed_at.min(now));
    if app.settings.delay_lowered_grace(change.made_at, start) {
        *row = app.update(*row)?;
    }
    KeyRow::each_changed_since(app, change.made_at, |mut key| {
        if !key.life.waits_for_commit() {
            return Ok(());
        }
        key.life = key.life.entering(key.life.state, &app.settings, start.max(key.life.since));
        key.write()
    })?;
    change.delete()?;
    if change.is_uncommitted { key_change::record(app.id, start.max(change.made_at)) } else { Ok(()) }
}

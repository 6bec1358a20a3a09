//! Where our writes meet a transaction that keeps one snapshot, as under REPEATABLE READ and SERIALIZABLE.
//!
//! We write to a row's newest version, which that snapshot may not show. SQL in the transaction then sees both the
//! version in its snapshot and the one that we wrote.

use pgrx::pg_sys::{self, ItemPointerData};

use super::scan::Snapshot;
use super::{Condition, Index, RowId, Table};
use crate::pg::datum::{FromSql, from_sql, sql_types};
use crate::pg::error::{Error, Result};
use crate::pg::{safe, unguarded};

/// A row's `ctid`.
#[derive(Clone, Copy)]
pub struct Ctid(ItemPointerData);

sql_types!(TIDOID: Ctid;);

from_sql!('a, Ctid, |datum| Ok(Ctid(*datum.cast_mut_ptr())));

fn keeps_one_snapshot() -> bool {
    safe::XactIsoLevel() >= pg_sys::XACT_REPEATABLE_READ as i32
}

fn concurrent_update() -> Error {
    Error::conflict("could not serialize access due to concurrent update").hint("Run the transaction again.")
}

impl Index {
    /// Fails with `40001`, as `UPDATE` would, unless the transaction snapshot shows this version of the row and no
    /// other. It guards a write whose values the caller may have derived from a view, and does nothing under READ
    /// COMMITTED. The conditions must be the row's primary key.
    pub fn require_unchanged_since_snapshot(&self, conditions: &[Condition], row: RowId) -> Result<()> {
        if !keeps_one_snapshot() {
            return Ok(());
        }
        if self.rows_in(Snapshot::Transaction, conditions)? == [row] { Ok(()) } else { Err(concurrent_update()) }
    }

    /// Fails with `40001` if a matching row exists that the transaction snapshot does not show. It does nothing under
    /// READ COMMITTED.
    pub fn require_none_since_snapshot(&self, conditions: &[Condition]) -> Result<()> {
        if !keeps_one_snapshot() {
            return Ok(());
        }
        let visible = self.rows_in(Snapshot::Transaction, conditions)?;
        let newest = self.rows_in(Snapshot::Forward, conditions)?;
        // Both lists are in index order, so one pass through the visible rows finds all that they share.
        let mut visible = visible.into_iter();
        if newest.into_iter().all(|row| visible.any(|other| other == row)) { Ok(()) } else { Err(concurrent_update()) }
    }

    /// Whether another transaction has committed this version of a row that meets the conditions.
    pub fn is_committed(&self, conditions: &[Condition], row: RowId) -> Result<bool> {
        Ok(self.rows_in(Snapshot::Committed, conditions)?.contains(&row))
    }

    fn rows_in(&self, snapshot: Snapshot, conditions: &[Condition]) -> Result<Vec<RowId>> {
        let mut rows = vec![];
        self.search(conditions, snapshot, |row| {
            rows.push(row.id());
            Ok(None::<()>)
        })?;
        Ok(rows)
    }
}

impl Table {
    /// Whether the active snapshot also shows a later version of the row at this `ctid`, so that a view must leave this
    /// version out. That happens only at REPEATABLE READ or above, after this transaction has written.
    pub fn is_overwritten(&self, Ctid(mut ctid): Ctid) -> Result<bool> {
        let has_written =
            safe::GetTopTransactionIdIfAny() != pg_sys::TransactionId::INVALID && unguarded::ActiveSnapshotSet();
        if !keeps_one_snapshot() || !has_written {
            return Ok(false);
        }
        let (table, mut latest) = (self.open(pg_sys::AccessShareLock)?, ctid);
        // SAFETY: the steps of `currtid2`. The second call checks that the ctid lies in the table.
        unsafe {
            let scan = pg_sys::table_beginscan_tid(table.as_ptr(), pg_sys::GetActiveSnapshot());
            pg_sys::table_tuple_get_latest_tid(scan, &mut latest);
            pg_sys::table_endscan(scan);
            Ok(!pg_sys::ItemPointerEquals(&mut latest, &mut ctid))
        }
    }
}

//! A write that runs no user's code: PostgreSQL's in-place update, which overwrites a row's bytes.
//!
//! It is in the WAL, so standbys get it. But no index, trigger or subscriber hears of it, and a rollback does not undo
//! it. So it suits only a value that is safe to lose, in a row that this transaction has inserted.

use std::ffi::c_void;

use pgrx::pg_sys;

use super::{RowId, Table};
use crate::pg::datum::Value;
use crate::pg::error::Result;

impl Table {
    /// Overwrites one column of a row in place, with a value of the same size. It fires no trigger and updates no
    /// index, and a rollback does not undo it.
    pub fn update_in_place(&self, row: RowId, column: &str, value: &dyn Value) -> Result<()> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        let changed = || table.damaged("was changed in the middle of a call");
        let mut number = table.column(column, value.sql_type(), 0)? as i32 + 1;
        let mut datum = value.datum()?.ok_or_else(changed)?;
        let mut old = pg_sys::HeapTupleData { t_self: row.ctid_in(&table).ok_or_else(changed)?, ..Default::default() };
        let (heap, mut buffer, mut is_null) = (table.as_ptr(), 0, false);
        // SAFETY: the fetch sees that a row lies there, and its pin keeps it there. The datum has the column's type.
        let is_written = unsafe {
            if !pg_sys::heap_fetch(heap, &raw mut pg_sys::SnapshotAnyData, &mut old, &mut buffer, false) {
                return Err(changed());
            }
            let new = pg_sys::heap_modify_tuple_by_cols(
                &mut old,
                (*heap).rd_att,
                1,
                &raw mut number,
                &raw mut datum,
                &raw mut is_null,
            );
            // The sizes differ if the table has gained a column since the row was written.
            let is_locked = ((*new).t_len, (*(*new).t_data).t_hoff) == (old.t_len, (*old.t_data).t_hoff)
                && pg_sys::heap_inplace_lock(heap, &mut old, buffer, Some(keep_pin), std::ptr::null_mut());
            if is_locked {
                pg_sys::heap_inplace_update_and_unlock(heap, &mut old, new, buffer);
            }
            pg_sys::ReleaseBuffer(buffer);
            is_locked
        };
        if is_written { Ok(()) } else { Err(changed()) }
    }
}

/// PostgreSQL calls this before it waits for another transaction, which cannot happen for a row of this one.
extern "C-unwind" fn keep_pin(_: *mut c_void) {}

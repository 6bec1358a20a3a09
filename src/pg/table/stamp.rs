//! Stamps a time on a row that other transactions may be using, by a generic WAL record.
//!
//! An `UPDATE` would take a transaction id and a row lock. The caller would then wait for the disk at its commit, could
//! fail under SERIALIZABLE, and would hold up other writers. Even PostgreSQL's in-place update waits for a row's
//! writer. This waits for no transaction. Standbys get the time, but no trigger or subscriber hears of it, a rollback
//! does not undo it, and a crash or a concurrent update may lose it.

use pgrx::pg_sys;

use super::Row;
use crate::jose::Timestamp;
use crate::pg::datum::ToSql;
use crate::pg::error::Result;

impl Row<'_> {
    /// Overwrites the table's first column, which must be a `timestamptz` that is not NULL and has no index. The server
    /// must not be a standby.
    pub fn stamp(&self, column: &str, time: Timestamp) -> Result<()> {
        let is_first = self.table.column(column, pg_sys::TIMESTAMPTZOID, 0)? == 0;
        let (true, Some(_), Some(datum)) = (is_first, self.get::<Option<Timestamp>>(column)?, time.to_datum()?) else {
            return Err(self.table.damaged(&format!("does not start with a time in column \"{column}\"")));
        };
        // SAFETY: a heap scan's slot points into a buffer, whose pin keeps the tuple in place. The first column's eight
        // bytes follow the tuple's header. The record's copy of the page is made and written under the buffer's lock.
        unsafe {
            let slot = &*self.slot.cast::<pg_sys::BufferHeapTupleTableSlot>();
            let header = (*slot.base.tuple).t_data;
            let offset = header.byte_offset_from(pg_sys::BufferGetPage(slot.buffer)) + isize::from((*header).t_hoff);
            pg_sys::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as i32);
            let record = pg_sys::GenericXLogStart(self.table.as_ptr());
            // `wal_consistency_checking` would trip over hint bits, unless replay takes the whole page.
            let is_checked = *pg_sys::wal_consistency_checking.add(pg_sys::RmgrIds::RM_GENERIC_ID as usize);
            let flags = if is_checked { pg_sys::GENERIC_XLOG_FULL_IMAGE } else { 0 };
            let page = pg_sys::GenericXLogRegisterBuffer(record, slot.buffer, flags as i32);
            page.byte_offset(offset).cast::<i64>().write_unaligned(datum.value() as i64);
            pg_sys::GenericXLogFinish(record);
            pg_sys::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
        }
        Ok(())
    }
}

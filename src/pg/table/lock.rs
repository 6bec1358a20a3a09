//! Table locks, row locks, and waits for other writers.

use pgrx::pg_sys::{self, LockWaitPolicy, TransactionId};

use super::scan::{DirtySnapshot, Snapshot};
use super::write::Values;
use super::{Condition, Index, RowId, Table, ValueLock};
use crate::pg::error::Result;

impl Table {
    /// Takes `RowExclusiveLock` on the table until the transaction ends. That blocks [`Self::lock_exclusive`], and any
    /// rewrite that would change the rows' ctids.
    pub fn lock_row_exclusive(&self) -> Result<()> {
        self.open(pg_sys::RowExclusiveLock).map(drop)
    }

    /// Takes `ExclusiveLock` on the table until the transaction ends. That waits for every writer and blocks new ones,
    /// but not readers.
    pub fn lock_exclusive(&self) -> Result<()> {
        self.open(pg_sys::ExclusiveLock).map(drop)
    }

    /// Locks a row, as `SELECT FOR UPDATE` does. Returns false if this version was updated or deleted in the meantime.
    pub fn lock_row(&self, row: RowId) -> Result<bool> {
        Ok(self.lock_tuple(row, LockWaitPolicy::LockWaitBlock)? == RowLock::Held)
    }

    /// Tries to lock a row without waiting, as `SELECT FOR UPDATE SKIP LOCKED` does.
    pub fn try_lock_row(&self, row: RowId) -> Result<RowLock> {
        self.lock_tuple(row, LockWaitPolicy::LockWaitSkip)
    }

    fn lock_tuple(&self, row: RowId, wait: LockWaitPolicy::Type) -> Result<RowLock> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        let Some(ctid) = row.ctid_in(&table) else { return Ok(RowLock::Missed) };
        let mut tuple = pg_sys::HeapTupleData { t_self: ctid, ..Default::default() };
        let (mut pinned, mut buffer, mut failure) = (0, 0, pg_sys::TM_FailureData::default());
        // SAFETY: the fetch sees that a row lies there, and its pin keeps it there. Locking pins the buffer again.
        unsafe {
            let mode = pg_sys::LockTupleMode::LockTupleExclusive;
            let (table, command) = (table.as_ptr(), pg_sys::GetCurrentCommandId(true));
            if !pg_sys::heap_fetch(table, &raw mut pg_sys::SnapshotAnyData, &mut tuple, &mut pinned, false) {
                return Ok(RowLock::Missed);
            }
            let result =
                pg_sys::heap_lock_tuple(table, &mut tuple, command, mode, wait, false, &mut buffer, &mut failure);
            let lock = match result {
                pg_sys::TM_Result::TM_Ok => RowLock::Held,
                pg_sys::TM_Result::TM_WouldBlock if is_marked_deleted(&mut tuple, buffer) => RowLock::BeingDeleted,
                _ => RowLock::Missed,
            };
            pg_sys::ReleaseBuffer(buffer);
            pg_sys::ReleaseBuffer(pinned);
            Ok(lock)
        }
    }
}

/// The outcome of an attempt to lock a row without waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RowLock {
    Held,
    /// A transaction that is still open has deleted the row.
    BeingDeleted,
    /// Another transaction holds the row, or has replaced or deleted this version.
    Missed,
}

/// # Safety
/// The tuple must lie in the buffer, which must be pinned.
unsafe fn is_marked_deleted(tuple: &mut pg_sys::HeapTupleData, buffer: pg_sys::Buffer) -> bool {
    // SAFETY: the header is read under the buffer's lock.
    unsafe {
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        // An update would point to the new version.
        let is_last = pg_sys::ItemPointerEquals(&raw mut (*tuple.t_data).t_ctid, &mut tuple.t_self);
        let is_deleted = is_last && !pg_sys::HeapTupleHeaderIsOnlyLocked(tuple.t_data);
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
        is_deleted
    }
}

impl Index {
    /// Inserts the row unless one matches the conditions, and returns whether it did. If an open transaction is
    /// inserting or deleting a match, this waits for its outcome.
    ///
    /// Concurrent inserters must take the same `lock`. It is held briefly, so one transaction can insert any number of
    /// rows.
    pub fn insert_unless(
        &self,
        conditions: &[Condition],
        lock: impl Fn() -> Result<ValueLock>,
        row: Values,
    ) -> Result<bool> {
        loop {
            let lock = lock()?;
            let dirty = DirtySnapshot::new();
            let found = self
                .search(conditions, Snapshot::Undecided(&dirty), |_| Ok(Some(dirty.inserter().or(dirty.deleter()))))?;
            if found.is_none() {
                self.table.insert(row)?;
            }
            lock.release();
            let Some(Some(rival)) = found else { return Ok(found.is_none()) };
            wait_for(rival);
        }
    }

    /// Returns the other open transactions that have inserted or updated a matching row, but not those that only delete
    /// one.
    pub fn open_writers(&self, conditions: &[Condition]) -> Result<Writers> {
        let (dirty, mut writers) = (DirtySnapshot::new(), vec![]);
        self.search(conditions, Snapshot::Undecided(&dirty), |_| {
            writers.extend(dirty.inserter());
            Ok(None::<()>)
        })?;
        Ok(Writers(writers))
    }
}

/// A list of other transactions, which were in progress when they were found.
pub struct Writers(Vec<TransactionId>);

impl Writers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Waits until each of the transactions has committed or aborted.
    pub fn wait(self) {
        self.0.into_iter().for_each(wait_for);
    }
}

fn wait_for(transaction: TransactionId) {
    let (relation, ctid) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: with no operation named, the relation and the ctid are not used.
    unsafe { pg_sys::XactLockTableWait(transaction, relation, ctid, pg_sys::XLTW_Oper::XLTW_None) };
}

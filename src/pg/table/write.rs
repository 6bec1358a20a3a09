//! Writes, and the locks that keep writers apart.

use std::hash::{DefaultHasher, Hash, Hasher};

use pgrx::pg_sys::{self, ScanDirection, TransactionId};

use super::{Condition, Index, RowId, Table};
use crate::pg::datum::{ToSql, datums, values_and_nulls};
use crate::pg::error::Result;

impl Table {
    pub fn insert(&self, row: &[&dyn ToSql]) -> Result<()> {
        self.write(None, row)
    }

    /// Inserts a row, or replaces the one given.
    pub fn write(&self, old: Option<RowId>, row: &[&dyn ToSql]) -> Result<()> {
        assert_eq!(row.len(), self.columns);
        let (mut values, mut nulls) = values_and_nulls(&datums(row)?);
        let table = self.open(pg_sys::RowExclusiveLock)?;
        // SAFETY: there is a datum for each column, and every index is of the plain kind that these functions handle.
        unsafe {
            let indexes = pg_sys::CatalogOpenIndexes(table);
            let is_plain = |i| {
                let index = &**(*indexes).ri_IndexRelationInfo.add(i);
                index.ii_Expressions.is_null() && index.ii_Predicate.is_null()
            };
            if !(0..(*indexes).ri_NumIndices as usize).all(is_plain) {
                return Err(self.relation.damaged("has a partial or expression index, which must be dropped"));
            }
            let tuple = pg_sys::heap_form_tuple((*table).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            match old {
                Some(RowId(mut place)) => pg_sys::CatalogTupleUpdateWithInfo(table, &mut place, tuple, indexes),
                None => pg_sys::CatalogTupleInsertWithInfo(table, tuple, indexes),
            }
            pg_sys::CatalogCloseIndexes(indexes);
        }
        self.finish(table)
    }

    pub fn delete(&self, RowId(mut place): RowId) -> Result<()> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        // SAFETY: the place came from a scan of this table.
        unsafe { pg_sys::CatalogTupleDelete(table, &mut place) };
        self.finish(table)
    }

    fn finish(&self, table: pg_sys::Relation) -> Result<()> {
        self.signal.map(|signal| signal.send()).transpose()?;
        // SAFETY: the relation is open. Its lock is kept until the transaction ends.
        unsafe {
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            pg_sys::CommandCounterIncrement();
        }
        Ok(())
    }

    /// Until the transaction ends, keeps out [`Self::lock_out_writers`], and whatever would move rows.
    pub fn lock_for_writing(&self) -> Result<()> {
        self.lock(pg_sys::RowExclusiveLock)
    }

    /// Waits for every writer, and keeps new ones out until the transaction ends. Readers go on.
    pub fn lock_out_writers(&self) -> Result<()> {
        self.lock(pg_sys::ExclusiveLock)
    }

    fn lock(&self, mode: u32) -> Result<()> {
        let table = self.open(mode)?;
        // SAFETY: the relation is open.
        unsafe { pg_sys::table_close(table, pg_sys::NoLock as i32) };
        Ok(())
    }

    /// Like `SELECT FOR UPDATE`. False if this version of the row was replaced or deleted in the meantime.
    pub fn lock_row(&self, RowId(place): RowId) -> Result<bool> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        let mut tuple = pg_sys::HeapTupleData { t_self: place, ..Default::default() };
        let (mut buffer, mut failure) = (0, pg_sys::TM_FailureData::default());
        // SAFETY: the place came from a scan of this table; the buffer comes back pinned, whatever the result.
        unsafe {
            let (mode, wait) = (pg_sys::LockTupleMode::LockTupleExclusive, pg_sys::LockWaitPolicy::LockWaitBlock);
            let command = pg_sys::GetCurrentCommandId(true);
            let result =
                pg_sys::heap_lock_tuple(table, &mut tuple, command, mode, wait, false, &mut buffer, &mut failure);
            pg_sys::ReleaseBuffer(buffer);
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            Ok(result == pg_sys::TM_Result::TM_Ok)
        }
    }

    /// Locks a value that may have no row yet, until the transaction ends.
    pub fn lock_value(&self, value: impl Hash) -> Result<ValueLock> {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        let hash = hasher.finish();
        let lock = ValueLock(self.relation.oid()?, (hash as u32).into(), (hash >> 32) as u16);
        // SAFETY: the numbers are only a tag in the lock table.
        unsafe { pg_sys::LockDatabaseObject(lock.0, lock.1, lock.2, pg_sys::ExclusiveLock as i32) };
        Ok(lock)
    }
}

pub struct ValueLock(pg_sys::Oid, pg_sys::Oid, u16);

impl ValueLock {
    fn release(self) {
        // SAFETY: this lock is held.
        unsafe { pg_sys::UnlockDatabaseObject(self.0, self.1, self.2, pg_sys::ExclusiveLock as i32) };
    }
}

impl Index {
    /// Inserts the row unless one matches, waiting to see whether an uncommitted match stays. Says if it inserted.
    ///
    /// Rivals must give the same `value`. Its lock is brief, so one transaction can insert any number of rows.
    pub fn insert_unless(&self, conditions: &[Condition], value: impl Hash, row: &[&dyn ToSql]) -> Result<bool> {
        loop {
            let lock = self.table.lock_value(&value)?;
            let mut dirty =
                pg_sys::SnapshotData { snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY, ..Default::default() };
            let found = self.search(conditions, &mut dirty, ScanDirection::ForwardScanDirection, |_| Ok(Some(())))?;
            if found.is_none() {
                self.table.insert(row)?;
            }
            lock.release();
            let undecided = [dirty.xmin, dirty.xmax].into_iter().find(|&xid| xid != TransactionId::INVALID);
            let Some(rival) = found.and(undecided) else { return Ok(found.is_none()) };
            // SAFETY: with no operation named, the relation and the place are not used.
            unsafe {
                pg_sys::XactLockTableWait(
                    rival,
                    std::ptr::null_mut(),
                    std::ptr::null_mut(),
                    pg_sys::XLTW_Oper::XLTW_None,
                )
            };
        }
    }

    pub fn delete_all(&self, conditions: &[Condition]) -> Result<()> {
        self.each(conditions, |row| self.table.delete(row.id))
    }
}

//! The locks that keep writers apart.

use pgrx::pg_sys::{self, Oid, TransactionId};
use siphasher::sip::SipHasher13;
use uuid::Uuid;

use super::scan::View;
use super::write::Values;
use super::{Condition, Index, RowId, Table};
use crate::pg::error::Result;

impl Table {
    /// Until the transaction ends, keeps out [`Self::lock_out_writers`], and whatever would move rows.
    pub fn lock_for_writing(&self) -> Result<()> {
        self.open(pg_sys::RowExclusiveLock).map(drop)
    }

    /// Waits for every writer, and keeps new ones out until the transaction ends. Readers go on.
    pub fn lock_out_writers(&self) -> Result<()> {
        self.open(pg_sys::ExclusiveLock).map(drop)
    }

    /// Like `SELECT FOR UPDATE`. False if this version of the row was replaced or deleted in the meantime.
    pub fn lock_row(&self, RowId(place): RowId) -> Result<bool> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        let mut tuple = pg_sys::HeapTupleData { t_self: place, ..Default::default() };
        let (mut buffer, mut failure) = (0, pg_sys::TM_FailureData::default());
        // SAFETY: the place came from a scan of this table; the buffer comes back pinned, whatever the result.
        unsafe {
            let (mode, wait) = (pg_sys::LockTupleMode::LockTupleExclusive, pg_sys::LockWaitPolicy::LockWaitBlock);
            let (table, command) = (table.as_ptr(), pg_sys::GetCurrentCommandId(true));
            let result =
                pg_sys::heap_lock_tuple(table, &mut tuple, command, mode, wait, false, &mut buffer, &mut failure);
            pg_sys::ReleaseBuffer(buffer);
            Ok(result == pg_sys::TM_Result::TM_Ok)
        }
    }

    /// Locks a value that may have no row yet, until the transaction ends.
    pub fn lock_value(&self, value: Lockable) -> Result<ValueLock> {
        // The table's lock comes first, so that nobody waits for that one while others wait for this.
        let table = self.open(pg_sys::RowExclusiveLock)?.relation.oid();
        let hash = value.hash();
        let lock = ValueLock(table, (hash as u32).into(), (hash >> 32) as u16);
        // SAFETY: the numbers are only a tag in the lock table.
        unsafe { pg_sys::LockDatabaseObject(lock.0, lock.1, lock.2, pg_sys::ExclusiveLock as i32) };
        Ok(lock)
    }
}

#[derive(Clone, Copy)]
pub enum Lockable<'a> {
    Int(i64),
    Text(&'a str),
    Uuid(&'a Uuid),
}

impl Lockable<'_> {
    /// Must never change: during an upgrade, two builds of the library have to meet at the same lock.
    fn hash(self) -> u64 {
        let hasher = SipHasher13::new();
        match self {
            Self::Int(number) => hasher.hash(&number.to_le_bytes()),
            Self::Text(text) => hasher.hash(&[text.as_bytes(), &[0xff]].concat()),
            Self::Uuid(id) => hasher.hash(id.as_bytes()),
        }
    }
}

pub struct ValueLock(Oid, Oid, u16);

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
    pub fn insert_unless(&self, conditions: &[Condition], value: Lockable, row: Values) -> Result<bool> {
        loop {
            let lock = self.table.lock_value(value)?;
            let mut dirty =
                pg_sys::SnapshotData { snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY, ..Default::default() };
            let found = self.search(conditions, View::Undecided(&raw mut dirty), |_| Ok(Some(())))?;
            if found.is_none() {
                self.table.insert(row)?;
            }
            lock.release();
            let undecided = [dirty.xmin, dirty.xmax].into_iter().find(|&xid| xid != TransactionId::INVALID);
            let Some(rival) = found.and(undecided) else { return Ok(found.is_none()) };
            wait_for(rival);
        }
    }
}

fn wait_for(transaction: TransactionId) {
    let (relation, place) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: with no operation named, the relation and the place are not used.
    unsafe { pg_sys::XactLockTableWait(transaction, relation, place, pg_sys::XLTW_Oper::XLTW_None) };
}

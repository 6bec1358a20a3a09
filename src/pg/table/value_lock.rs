//! Advisory locks on a value that may have no row yet, such as an app's name or a token's id.

use pgrx::pg_sys::{self, LOCKTAG, LockTagType};
use siphasher::sip::SipHasher13;
use uuid::Uuid;

use super::Table;
use crate::pg::error::Result;
use crate::pg::{invalidation, safe};

/// A value to lock.
#[derive(Clone, Copy)]
pub enum Lockable<'a> {
    Int(i64),
    Text(&'a str),
    Uuid(&'a Uuid),
}

/// The lock mode of a [`ValueLock`].
#[derive(Clone, Copy)]
pub enum LockMode {
    Exclusive,
    /// `ShareLock`, which conflicts only with [`Self::Exclusive`].
    Shared,
}

/// An advisory lock on a value. It is held until [`Self::release`] or the end of the transaction, even if dropped.
pub struct ValueLock(LOCKTAG, pg_sys::LOCKMODE);

impl Table {
    /// Takes an advisory lock on a value in this table, and then processes pending invalidations. It takes the table's
    /// `RowExclusiveLock` first, so that nobody waits for the table while holding a value that others wait for.
    pub fn lock_value(&self, value: Lockable, mode: LockMode) -> Result<ValueLock> {
        let table = self.open(pg_sys::RowExclusiveLock)?.relation.oid().to_u32();
        let mode = match mode {
            LockMode::Exclusive => pg_sys::ExclusiveLock,
            LockMode::Shared => pg_sys::ShareLock,
        };
        let lock = ValueLock(tag(table, value.hash()), mode as i32);
        safe::LockAcquire(&lock.0, lock.1, false, false);
        invalidation::accept_messages();
        Ok(lock)
    }
}

impl ValueLock {
    /// Releases the lock before the transaction ends.
    pub fn release(self) {
        safe::LockRelease(&self.0, self.1, false);
    }
}

/// Must never change: during an upgrade, two builds of the library have to meet at the same lock.
fn tag(table: u32, hash: u64) -> LOCKTAG {
    LOCKTAG {
        locktag_field1: safe::MyDatabaseId().to_u32(),
        // With `pg_class` as the class, `pg_describe_object` takes any numbers.
        locktag_field2: pg_sys::RelationRelationId.to_u32(),
        locktag_field3: hash as u32 ^ table,
        // `pg_advisory_lock` can name only 1 and 2 here, so no role can take one of ours.
        locktag_field4: (hash >> 32) as u16 | 0x100,
        locktag_type: LockTagType::LOCKTAG_ADVISORY as u8,
        locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
    }
}

impl Lockable<'_> {
    /// Must never change: during an upgrade, two builds of the library have to compute the same lock tag.
    fn hash(self) -> u64 {
        let hasher = SipHasher13::new();
        match self {
            Self::Int(number) => hasher.hash(&number.to_le_bytes()),
            Self::Text(text) => hasher.hash(&[text.as_bytes(), &[0xff]].concat()),
            Self::Uuid(id) => hasher.hash(id.as_bytes()),
        }
    }
}

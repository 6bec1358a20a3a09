//! Tells every connection that what it has cached is stale.
//!
//! A write invalidates a relation in PostgreSQL's relation cache. The message goes out with the commit, reaches
//! standbys through the WAL, and comes back to the writer on a rollback. Each listener then advances a counter.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, Datum, Oid};

use super::schema::{APP, INDEXES, REVOCATION_SIGNAL, REVOKED_SUBJECT, REVOKED_TOKEN};
use crate::pg::epoch::Epoch;
use crate::pg::error::Result;

/// Apps, grants, tenants, keys, and the master key setting.
pub static KEYS: Epoch = Epoch::new();

#[derive(Clone, Copy)]
pub enum Signal {
    Keys,
    /// For the 0.1.0 library, which caches revocations. Only a 0.1.0 catalog has the relation that it listens to.
    Revocations,
}

impl Signal {
    /// For a transaction that has just written.
    pub fn send(self) -> Result<()> {
        static LAST_SENT: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
        let relation = match self {
            Self::Keys => APP.relation.oid()?,
            Self::Revocations => {
                REVOCATION_SIGNAL.forget();
                let Ok(signal) = REVOCATION_SIGNAL.oid() else { return Ok(()) };
                signal
            }
        };
        // SAFETY: called inside a transaction that has an id, for a relation that exists.
        unsafe {
            // Once per subtransaction: a flood of messages would reset every cache in the cluster.
            let transaction = pg_sys::GetCurrentFullTransactionId().value;
            if LAST_SENT[self as usize].load(Relaxed) != transaction {
                pg_sys::CacheInvalidateRelcacheByRelid(relation);
                LAST_SENT[self as usize].store(transaction, Relaxed);
            }
        }
        if let Self::Keys = self {
            KEYS.advance();
        }
        Ok(())
    }
}

/// Takes in what other connections have committed. PostgreSQL does not do so for every statement.
pub fn catch_up() {
    // SAFETY: may be called at any point of a transaction.
    unsafe { pg_sys::AcceptInvalidationMessages() };
}

pub fn listen() {
    // SAFETY: the library is never unloaded.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(invalidated), Datum::null()) };
}

/// Runs in the middle of anything, so it only touches counters. An invalid OID stands for every relation.
extern "C-unwind" fn invalidated(_: Datum, relation: Oid) {
    let everything = relation == Oid::INVALID || APP.relation.is(relation);
    // The table may have been truncated or dropped, or an index rebuilt under a new OID.
    for index in INDEXES
        .map(|index| Some(index).filter(|_| everything || index.table.relation.is(relation)))
        .into_iter()
        .flatten()
    {
        index.relation.forget();
        index.table.relation.forget();
        if index.table.signal.is_some() {
            KEYS.advance();
        }
    }
}

/// For the row trigger.
pub fn written(table: Oid) -> Result<()> {
    let is_revocation = table == REVOKED_TOKEN.relation.oid()? || table == REVOKED_SUBJECT.relation.oid()?;
    if is_revocation { Signal::Revocations } else { Signal::Keys }.send()
}

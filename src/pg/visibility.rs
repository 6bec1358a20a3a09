//! Detects whether a new snapshot could show anything that an earlier one did not.

use std::sync::atomic::{AtomicU64, Ordering::Acquire};

use pgrx::pg_sys;

use super::unguarded::GetCurrentCommandId;

/// The counters that determine what a new snapshot shows: while they stay the same, so do the visible rows. PostgreSQL
/// reuses snapshots by the same counters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Visibility {
    /// Counts the ends of transactions that wrote, in the whole cluster. On a standby, replay does the counting.
    completions: u64,
    /// Counts this connection's transactions, in each of which `command` starts again.
    transaction: pg_sys::LocalTransactionId,
    /// Counts this transaction's own writes.
    command: pg_sys::CommandId,
}

impl Visibility {
    /// Reads the counters. Call it before the scan whose result they are to validate.
    #[inline]
    pub fn now() -> Self {
        // The counter is read with no lock. It moves under the lock that a new snapshot waits for, and `Acquire` keeps
        // the scan that follows from being made first.
        // SAFETY: the counter lies, aligned, in shared memory that outlives the process, and so does `MyProc`. The
        // function reads a global.
        unsafe {
            #[cfg(any(feature = "pg15", feature = "pg16"))]
            let (shared, transaction) = (pg_sys::ShmemVariableCache, (*pg_sys::MyProc).lxid);
            #[cfg(not(any(feature = "pg15", feature = "pg16")))]
            let (shared, transaction) = (pg_sys::TransamVariables, (*pg_sys::MyProc).vxid.lxid);
            let completions = AtomicU64::from_ptr(&raw mut (*shared).xactCompletionCount).load(Acquire);
            Self { completions, transaction, command: GetCurrentCommandId(false) }
        }
    }
}

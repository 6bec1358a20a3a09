//! Makes a commit wait for its WAL to be flushed, even if `synchronous_commit` is off.

use std::cell::Cell;

use pgrx::pg_sys::{SyncCommitLevel, TransactionId};
use pgrx::{PgXactCallbackEvent, register_xact_callback};

use super::safe;

thread_local! {
    /// The last transaction that was made to flush, so that each registers one callback.
    static FLUSHING: Cell<TransactionId> = const { Cell::new(TransactionId::INVALID) };
}

/// Makes the current transaction's commit flush the local WAL before it returns, so that a crash cannot undo it. Call
/// it after writing. A `synchronous_commit` that waits for more, such as for a standby, is left as it is.
pub fn flush_at_commit() {
    let transaction = safe::GetTopTransactionIdIfAny();
    if FLUSHING.replace(transaction) == transaction || transaction == TransactionId::INVALID {
        return;
    }
    // The setting may change until the commit. The flush is forced only where it must be, because a standby that
    // replays such a commit syncs its control file.
    register_xact_callback(PgXactCallbackEvent::PreCommit, || {
        if safe::synchronous_commit() == SyncCommitLevel::SYNCHRONOUS_COMMIT_OFF as i32 {
            safe::ForceSyncCommit();
        }
    });
}

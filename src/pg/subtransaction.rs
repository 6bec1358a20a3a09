//! Work whose failure undoes that work alone.

use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::{self, panic::CaughtError};
use pgrx::{PgSqlErrorCode, PgTryBuilder};

use super::error::{Error, Result};
use super::raised::Abort;

/// Runs `work` in a subtransaction. A failure rolls that back, and is returned as its message in the inner `Err`. A
/// query cancellation is returned as the outer error.
pub fn attempt<T: 'static>(work: impl FnOnce() -> Result<T>) -> Result<Result<T, String>> {
    // SAFETY: the sequence that PL/pgSQL uses for an EXCEPTION block.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);
        let outcome = catching_errors(work);
        if matches!(outcome, Ok(Ok(_))) {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}

/// # Safety
/// Unless the work succeeds, the caller must roll back a subtransaction that began before it.
unsafe fn catching_errors<T>(work: impl FnOnce() -> Result<T>) -> Result<Result<T, String>> {
    let failure =
        |message: String, is_cancelled| if is_cancelled { Err(Error::cancelled(message)) } else { Ok(Err(message)) };
    let run = || match Abort::intercept(work) {
        Ok(Ok(result)) => Ok(Ok(result)),
        Ok(Err(error)) | Err(Abort::Replaced(error)) => Ok(Err(error.message())),
        // SAFETY: an unwind deletes no memory context.
        Err(Abort::Raised(error)) => unsafe { failure(error.message(), error.is_any_of(&["57014"])) },
    };
    // The errors that pgrx's own guard has caught, and panics.
    let caught = |caught| {
        let (CaughtError::PostgresError(error)
        | CaughtError::ErrorReport(error)
        | CaughtError::RustPanic { ereport: error, .. }) = caught;
        failure(error.message().into(), error.sql_error_code() == PgSqlErrorCode::ERRCODE_QUERY_CANCELED)
    };
    PgTryBuilder::new(AssertUnwindSafe(run)).catch_others(caught).execute()
}

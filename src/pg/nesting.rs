//! Keeps one change to the extension's tables from starting in the middle of another.
//!
//! A change plans from the rows that it has read and locked. But its locks do not block its own transaction, whose
//! triggers, defaults and constraints run between its writes.

use std::cell::Cell;

use super::error::{Error, Result};

thread_local! {
    static IS_WRITING: Cell<bool> = const { Cell::new(false) };
}

/// Clears the flag, also when an error unwinds.
struct WriteGuard;

impl Drop for WriteGuard {
    fn drop(&mut self) {
        IS_WRITING.set(false);
    }
}

/// Runs `change`, or fails if another function that writes the extension's tables is already running in this backend.
pub(super) fn forbid_nested_writes<T>(change: impl FnOnce() -> Result<T>) -> Result<T> {
    if IS_WRITING.replace(true) {
        return Err(Error::wrong_state("cannot call a pg_jwt_keys function that writes while another one is running")
            .hint("A claims_function cannot make this call. A trigger can, as a CONSTRAINT TRIGGER that is INITIALLY DEFERRED."));
    }
    let _guard = WriteGuard;
    change()
}

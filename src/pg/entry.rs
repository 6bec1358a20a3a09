//! The three ways in which a SQL function is entered. All have the contract of [`call::run`].

use pgrx::pg_sys::{Datum, FunctionCallInfo};

use super::arguments::Arguments;
pub use super::call::run as reads;
use super::call::{self, Outcome};
pub use super::memo::run_or_recall as accessor;
use super::nesting;

/// Runs a function that changes the extension's tables.
///
/// # Safety
/// As for [`call::run`].
pub unsafe fn writes(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { call::run(fcinfo, |arguments| nesting::forbid_nested_writes(|| body(arguments))) }
}

//! The kinds of entry point of a SQL function. Each has the safety contract of [`call::run`].

use pgrx::pg_sys::{Datum, FunctionCallInfo};

use super::arguments::Arguments;
pub use super::call::run as reads;
use super::call::{self, Outcome};
pub use super::memo::run_or_recall as accessor;
use super::{durability, nesting};

/// Runs the body of a SQL function that writes the extension's tables, and makes the commit flush those writes whatever
/// `synchronous_commit` says. Fails if another function that writes is running.
///
/// # Safety
/// `fcinfo` must be the present call, and the calling frames must hold nothing with a destructor.
pub unsafe fn writes(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the caller guarantees that `fcinfo` is the present call, and that its frames need no destructor.
    unsafe { writes_unflushed(fcinfo, |arguments| body(arguments).inspect(|_| durability::flush_at_commit())) }
}

/// Runs the body of a SQL function whose writes follow `synchronous_commit`, because losing them in a crash lets
/// nobody in. Fails if another function that writes is running.
///
/// # Safety
/// `fcinfo` must be the present call, and the calling frames must hold nothing with a destructor.
pub unsafe fn writes_unflushed(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the caller guarantees that `fcinfo` is the present call, and that its frames need no destructor.
    unsafe { call::run(fcinfo, |arguments| nesting::forbid_nested_writes(|| body(arguments))) }
}

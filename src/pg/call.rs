//! From PostgreSQL's calling convention to plain Rust functions.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, panic::pgrx_extern_c_guard};

use super::arguments::Arguments;
use super::report::Report;

/// What a function gives PostgreSQL: a value, NULL, or an error.
pub type Outcome = Result<Option<Datum>, Report>;

/// Runs a function body and hands PostgreSQL its result or its error.
///
/// # Safety
/// `fcinfo` must be the present call, and the calling frames must hold nothing with a destructor.
pub unsafe fn enter(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the arguments outlive the body.
    unsafe {
        let result = guarded(|| body(&mut Arguments::new(fcinfo)));
        (*fcinfo).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

/// For every way in from PostgreSQL: raises the body's error once all its Rust values are dropped.
///
/// # Safety
/// The calling frames must hold nothing with a destructor.
pub unsafe fn guarded<T: Copy>(body: impl FnOnce() -> Result<T, Report>) -> T {
    // SAFETY: what is left after the guard is `Copy`.
    unsafe {
        pgrx_extern_c_guard(|| body().map_err(Report::prepare)).unwrap_or_else(|report| {
            report.send(pg_sys::PGERROR);
            unreachable!("an error does not return")
        })
    }
}

//! From PostgreSQL's calling convention to plain Rust functions.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, panic::pgrx_extern_c_guard};

use super::arguments::Arguments;
use super::error::Result;
use super::raised::Abort;
use super::report::Report;

/// The result of a SQL function's body: a datum, `None` for NULL, or an error.
pub type Outcome = Result<Option<Datum>>;

/// Runs a function body and hands PostgreSQL its result or its error.
///
/// # Safety
/// `fcinfo` must be the present call, and the calling frames must hold nothing with a destructor.
pub unsafe fn run(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the arguments outlive the body.
    unsafe {
        let result = guarded(|| body(&mut Arguments::new(fcinfo)));
        (*fcinfo).isnull = result.is_none();
        result.unwrap_or(Datum::null())
    }
}

/// Runs the body of any call from PostgreSQL, and raises its error once all its Rust values are dropped.
///
/// # Safety
/// The calling frames must hold nothing with a destructor.
pub unsafe fn guarded<T: Copy>(body: impl FnOnce() -> Result<T>) -> T {
    let attempt = || match Abort::intercept(body) {
        Ok(Ok(result)) => Ok(Ok(result)),
        Ok(Err(error)) | Err(Abort::Replaced(error)) => Ok(Err(Report::from(error).prepare())),
        Err(Abort::Raised(error)) => Err(error),
    };
    // SAFETY: what is left after the guard is `Copy`, and an unwind deletes no memory context.
    unsafe {
        match pgrx_extern_c_guard(attempt) {
            Ok(Ok(result)) => result,
            Ok(Err(report)) => {
                report.send(pg_sys::PGERROR);
                unreachable!("an error does not return")
            }
            Err(raised) => raised.raise_again(),
        }
    }
}

//! From PostgreSQL's calling convention to plain Rust functions.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, panic::pgrx_extern_c_guard};

use super::arguments::Arguments;
use super::report::Report;

/// Exports a module's functions as `pg_jwt_keys_<name>`, for `sql/` to declare, and defines its `signatures()`.
///
/// Each lists its parameters in SQL order, by their SQL names. Those after `per_statement:` run through
/// [`super::memo`]. pgrx's `#[pg_extern]` would round large numbers, and assumes a UTF-8 database.
macro_rules! sql_functions {
    ($($name:ident $parameters:tt;)* $({ per_statement: $($accessor:ident $accessor_parameters:tt;)* })?) => {
        $($crate::pg::call::export!($name $parameters, $crate::pg::call::enter);)*
        $($($crate::pg::call::export!($accessor $accessor_parameters, $crate::pg::memo::enter);)*)?

        pub fn signatures() -> Vec<$crate::pg::signature::Signature> {
            vec![
                $($crate::pg::call::export!(@signature $name $parameters),)*
                $($($crate::pg::call::export!(@signature $accessor $accessor_parameters),)*)?
            ]
        }
    };
}
pub(crate) use sql_functions;

/// Exports one function with the version 1 calling convention.
macro_rules! export {
    (@signature $name:ident($($parameter:ident),*)) => {
        $crate::pg::signature::Function::signature($name, stringify!($name), &[$(stringify!($parameter)),*])
    };
    ($name:ident($($parameter:ident),*), $enter:path) => {
        #[allow(unsafe_code)]
        const _: () = {
            use pgrx::pg_sys::{Datum, FunctionCallInfo, Pg_finfo_record};

            #[unsafe(export_name = concat!("pg_finfo_pg_jwt_keys_", stringify!($name)))]
            extern "C" fn convention() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("pg_jwt_keys_", stringify!($name)))]
            unsafe extern "C-unwind" fn entry(fcinfo: FunctionCallInfo) -> Datum {
                // SAFETY: `sql/` declares the function with its signature, and this frame holds nothing.
                unsafe {
                    $enter(fcinfo, |_arguments| {
                        let result =
                            $name($($crate::pg::arguments::Parameter::take(_arguments, stringify!($parameter))?),*)?;
                        Ok($crate::pg::result::Returned::give(result, fcinfo)?)
                    })
                }
            }
        };
    };
}
pub(crate) use export;

/// Names the function to run once per process, when the library is loaded.
macro_rules! on_load {
    ($name:ident) => {
        #[allow(unsafe_code)]
        #[pgrx::pg_guard]
        pub extern "C-unwind" fn _PG_init() {
            $name();
        }
    };
}
pub(crate) use on_load;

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

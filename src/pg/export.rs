//! The symbols that PostgreSQL looks for in the library.

/// Exports a module's functions as `pg_jwt_keys_<name>`, for `sql/` to declare, and defines its `signatures()`.
///
/// Each line starts with the kind of entry point, from [`super::entry`], and lists the function's parameters in SQL
/// order, by their SQL names. pgrx's `#[pg_extern]` would round large numbers, and assumes a UTF-8 database.
macro_rules! sql_functions {
    ($($entry:ident $name:ident $parameters:tt;)*) => {
        $($crate::pg::export::export!($entry $name $parameters);)*

        /// Returns the signature of each SQL function that this module exports.
        pub fn signatures() -> Vec<$crate::pg::signature::Signature> {
            vec![$($crate::pg::export::export!(@signature $name $parameters)),*]
        }
    };
}
pub(crate) use sql_functions;

/// Exports one function with the version 1 calling convention.
macro_rules! export {
    (@signature $name:ident($($parameter:ident),*)) => {
        $crate::pg::signature::Function::signature($name, stringify!($name), &[$(stringify!($parameter)),*])
    };
    ($entry:ident $name:ident($($parameter:ident),*)) => {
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
                    $crate::pg::entry::$entry(fcinfo, |_arguments| {
                        let result =
                            $name($($crate::pg::arguments::Parameter::take(_arguments, stringify!($parameter))?),*)?;
                        $crate::pg::result::Returned::into_datum(result, fcinfo)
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

//! From PostgreSQL's calling convention to plain Rust functions.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum, panic::pgrx_extern_c_guard};

use super::datum::{Fields, ToSql, datums, values_and_nulls};
use super::report::Report;
use crate::pg::error::Result;

/// Exports functions as `pg_jwt_keys_<name>`, for `sql/` to declare.
///
/// Each lists its arguments in SQL order, and their Rust types must stand for the declared SQL types. A NULL is an
/// error unless the Rust type is an `Option`. After a semicolon comes a function that reads all the remaining
/// arguments into one value. A function marked `per_statement` is run through [`super::memo`].
macro_rules! sql_functions {
    (per_statement: $($name:ident($($argument:ident),*);)*) => {
        $($crate::pg::call::sql_functions!(@export $name, $crate::pg::memo::enter, $($argument),*);)*
    };
    ($($name:ident($($argument:ident),* $(; $rest:ident)?);)*) => {
        $($crate::pg::call::sql_functions!(
            @export $name, $crate::pg::call::enter, $($argument),* $(; $rest)?
        );)*
    };
    (@export $name:ident, $enter:path, $($argument:ident),* $(; $rest:ident)?) => {
        $crate::pg::call::export!($name, |fcinfo| $enter(fcinfo, |_arguments| {
            let result = $name($(_arguments.take(stringify!($argument))?,)* $($rest(_arguments)?)?)?;
            Ok($crate::pg::call::Returned::give(result, fcinfo)?)
        }));
    };
}
pub(crate) use sql_functions;

/// Exports one function with the version 1 calling convention.
macro_rules! export {
    ($name:ident, |$fcinfo:ident| $body:expr) => {
        #[allow(unsafe_code)]
        const _: () = {
            use pgrx::pg_sys::{Datum, FunctionCallInfo, Pg_finfo_record};

            #[unsafe(export_name = concat!("pg_finfo_pg_jwt_keys_", stringify!($name)))]
            extern "C" fn convention() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("pg_jwt_keys_", stringify!($name)))]
            unsafe extern "C-unwind" fn entry($fcinfo: FunctionCallInfo) -> Datum {
                // SAFETY: PostgreSQL calls this with the arguments that `sql/` declares, and this frame holds nothing.
                unsafe { $body }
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

pub type Arguments<'a> = Fields<'a, std::iter::Map<std::slice::Iter<'a, NullableDatum>, ToOption>>;
type ToOption = fn(&NullableDatum) -> Option<Datum>;

/// Runs a function body and hands PostgreSQL its result or its error.
///
/// # Safety
/// `fcinfo` must be the present call, and the calling frames must hold nothing with a destructor.
pub unsafe fn enter(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the call has `nargs` arguments, which outlive the body.
    unsafe {
        let result = guarded(|| {
            let arguments = (*fcinfo).args.as_slice((*fcinfo).nargs as usize).iter();
            body(&mut Fields::new(arguments.map((|argument| (!argument.isnull).then_some(argument.value)) as ToOption)))
        });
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

pub trait Returned {
    /// # Safety
    /// `fcinfo` must be the present call, declared with the result type that `Self` stands for.
    unsafe fn give(self, fcinfo: FunctionCallInfo) -> Result<Option<Datum>>;
}

impl<T: ToSql> Returned for T {
    unsafe fn give(self, _: FunctionCallInfo) -> Result<Option<Datum>> {
        self.to_datum()
    }
}

/// The result of a function with OUT arguments. A `Vec` of them is the result of one that returns a table.
pub struct Record(Vec<Option<Datum>>);

impl Record {
    pub fn of(values: &[&dyn ToSql]) -> Result<Self> {
        datums(values).map(Self)
    }
}

impl Returned for Record {
    unsafe fn give(self, fcinfo: FunctionCallInfo) -> Result<Option<Datum>> {
        let (mut values, mut nulls) = values_and_nulls(&self.0);
        // SAFETY: `fn_extra` is ours, and keeps the descriptor for as long as the call site lives.
        unsafe {
            let site = (*fcinfo).flinfo;
            if (*site).fn_extra.is_null() {
                let mut descriptor = std::ptr::null_mut();
                let caller = pg_sys::MemoryContextSwitchTo((*site).fn_mcxt);
                pg_sys::get_call_result_type(fcinfo, std::ptr::null_mut(), &mut descriptor);
                (*site).fn_extra = pg_sys::BlessTupleDesc(descriptor).cast();
                pg_sys::MemoryContextSwitchTo(caller);
            }
            let tuple = pg_sys::heap_form_tuple((*site).fn_extra.cast(), values.as_mut_ptr(), nulls.as_mut_ptr());
            Ok(Some(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)))
        }
    }
}

impl Returned for Vec<Record> {
    unsafe fn give(self, fcinfo: FunctionCallInfo) -> Result<Option<Datum>> {
        // SAFETY: `InitMaterializedSRF` checks the call and sets up the store and its descriptor.
        unsafe {
            pg_sys::InitMaterializedSRF(fcinfo, 0);
            let result = (*fcinfo).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for Record(row) in self {
                let (mut values, mut nulls) = values_and_nulls(&row);
                pg_sys::tuplestore_putvalues(
                    (*result).setResult,
                    (*result).setDesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
            }
        }
        Ok(Some(Datum::null()))
    }
}

//! What a function can return: a value, a record, or a table of records.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::datum::{ToSql, values_and_nulls};
use super::error::Result;

/// A Rust type that a SQL function can return.
pub trait Returned {
    /// The type of the value, or of each column.
    const TYPES: &[Oid];
    const IS_TABLE: bool = false;

    /// Converts the value to the call's result, where `None` is NULL. A table is materialized in the call's tuplestore.
    ///
    /// # Safety
    /// `fcinfo` must be the present call, declared with the result that `Self` stands for.
    unsafe fn into_datum(self, fcinfo: FunctionCallInfo) -> Result<Option<Datum>>;
}

impl<T: ToSql> Returned for T {
    const TYPES: &[Oid] = &[T::OID];

    unsafe fn into_datum(self, _: FunctionCallInfo) -> Result<Option<Datum>> {
        self.to_datum()
    }
}

/// A tuple: the result of a function with OUT arguments. A `Vec` of them is the result of one that returns a table.
///
/// # Safety
/// There must be one datum of each of the `TYPES`.
pub unsafe trait Record: Returned {
    /// Converts each column to a datum. `None` is NULL.
    fn datums(&self) -> Result<Vec<Option<Datum>>>;
}

macro_rules! records {
    ($(($($column:ident $index:tt),*))*) => {$(
        // SAFETY: the datums and the types come from the same columns.
        unsafe impl<$($column: ToSql),*> Record for ($($column,)*) {
            fn datums(&self) -> Result<Vec<Option<Datum>>> {
                Ok(vec![$(self.$index.to_datum()?),*])
            }
        }

        impl<$($column: ToSql),*> Returned for ($($column,)*) {
            const TYPES: &[Oid] = &[$($column::OID),*];

            unsafe fn into_datum(self, fcinfo: FunctionCallInfo) -> Result<Option<Datum>> {
                // SAFETY: the caller guarantees that `fcinfo` is the present call, declared with these columns.
                Ok(Some(unsafe { composite(&self.datums()?, fcinfo) }))
            }
        }
    )*};
}
records! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
}

/// # Safety
/// `fcinfo` must be the present call, and the datums those of its result's columns.
unsafe fn composite(datums: &[Option<Datum>], fcinfo: FunctionCallInfo) -> Datum {
    let (mut values, mut nulls) = values_and_nulls(datums);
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
        pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)
    }
}

impl<R: Record> Returned for Vec<R> {
    const TYPES: &[Oid] = R::TYPES;
    const IS_TABLE: bool = true;

    unsafe fn into_datum(self, fcinfo: FunctionCallInfo) -> Result<Option<Datum>> {
        // SAFETY: `InitMaterializedSRF` checks the call and sets up the store and its descriptor.
        unsafe {
            pg_sys::InitMaterializedSRF(fcinfo, 0);
            let result = (*fcinfo).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            for row in self {
                let (mut values, mut nulls) = values_and_nulls(&row.datums()?);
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

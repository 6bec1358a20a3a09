//! Remembers a claim accessor's result at its call site, so that a policy verifies once per statement, not per row.
//!
//! A call site can outlive its statement (in PL/pgSQL) and a statement can change the token, so every call checks
//! that the statement and everything the result came from are still the same.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, ffi::pg_guard_ffi_boundary};

use super::arguments::Arguments;
use super::call::{self, Outcome};
use super::epoch;

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
    // These two without pgrx's guard, which would cost more than the rest of a call.
    fn AcceptInvalidationMessages();
    fn GetCurrentStatementStartTimestamp() -> pg_sys::TimestampTz;
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Moment {
    epoch: u64,
    statement: pg_sys::TimestampTz,
}

struct Memo {
    moment: Moment,
    result: Option<Datum>,
    /// The result is a pointer into the call site's memory.
    owned: bool,
}

/// Like [`call::enter`].
///
/// # Safety
/// As there. The body's result must depend only on its arguments, the statement's time and [`epoch::ANYTHING`].
#[inline(always)]
pub unsafe fn enter(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: an error here jumps over frames that hold nothing. `fn_extra` is null or a `Memo` from `remember`.
    unsafe {
        AcceptInvalidationMessages();
        let moment = Moment { epoch: epoch::ANYTHING.get(), statement: GetCurrentStatementStartTimestamp() };
        match (*(*fcinfo).flinfo).fn_extra.cast::<Memo>().as_ref() {
            Some(memo) if memo.moment == moment => {
                (*fcinfo).isnull = memo.result.is_none();
                memo.result.unwrap_or(Datum::null())
            }
            _ => compute(fcinfo, moment, body),
        }
    }
}

#[cold]
#[inline(never)]
unsafe fn compute(fcinfo: FunctionCallInfo, moment: Moment, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the contract of `enter`.
    unsafe {
        call::enter(fcinfo, |arguments| {
            let result = body(arguments)?;
            remember((*fcinfo).flinfo, moment, result);
            Ok(result)
        })
    }
}

/// Does nothing unless every argument at this site is a constant.
unsafe fn remember(site: *mut pg_sys::FmgrInfo, moment: Moment, result: Option<Datum>) {
    // SAFETY: node types are checked before their fields are read, and the copy lives as long as the site.
    unsafe {
        let call = (*site).fn_expr.cast::<pg_sys::FuncExpr>();
        if call.is_null() || (*(*site).fn_expr).type_ != NodeTag::T_FuncExpr {
            return;
        }
        let arguments = std::slice::from_raw_parts((*(*call).args).elements, (*(*call).args).length as usize);
        if arguments.iter().any(|cell| (*cell.ptr_value.cast::<pg_sys::Node>()).type_ != NodeTag::T_Const) {
            return;
        }
        let (mut length, mut by_value) = (0, false);
        pg_sys::get_typlenbyval((*call).funcresulttype, &mut length, &mut by_value);
        let caller = pg_sys::MemoryContextSwitchTo((*site).fn_mcxt);
        let result = result.map(|datum| pg_guard_ffi_boundary(|| datumCopy(datum, by_value, length.into())));
        let memo = Memo { moment, result, owned: !by_value };
        match (*site).fn_extra.cast::<Memo>().as_mut() {
            Some(old) => {
                if let Memo { result: Some(datum), owned: true, .. } = std::mem::replace(old, memo) {
                    pg_sys::pfree(datum.cast_mut_ptr());
                }
            }
            None => {
                (*site).fn_extra = pg_sys::palloc(size_of::<Memo>());
                (*site).fn_extra.cast::<Memo>().write(memo);
            }
        }
        pg_sys::MemoryContextSwitchTo(caller);
    }
}

//! Remembers a claim accessor's result at its call site, so that a policy verifies once per statement, not per row.
//!
//! A statement can change the token, so every call checks that the statement and the epoch are still the same. Inside a
//! function a call site can outlive its statement, and PL/pgSQL statements share the time of the client's. So there the
//! result is also worked out again after each commit, which may have changed the rows that it came from.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, ffi::pg_guard_ffi_boundary};

use super::arguments::Arguments;
use super::call::{self, Outcome};
use super::epoch;
use super::visibility::Visibility;

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
    // These two without pgrx's guard, which would cost more than the rest of a call.
    fn AcceptInvalidationMessages();
    fn GetCurrentStatementStartTimestamp() -> pg_sys::TimestampTz;
    fn ParamsErrorCallback(argument: *mut std::ffi::c_void);
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Moment {
    epoch: u64,
    statement: pg_sys::TimestampTz,
}

struct Memo {
    moment: Moment,
    /// Only for a call site inside a function.
    rows: Option<Visibility>,
    result: Option<Datum>,
    /// The result is a pointer into the call site's memory.
    owned: bool,
}

/// Like [`call::enter`].
///
/// # Safety
/// As there. The body's result must depend only on its arguments, the statement's time, [`epoch::ANYTHING`] and
/// the newest rows of tables.
#[inline(always)]
pub unsafe fn enter(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: an error here jumps over frames that hold nothing. `fn_extra` is null or a `Memo` from `remember`.
    unsafe {
        AcceptInvalidationMessages();
        let moment = Moment { epoch: epoch::ANYTHING.get(), statement: GetCurrentStatementStartTimestamp() };
        match (*(*fcinfo).flinfo).fn_extra.cast::<Memo>().as_ref() {
            Some(memo) if memo.moment == moment && memo.rows.is_none_or(|rows| rows == Visibility::now()) => {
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
            let rows = is_inside_function().then(Visibility::now);
            let result = body(arguments)?;
            remember((*fcinfo).flinfo, moment, rows, result);
            Ok(result)
        })
    }
}

/// Every procedural language adds a line to the context of errors. A client's own statement has at most the line for
/// its parameters. Whatever else adds one only costs look-ups.
fn is_inside_function() -> bool {
    let for_parameters = ParamsErrorCallback as unsafe extern "C-unwind" fn(_);
    // SAFETY: the entries of the stack belong to frames that are still running.
    unsafe { pg_sys::error_context_stack.as_ref() }.is_some_and(|top| {
        !top.previous.is_null() || !top.callback.is_some_and(|callback| std::ptr::fn_addr_eq(callback, for_parameters))
    })
}

/// Does nothing unless every argument at this site is a constant.
unsafe fn remember(site: *mut pg_sys::FmgrInfo, moment: Moment, rows: Option<Visibility>, result: Option<Datum>) {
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
        let memo = Memo { moment, rows, result, owned: !by_value };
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

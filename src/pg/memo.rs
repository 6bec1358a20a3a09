//! Caches a claim accessor's result at its call site, so that a policy does not verify the token for each row.
//!
//! One rule holds for every call site: the result is recomputed as soon as the [`MemoKey`] differs.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, ffi::pg_guard_ffi_boundary};

use super::arguments::Arguments;
use super::call::{self, Outcome};
use super::epoch;
use super::unguarded::{AcceptInvalidationMessages, GetCurrentStatementStartTimestamp, datumCopy, datumIsEqual};
use super::visibility::Visibility;

/// All that an accessor's result depends on, besides its arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
struct MemoKey {
    /// This changes with the token, the keys and the settings.
    epoch: u64,
    /// The start of the statement, at which the token must not have expired.
    statement: pg_sys::TimestampTz,
    /// This changes when a revocation may have become visible.
    rows: Visibility,
    /// The settings by which `claim_as` reads a date or time: `TimeZone`, `DateStyle` and `IntervalStyle`.
    time_settings: (*const pg_sys::pg_tz, i32, i32),
}

/// The cached result of a call site. It is stored in `fn_extra`, in the site's own memory context.
///
/// A caller may hold a result while other code reaches the same site, so a pointer that was handed out is never freed.
/// Only the first is handed out, like a constant of the query. Of any other result the caller gets a copy.
struct Memo {
    key: MemoKey,
    result: Remembered,
    first_pointer: Option<Datum>,
    /// The length of the result's type, as `pg_type` gives it.
    length: i32,
}

#[derive(Clone, Copy)]
enum Remembered {
    Null,
    /// A value that is no pointer, or the first pointer.
    Lasting(Datum),
    /// A pointer that is freed when the next result replaces it.
    Replaceable(Datum),
}

/// Runs the body of a claim accessor, or returns the result cached at the call site if the [`MemoKey`] is unchanged. A
/// result is cached only where every argument is a constant.
///
/// # Safety
/// `fcinfo` must be the present call, and the calling frames must hold nothing with a destructor. The body's result
/// must depend only on its arguments and the [`MemoKey`].
#[inline(always)]
pub unsafe fn run_or_recall(fcinfo: FunctionCallInfo, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: an error here jumps over frames that hold nothing. `fn_extra` is null or a `Memo` from `remember`.
    unsafe {
        AcceptInvalidationMessages();
        let statement = GetCurrentStatementStartTimestamp();
        let time_settings = (pg_sys::session_timezone.cast_const(), pg_sys::DateOrder, pg_sys::IntervalStyle);
        let key = MemoKey { epoch: epoch::ANYTHING.get(), statement, rows: Visibility::now(), time_settings };
        let memo = (*(*fcinfo).flinfo).fn_extra.cast::<Memo>().as_ref();
        let Some(memo) = memo.filter(|memo| memo.key == key) else {
            return compute(fcinfo, key, body);
        };
        (*fcinfo).isnull = matches!(memo.result, Remembered::Null);
        match memo.result {
            Remembered::Null => Datum::null(),
            Remembered::Lasting(datum) => datum,
            Remembered::Replaceable(datum) => datumCopy(datum, false, memo.length),
        }
    }
}

/// # Safety
/// The caller must meet the contract of [`run_or_recall`].
#[cold]
#[inline(never)]
unsafe fn compute(fcinfo: FunctionCallInfo, key: MemoKey, body: impl FnOnce(&mut Arguments) -> Outcome) -> Datum {
    // SAFETY: the caller guarantees that `fcinfo` is the present call, and that its frames need no destructor. The
    // result has the call's result type, and only `remember` sets `fn_extra`.
    unsafe {
        call::run(fcinfo, |arguments| {
            let result = body(arguments)?;
            let site = (*fcinfo).flinfo;
            if let Some(result_type) = result_type_if_constant(site) {
                remember(site, result_type, key, result);
            }
            Ok(result)
        })
    }
}

/// `None` unless every argument at this site is a constant.
///
/// # Safety
/// The site must be that of a running function that has arguments.
unsafe fn result_type_if_constant(site: *mut pg_sys::FmgrInfo) -> Option<pg_sys::Oid> {
    // SAFETY: the type of each node is checked before its fields are read.
    unsafe {
        (*site).fn_expr.as_ref().filter(|node| node.type_ == NodeTag::T_FuncExpr)?;
        let call = &*(*site).fn_expr.cast::<pg_sys::FuncExpr>();
        let arguments = std::slice::from_raw_parts((*call.args).elements, (*call.args).length as usize);
        let is_constant = |cell: &pg_sys::ListCell| {
            let mut node = cell.ptr_value.cast::<pg_sys::Expr>();
            // PostgreSQL never folds a cast to a domain that has a constraint.
            while (*node).type_ == NodeTag::T_CoerceToDomain {
                node = (*node.cast::<pg_sys::CoerceToDomain>()).arg;
            }
            (*node).type_ == NodeTag::T_Const
        };
        arguments.iter().all(is_constant).then_some(call.funcresulttype)
    }
}

/// # Safety
/// The result must have this type, and the site's `fn_extra` must be null or a `Memo`.
unsafe fn remember(site: *mut pg_sys::FmgrInfo, result_type: pg_sys::Oid, key: MemoKey, result: Option<Datum>) {
    let (mut length, mut by_value) = (0, false);
    // SAFETY: the caller guarantees the result's type, and that `fn_extra` is null or a `Memo`. Nothing here runs a
    // user's code, so nothing else reaches the memo meanwhile.
    unsafe {
        pg_sys::get_typlenbyval(result_type, &mut length, &mut by_value);
        let (length, memory) = (i32::from(length), (*site).fn_mcxt);
        let copy_for_site = |datum| {
            let caller = pg_sys::MemoryContextSwitchTo(memory);
            let copy = pg_guard_ffi_boundary(|| datumCopy(datum, false, length));
            pg_sys::MemoryContextSwitchTo(caller);
            copy
        };
        if (*site).fn_extra.is_null() {
            let pointer = pg_sys::MemoryContextAlloc(memory, size_of::<Memo>());
            // No moment has epoch 0.
            let never = MemoKey { epoch: 0, ..key };
            pointer.cast::<Memo>().write(Memo { key: never, result: Remembered::Null, first_pointer: None, length });
            (*site).fn_extra = pointer;
        }
        let memo = &mut *(*site).fn_extra.cast::<Memo>();
        let new = match (result, memo.first_pointer) {
            (None, _) => Remembered::Null,
            (Some(datum), _) if by_value => Remembered::Lasting(datum),
            (Some(datum), None) => Remembered::Lasting(*memo.first_pointer.insert(copy_for_site(datum))),
            (Some(datum), Some(first)) if pg_guard_ffi_boundary(|| datumIsEqual(datum, first, false, length)) => {
                Remembered::Lasting(first)
            }
            (Some(datum), Some(_)) => Remembered::Replaceable(copy_for_site(datum)),
        };
        memo.key = key;
        if let Remembered::Replaceable(old) = std::mem::replace(&mut memo.result, new) {
            pg_sys::pfree(old.cast_mut_ptr());
        }
    }
}

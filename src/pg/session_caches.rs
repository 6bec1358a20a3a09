//! Discards the plans and compiled functions that were cached under the session's GUCs, before a restricted call.
//!
//! PostgreSQL checks a cached plan again for the search path and row security, but its constants stay as they were
//! first read: a time with no zone, or a string with a backslash.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_catalog::pg_proc::PgProc;
use pgrx::pg_sys::{self, FunctionCallInfo, Oid, ffi::pg_guard_ffi_boundary};

use super::safe;

thread_local! {
    /// Nothing is known of what ran before the first restricted call.
    static HAS_SESSIONS_PLANS: Cell<bool> = const { Cell::new(true) };
    /// The OIDs of the functions whose strings were read with `standard_conforming_strings` on.
    static RECOMPILED: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
}

/// Records that a function's statement was analysed under GUC values that a restricted call does not use.
pub(super) fn note_analysis(has_standard_strings: bool) {
    HAS_SESSIONS_PLANS.set(true);
    if !has_standard_strings {
        RECOMPILED.take();
    }
}

/// Resets the plan cache, as `DISCARD PLANS` does, if any plan may have been made under the session's own GUC values.
pub(super) fn discard_plans() {
    if HAS_SESSIONS_PLANS.replace(false) {
        safe::ResetPlanCache();
    }
}

/// Whether the function is in PL/pgSQL, and its string literals may have been parsed with `standard_conforming_strings`
/// off.
pub(super) fn needs_recompiling(function: Oid) -> bool {
    if RECOMPILED.with_borrow(|functions| functions.contains(&function.to_u32())) {
        return false;
    }
    let language = PgProc::new(function).map(|function| function.prolang());
    language == Some(safe::get_language_oid(c"plpgsql", true))
}

/// Makes PL/pgSQL recompile the function, as after `CREATE OR REPLACE`. A new plan would reuse the old string literals.
///
/// # Safety
/// The site must be that of a PL/pgSQL function with one `jsonb` argument, which is about to start.
pub(super) unsafe fn recompile(site: *mut pg_sys::FmgrInfo) {
    type Compile = unsafe extern "C-unwind" fn(FunctionCallInfo, bool) -> *mut pg_sys::PLpgSQL_function;
    let mut call = pg_sys::FunctionCallInfoBaseData { flinfo: site, ..Default::default() };
    // SAFETY: PL/pgSQL exports this function, which reads no argument's value, and gives an entry of its cache.
    unsafe {
        let address =
            pg_sys::load_external_function(c"$libdir/plpgsql".as_ptr(), c"plpgsql_compile".as_ptr(), true, null_mut());
        let compile = std::mem::transmute::<*mut c_void, Compile>(address);
        let compiled = &mut *pg_guard_ffi_boundary(|| compile(&mut call, false));
        #[cfg(feature = "pg18")]
        let compiled = &mut compiled.cfunc;
        // This is compared with the function's row in `pg_proc` at each call.
        compiled.fn_xmin = pg_sys::TransactionId::INVALID;
        RECOMPILED.with_borrow_mut(|functions| functions.insert((*site).fn_oid.to_u32()));
    }
}

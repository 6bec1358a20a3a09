//! Running one user's code for another, who must have no say in what it does.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, FmgrHookEventType, Oid};

use super::session_settings::{self, set_local};

/// The settings that are the same on every server: the search path, and those that change what SQL means or how it
/// prints a value.
const PINNED: [(&CStr, &CStr); 12] = [
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"TimeZone", c"UTC"),
    (c"timezone_abbreviations", c"Default"),
    (c"DateStyle", c"ISO, MDY"),
    (c"IntervalStyle", c"postgres"),
    (c"extra_float_digits", c"1"),
    (c"bytea_output", c"hex"),
    (c"array_nulls", c"on"),
    (c"transform_null_equals", c"off"),
    (c"standard_conforming_strings", c"on"),
    (c"row_security", c"on"),
    // A worker would not have the hook below.
    (c"max_parallel_workers", c"0"),
];

thread_local! {
    static IS_RUNNING: Cell<bool> = const { Cell::new(false) };
    /// The OIDs of the functions whose cached plans can only have been made inside a run.
    static PLANNED_INSIDE: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
}

static EARLIER_HOOK: OnceLock<pg_sys::fmgr_hook_type> = OnceLock::new();

/// What was there before a run, which is put back also when an error unwinds.
struct RunGuard {
    was_running: bool,
    statement: *const c_char,
}

impl RunGuard {
    /// Hides the caller's statement, which may have a token in it, from `current_query()` and from the server log.
    fn begin() -> Self {
        // SAFETY: PostgreSQL allows this global to be null.
        let statement = unsafe { std::ptr::replace(&raw mut pg_sys::debug_query_string, std::ptr::null()) };
        Self { was_running: IS_RUNNING.replace(true), statement }
    }
}

impl Drop for RunGuard {
    fn drop(&mut self) {
        IS_RUNNING.set(self.was_running);
        // SAFETY: the statement is still running.
        unsafe { pg_sys::debug_query_string = self.statement };
    }
}

/// Runs `work` with the rights of `role`, as a security-restricted operation, with none of the session's settings, and
/// with those in `pinned`. Whatever it sets is undone.
///
/// If it loads a library one of whose settings the session had set, it has run with that value. So it is run again.
pub(super) fn run<T>(role: Oid, pinned: &[(&CStr, &CStr)], work: impl Fn() -> T) -> T {
    // SAFETY: the hook is static, and the library is never unloaded.
    EARLIER_HOOK.get_or_init(|| unsafe { std::ptr::replace(&raw mut pg_sys::fmgr_hook, Some(on_function_event)) });
    let _running = RunGuard::begin();
    let pinned = || PINNED.iter().chain(pinned);
    super::role::run_as(role, || {
        loop {
            // SAFETY: this starts a level of settings, which is ended below, or after an error by the abort.
            let level = unsafe { pg_sys::NewGUCNestLevel() };
            let placeholders = session_settings::undo(|name| pinned().any(|&(other, _)| other == name));
            for (name, value) in pinned().filter(|(name, value)| with_value(name, |current| current != *value)) {
                set_local(name, Some(value));
            }
            let result = work();
            // SAFETY: the level is the one from above.
            unsafe { pg_sys::AtEOXact_GUC(false, level) };
            if !placeholders.is_any_defined() {
                return result;
            }
        }
    })
}

/// PostgreSQL calls this around each function that is `SECURITY DEFINER` or has a `SET` clause, with those applied.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn on_function_event(
    event: FmgrHookEventType::Type,
    site: *mut pg_sys::FmgrInfo,
    kept: *mut Datum,
) {
    // SAFETY: the earlier hook gets what PostgreSQL would have given it, and the site is the running function's.
    let function = unsafe {
        if let Some(Some(earlier)) = EARLIER_HOOK.get() {
            pg_sys::ffi::pg_guard_ffi_boundary(|| earlier(event, site, kept));
        }
        (*site).fn_oid.to_u32()
    };
    if !IS_RUNNING.get() {
        PLANNED_INSIDE.with_borrow_mut(|functions| functions.remove(&function));
    } else if event == FmgrHookEventType::FHET_START {
        discard_callers_plans(function);
        search_temporary_schema_last();
    }
}

/// A cached plan keeps what the settings made of its constants, such as a time with no zone.
fn discard_callers_plans(function: u32) {
    if PLANNED_INSIDE.with_borrow_mut(|functions| functions.insert(function)) {
        // SAFETY: `DISCARD PLANS`, which only marks plans as invalid.
        unsafe { pg_sys::ResetPlanCache() };
    }
}

/// A search path that does not name `pg_temp` has it first, where the caller's temporary tables and types would hide the
/// real ones.
fn search_temporary_schema_last() {
    let path = with_value(c"search_path", |path| path.to_bytes().to_vec());
    if !path.ends_with(b", pg_temp") {
        let before: &[u8] = if path.trim_ascii().is_empty() { b"pg_catalog" } else { &path };
        let path = CString::new([before, b", pg_temp"].concat()).expect("a setting has no NUL");
        set_local(c"search_path", Some(&path));
    }
}

fn with_value<T>(name: &CStr, read: impl FnOnce(&CStr) -> T) -> T {
    // SAFETY: gives a terminated text, or fails. No caller's `read` changes a setting.
    read(unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) })
}

//! Runs one role's function on behalf of another role, which must not be able to influence it.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, FmgrHookEventType, Oid};

use super::session_settings::{self, set_local};
use super::{safe, session_caches};

/// The GUCs that change how a statement's constants are parsed, pinned to the same values on every server.
const PINNED_FOR_PARSING: [(&CStr, &CStr); 7] = [
    (c"TimeZone", c"UTC"),
    (c"timezone_abbreviations", c"Default"),
    (c"DateStyle", c"ISO, MDY"),
    (c"IntervalStyle", c"postgres"),
    (c"array_nulls", c"on"),
    (c"transform_null_equals", c"off"),
    (c"standard_conforming_strings", c"on"),
];
/// The other GUCs that are pinned to the same values on every server.
const PINNED: [(&CStr, &CStr); 5] = [
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"extra_float_digits", c"1"),
    (c"bytea_output", c"hex"),
    (c"row_security", c"on"),
    // A worker would not have the hooks below.
    (c"max_parallel_workers", c"0"),
];

thread_local! {
    /// The function that [`run`] is calling.
    static RUNNING: Cell<Option<Oid>> = const { Cell::new(None) };
}

static EARLIER_HOOKS: OnceLock<(pg_sys::fmgr_hook_type, pg_sys::post_parse_analyze_hook_type)> = OnceLock::new();

/// The state from before a run. It is restored on drop, also when an error unwinds.
struct RunGuard {
    was_running: Option<Oid>,
    statement: *const c_char,
}

impl RunGuard {
    /// Hides the caller's statement, which may have a token in it, from `current_query()` and from the server log.
    fn begin(function: Oid) -> Self {
        // SAFETY: PostgreSQL allows this global to be null.
        let statement = unsafe { std::ptr::replace(&raw mut pg_sys::debug_query_string, std::ptr::null()) };
        Self { was_running: RUNNING.replace(Some(function)), statement }
    }
}

impl Drop for RunGuard {
    fn drop(&mut self) {
        RUNNING.set(self.was_running);
        // SAFETY: the statement is still running.
        unsafe { pg_sys::debug_query_string = self.statement };
    }
}

/// Runs `work`, which calls `function`, as `role` in a security-restricted operation. The GUCs that the session has set
/// are reset, and those in `pinned` are applied. Any GUC that `work` sets is restored afterwards.
///
/// If `work` loads a library that defines a GUC which the session had set as a placeholder, it has run with the
/// session's value. So it is run again.
pub(super) fn run<T>(function: Oid, role: Oid, pinned: &[(&CStr, &CStr)], work: impl Fn() -> T) -> T {
    // SAFETY: the hooks are static, and the library is never unloaded.
    EARLIER_HOOKS.get_or_init(|| unsafe {
        let for_functions = std::ptr::replace(&raw mut pg_sys::fmgr_hook, Some(on_function_event));
        (for_functions, std::ptr::replace(&raw mut pg_sys::post_parse_analyze_hook, Some(on_analysis)))
    });
    let _running = RunGuard::begin(function);
    let pinned = || PINNED_FOR_PARSING.iter().chain(&PINNED).chain(pinned);
    super::role::run_as(role, || {
        loop {
            // After an error, the abort ends this level.
            let level = safe::NewGUCNestLevel();
            let placeholders = session_settings::undo(|name| pinned().any(|&(other, _)| other == name));
            for (name, value) in pinned().filter(|(name, value)| !has_value(name, value)) {
                set_local(name, Some(value));
            }
            session_caches::discard_plans();
            let result = work();
            // SAFETY: the level is the one that was begun above.
            unsafe { pg_sys::AtEOXact_GUC(false, level) };
            if !placeholders.is_any_defined() {
                return result;
            }
            session_caches::note_analysis(true);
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
    // SAFETY: the earlier hook gets what PostgreSQL would have given it. The site is that of the function at hand, and
    // the one that `run` calls takes one `jsonb`.
    unsafe {
        if let Some((Some(earlier), _)) = EARLIER_HOOKS.get() {
            pg_sys::ffi::pg_guard_ffi_boundary(|| earlier(event, site, kept));
        }
        if let (FmgrHookEventType::FHET_START, Some(function)) = (event, RUNNING.get()) {
            search_temporary_schema_last();
            if (*site).fn_oid == function && session_caches::needs_recompiling(function) {
                session_caches::recompile(site);
            }
        }
    }
}

/// PostgreSQL calls this for each statement that it has analysed, and so before it caches a plan.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn on_analysis(
    parser: *mut pg_sys::ParseState,
    query: *mut pg_sys::Query,
    jumble: *mut pg_sys::JumbleState,
) {
    // SAFETY: the earlier hook gets what PostgreSQL would have given it. Only a function's body has such a parser.
    let is_in_function = unsafe {
        if let Some((_, Some(earlier))) = EARLIER_HOOKS.get() {
            pg_sys::ffi::pg_guard_ffi_boundary(|| earlier(parser, query, jumble));
        }
        (*parser).p_post_columnref_hook.is_some()
    };
    if is_in_function
        && RUNNING.get().is_none()
        && !PINNED_FOR_PARSING.iter().all(|(name, value)| has_value(name, value))
    {
        session_caches::note_analysis(has_value(c"standard_conforming_strings", c"on"));
    }
}

/// A search path that does not name `pg_temp` has it first, where the caller's temporary tables and types would hide
/// the real ones.
fn search_temporary_schema_last() {
    let path = with_value(c"search_path", |path| path.to_bytes().to_vec());
    if !path.ends_with(b", pg_temp") {
        let before: &[u8] = if path.trim_ascii().is_empty() { b"pg_catalog" } else { &path };
        let path = CString::new([before, b", pg_temp"].concat()).expect("a setting has no NUL");
        set_local(c"search_path", Some(&path));
    }
}

fn has_value(name: &CStr, value: &CStr) -> bool {
    with_value(name, |current| current == value)
}

fn with_value<T>(name: &CStr, read: impl FnOnce(&CStr) -> T) -> T {
    // SAFETY: gives a terminated text, or fails. No caller's `read` changes a setting.
    read(unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) })
}

//! Errors and notices. pgrx's own lose unknown SQLSTATEs and ignore the database's encoding.

use std::ffi::{CStr, c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary, panic::CaughtError};

use super::unguarded::{
    err_generic_string, errcode, errdetail_internal, errfinish, errhidecontext, errhidestmt, errhint, errmsg_internal,
    errstart,
};
use super::{datum::cstring, encoding};

/// The file name in each of our reports, by which a parallel leader knows its worker's.
const SOURCE_FILE: &CStr = c"pg_jwt_keys";

static EARLIER_LOG_HOOK: OnceLock<pg_sys::emit_log_hook_type> = OnceLock::new();

/// An error, warning, notice or log line that has yet to be sent.
#[derive(Debug)]
pub struct Report {
    pub sqlstate: &'static [u8; 5],
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// The error's CONSTRAINT NAME field. It carries a rejection's reason, because drivers expose it with no parsing.
    pub constraint: Option<&'static str>,
}

/// A report copied into PostgreSQL's memory. It has no destructor, so an error may `longjmp` over it.
#[derive(Clone, Copy)]
pub(super) struct Prepared {
    code: c_int,
    message: *const c_char,
    detail: Option<*const c_char>,
    hint: Option<*const c_char>,
    constraint: Option<*const c_char>,
}

impl Report {
    pub fn new(sqlstate: &'static [u8; 5], message: impl Into<String>) -> Self {
        Self { sqlstate, message: message.into(), detail: None, hint: None, constraint: None }
    }

    /// Sets the HINT field.
    pub fn hint(self, hint: &str) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Makes a report with SQLSTATE `01000` (warning). [`Self::warn`] sends it.
    pub fn warning(message: String) -> Self {
        Self::new(b"01000", message)
    }

    /// Sends the report at level WARNING.
    pub fn warn(self) {
        self.send(pg_sys::WARNING);
    }

    /// Sends a message at level NOTICE.
    pub fn notice(message: String) {
        Self::new(b"00000", message).send(pg_sys::NOTICE);
    }

    /// Sends the report to the server log only, never to the client.
    pub fn log(self) {
        self.send(pg_sys::LOG_SERVER_ONLY);
    }

    fn send(self, level: u32) {
        let prepared = self.prepare();
        // SAFETY: the closure holds nothing with a destructor.
        unsafe { pg_guard_ffi_boundary(|| prepared.send(level)) }
    }

    /// Copies the report into the current memory context, in the database's encoding. In a text that the encoding
    /// cannot hold, each NUL and non-ASCII character becomes `?`.
    pub(super) fn prepare(self) -> Prepared {
        let convert = |text: &str| match encoding::to_database(text) {
            Some(bytes) => cstring(&bytes).cast_const(),
            None => cstring(text.replace(|char: char| !char.is_ascii() || char == '\0', "?").as_bytes()),
        };
        Prepared {
            code: self.sqlstate.iter().rev().fold(0, |code, char| (code << 6) | c_int::from((char - b'0') & 0x3f)),
            message: convert(&self.message),
            detail: self.detail.as_deref().map(convert),
            hint: self.hint.as_deref().map(convert),
            constraint: self.constraint.map(convert),
        }
    }
}

impl Prepared {
    /// Sends the report at this level, as `ereport` does, and hides the statement and context from the server log.
    ///
    /// # Safety
    /// An error jumps to PostgreSQL's handler: no frame on the way may hold anything with a destructor.
    pub(super) unsafe fn send(self, level: u32) {
        // SAFETY: the sequence of the `ereport` macro, with terminated strings.
        unsafe {
            if !errstart(level as c_int, std::ptr::null()) {
                return;
            }
            errcode(self.code);
            errmsg_internal(c"%s".as_ptr(), self.message);
            if let Some(detail) = self.detail {
                errdetail_internal(c"%s".as_ptr(), detail);
            }
            if let Some(hint) = self.hint {
                errhint(c"%s".as_ptr(), hint);
            }
            if let Some(name) = self.constraint {
                err_generic_string(pg_sys::PG_DIAG_CONSTRAINT_NAME.into(), name);
            }
            // The statement may have a token or key in it as a literal, and it would go to the server log.
            errhidestmt(true);
            errhidecontext(true);
            errfinish(SOURCE_FILE.as_ptr(), 0, std::ptr::null());
        }
    }
}

/// Installs an `emit_log_hook` that hides the statement when one of the extension's reports is logged. A parallel
/// leader rethrows its worker's error without `hide_stmt`, and would log the statement.
pub fn hide_statements_of_workers_errors() {
    // SAFETY: the hook is static, and the library is never unloaded.
    EARLIER_LOG_HOOK.get_or_init(|| unsafe { std::ptr::replace(&raw mut pg_sys::emit_log_hook, Some(before_logging)) });
}

unsafe extern "C-unwind" fn before_logging(report: *mut pg_sys::ErrorData) {
    // SAFETY: PostgreSQL passes the report that it is about to log. This frame holds nothing that an error could skip.
    unsafe {
        if !(*report).filename.is_null() && CStr::from_ptr((*report).filename) == SOURCE_FILE {
            ((*report).hide_stmt, (*report).hide_ctx) = (true, true);
        }
        if let Some(Some(earlier)) = EARLIER_LOG_HOOK.get() {
            earlier(report);
        }
    }
}

/// Installs a panic hook that skips PostgreSQL's own errors, which cross Rust frames as panics. Under `RUST_BACKTRACE`,
/// pgrx would add a stack trace to each.
pub fn pass_errors_on_plainly() {
    let for_real_panics = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.payload().is::<CaughtError>() {
            for_real_panics(panic);
        }
    }));
}

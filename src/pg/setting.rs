//! String GUCs.

use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucContext};

use super::{safe, session_settings, size_limit};

/// Who may set a GUC.
pub enum Scope {
    /// `PGC_USERSET`: any role may set the GUC. It starts empty.
    Connection,
    /// `PGC_SIGHUP`: the server's configuration sets the GUC, and only superusers can read it.
    Server,
}

/// One of the extension's string GUCs.
pub struct Setting {
    name: &'static CStr,
    value: AtomicPtr<c_char>,
    displaced: AtomicBool,
}

/// A GUC's assign hook. It runs for each new value, and when a rollback or the end of a transaction restores an old
/// one.
pub trait Listener {
    /// Reacts to an assignment of the GUC. It must not fail.
    fn assigned();
}

extern "C-unwind" fn assigned<L: Listener>(_: *const c_char, _: *mut c_void) {
    L::assigned();
}

impl Setting {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, value: AtomicPtr::new(std::ptr::null_mut()), displaced: AtomicBool::new(false) }
    }

    /// Registers the GUC with PostgreSQL, with `L` as its assign hook.
    pub fn define<L: Listener>(&'static self, description: &'static CStr, scope: Scope) {
        let (initial, context, flags) = match scope {
            Scope::Connection => (c"".as_ptr(), GucContext::PGC_USERSET, pg_sys::GUC_NO_SHOW_ALL),
            Scope::Server => (std::ptr::null(), GucContext::PGC_SIGHUP, pg_sys::GUC_SUPERUSER_ONLY),
        };
        // The library can be loaded in the middle of a parallel query. Without this flag, the value that was set before
        // then could not be carried over, and would be lost.
        let flags = flags | pg_sys::GUC_ALLOW_IN_PARALLEL;
        let was_overridden = matches!(scope, Scope::Server) && session_settings::is_overridden(self.name);
        // SAFETY: texts are terminated, and they, the variable and the hook are static.
        unsafe {
            pg_sys::DefineCustomStringVariable(
                self.name.as_ptr(),
                description.as_ptr(),
                std::ptr::null(),
                self.value.as_ptr(),
                initial,
                context,
                flags as i32,
                None,
                Some(assigned::<L>),
                None,
            );
        }
        self.displaced.store(was_overridden && self.value.load(Relaxed).is_null(), Relaxed);
    }

    /// Whether a connection option displaced the server's value of this GUC before the library was loaded. PostgreSQL
    /// discards that option when the GUC is defined, but the server's value is lost with it.
    pub fn was_displaced(&self) -> bool {
        self.displaced.load(Relaxed)
    }

    /// Returns a copy of the GUC's value, because PostgreSQL frees the value when it changes. A value over the size
    /// limit reads as a token that is too long.
    pub fn get(&self) -> Option<Vec<u8>> {
        // SAFETY: the value is null or terminated.
        let value = unsafe { CStr::from_ptr(self.value.load(Relaxed).as_ref()?) }.to_bytes();
        Some(if value.len() <= size_limit::MAX_BYTES { value } else { size_limit::oversized_token() }.into())
    }

    /// Sets the GUC as `SET LOCAL` does. A value that contains a NUL sets it to the empty string.
    pub fn set_local(&self, value: &[u8]) {
        session_settings::set_local(self.name, Some(&CString::new(value).unwrap_or_default()));
    }
}

/// Reserves a GUC prefix, so that setting an undefined name under it is an error.
pub fn reserve_prefix(prefix: &CStr) {
    safe::MarkGUCPrefixReserved(prefix);
}

//! Server settings that hold text.

use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucContext};

use super::{safe, session_settings, size_limit};

/// Who may set a server setting.
pub enum Scope {
    /// Any role may set it. It starts empty.
    Connection,
    /// The server's configuration sets it, and only superusers see it.
    Server,
}

/// One of the extension's server settings, which holds a text.
pub struct Setting {
    name: &'static CStr,
    value: AtomicPtr<c_char>,
    displaced: AtomicBool,
}

/// Told of each new value, and of an earlier one that a rollback or the end of a transaction puts back.
pub trait Listener {
    /// Must not fail.
    fn assigned();
}

extern "C-unwind" fn assigned<L: Listener>(_: *const c_char, _: *mut c_void) {
    L::assigned();
}

impl Setting {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, value: AtomicPtr::new(std::ptr::null_mut()), displaced: AtomicBool::new(false) }
    }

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

    /// Before the library loads, a connection option can displace the server's value. PostgreSQL throws that option
    /// out when the setting is defined, but the server's value is gone with it.
    pub fn was_displaced(&self) -> bool {
        self.displaced.load(Relaxed)
    }

    /// A copy, because PostgreSQL frees the value when the setting changes. A value that is past the limit on sizes
    /// reads as a token that is too long.
    pub fn get(&self) -> Option<Vec<u8>> {
        // SAFETY: the value is null or terminated.
        let value = unsafe { CStr::from_ptr(self.value.load(Relaxed).as_ref()?) }.to_bytes();
        Some(if value.len() <= size_limit::MAX_BYTES { value } else { size_limit::oversized_token() }.into())
    }

    /// `SET LOCAL`.
    pub fn set_local(&self, value: &[u8]) {
        session_settings::set_local(self.name, Some(&CString::new(value).unwrap_or_default()));
    }
}

/// Makes any other name with this prefix an error.
pub fn reserve_prefix(prefix: &CStr) {
    safe::MarkGUCPrefixReserved(prefix);
}

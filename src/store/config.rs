//! The extension's two server settings.

use std::ffi::{CStr, CString, OsStr, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};

use super::epoch;
use crate::pg::error::{Error, Result};

const TOKEN: &CStr = c"pg_jwt_keys.token";
const MASTER_KEY_FILE: &CStr = c"pg_jwt_keys.master_key_file";

static TOKEN_VALUE: AtomicPtr<c_char> = AtomicPtr::new(std::ptr::null_mut());
static MASTER_KEY_FILE_VALUE: AtomicPtr<c_char> = AtomicPtr::new(std::ptr::null_mut());
static MASTER_KEY_FILE_HIDDEN: AtomicBool = AtomicBool::new(false);

pub fn define() {
    let null = std::ptr::null();
    // SAFETY: names are terminated, and the variables and hooks are static.
    unsafe {
        pg_sys::DefineCustomStringVariable(
            TOKEN.as_ptr(),
            c"The signed token whose claims the accessors give.".as_ptr(),
            null,
            TOKEN_VALUE.as_ptr(),
            c"".as_ptr(),
            GucContext::PGC_USERSET,
            pg_sys::GUC_NO_SHOW_ALL as i32,
            None,
            Some(token_assigned),
            None,
        );
        let had_placeholder = !pg_sys::GetConfigOption(MASTER_KEY_FILE.as_ptr(), true, false).is_null();
        pg_sys::DefineCustomStringVariable(
            MASTER_KEY_FILE.as_ptr(),
            c"The file with the master keys that seal private keys.".as_ptr(),
            null,
            MASTER_KEY_FILE_VALUE.as_ptr(),
            null,
            GucContext::PGC_SIGHUP,
            pg_sys::GUC_SUPERUSER_ONLY as i32,
            None,
            Some(master_key_file_assigned),
            None,
        );
        // Before the library loads, a connection option can displace the server's value. PostgreSQL has just thrown
        // that option out, but the server's value is gone with it, and keys would be stored unsealed.
        MASTER_KEY_FILE_HIDDEN.store(had_placeholder && MASTER_KEY_FILE_VALUE.load(Relaxed).is_null(), Relaxed);
        pg_sys::MarkGUCPrefixReserved(c"pg_jwt_keys".as_ptr());
    }
}

/// Also called when a rollback or the end of a transaction puts an earlier value back.
extern "C-unwind" fn token_assigned(_: *const c_char, _: *mut c_void) {
    epoch::ANYTHING.advance();
}

/// Called on every reload, so a reload makes each connection unseal its keys anew.
extern "C-unwind" fn master_key_file_assigned(_: *const c_char, _: *mut c_void) {
    epoch::KEYS.advance();
}

fn with_value<T>(setting: &AtomicPtr<c_char>, read: impl FnOnce(Option<&[u8]>) -> T) -> T {
    // SAFETY: the value is null or terminated, and no caller changes a setting while it reads one.
    read(unsafe { setting.load(Relaxed).as_ref().map(|value| CStr::from_ptr(value).to_bytes()) })
}

/// Empty when there is none.
pub fn with_token<T>(read: impl FnOnce(&[u8]) -> T) -> T {
    with_value(&TOKEN_VALUE, |token| read(token.unwrap_or_default()))
}

/// `SET LOCAL`.
pub fn set_token(token: &[u8]) {
    let token = CString::new(token).unwrap_or_default();
    let (context, source, action) = (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION, GucAction::GUC_ACTION_LOCAL);
    // SAFETY: both strings are terminated, and the value is copied.
    unsafe { pg_sys::set_config_option(TOKEN.as_ptr(), token.as_ptr(), context, source, action, true, 0, false) };
}

pub fn master_key_file() -> Result<Option<PathBuf>> {
    with_value(&MASTER_KEY_FILE_VALUE, |path| match path {
        None if MASTER_KEY_FILE_HIDDEN.load(Relaxed) => {
            Err(Error::wrong_state("this session tried to set pg_jwt_keys.master_key_file")
                .hint("Set it in the server's configuration only, and connect again."))
        }
        path => Ok(path.filter(|path| !path.is_empty()).map(|path| OsStr::from_bytes(path).into())),
    })
}

//! The server setting that gives the block's size.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucContext, GucSource};

use crate::pg::session_settings;

const MAX_KILOBYTES: i32 = 4 * 1024 * 1024;

static KILOBYTES: AtomicI32 = AtomicI32::new(0);
/// Whether the setting is the server's. Before the library loads, a connection option can displace that value.
/// PostgreSQL then throws the option out, and leaves the default.
static IS_THE_SERVERS: AtomicBool = AtomicBool::new(false);

pub fn define_size(setting: &'static CStr, description: &'static CStr, default_kilobytes: i32) {
    KILOBYTES.store(default_kilobytes, Relaxed);
    let was_overridden = session_settings::is_overridden(setting);
    // SAFETY: texts are terminated, and they, the variable and the hook are static. The process has one thread.
    unsafe {
        let is_preloading = pg_sys::process_shared_preload_libraries_in_progress;
        // Later on, PostgreSQL refuses to define a setting that needs a restart.
        let context = if is_preloading { GucContext::PGC_POSTMASTER } else { GucContext::PGC_SIGHUP };
        pg_sys::DefineCustomIntVariable(
            setting.as_ptr(),
            description.as_ptr(),
            std::ptr::null(),
            KILOBYTES.as_ptr(),
            default_kilobytes,
            0,
            MAX_KILOBYTES,
            context,
            (pg_sys::GUC_UNIT_KB | pg_sys::GUC_ALLOW_IN_PARALLEL) as i32,
            Some(note_source),
            None,
            None,
        );
    }
    IS_THE_SERVERS.fetch_or(!was_overridden, Relaxed);
}

/// PostgreSQL calls this only for a value that comes from where the setting may be set.
extern "C-unwind" fn note_source(_: *mut c_int, _: *mut *mut c_void, source: GucSource::Type) -> bool {
    // SAFETY: reads a global.
    let is_starting_worker = unsafe { pg_sys::InitializingParallelWorker };
    if source != GucSource::PGC_S_DEFAULT {
        IS_THE_SERVERS.store(true, Relaxed);
    } else if is_starting_worker {
        // A worker drops the server's value, and then gets its leader's, unless that was displaced.
        IS_THE_SERVERS.store(false, Relaxed);
    }
    true
}

/// The bytes that a new block would get. With 0, this process is to use none.
pub(super) fn size() -> usize {
    if IS_THE_SERVERS.load(Relaxed) { KILOBYTES.load(Relaxed) as usize * 1024 } else { 0 }
}

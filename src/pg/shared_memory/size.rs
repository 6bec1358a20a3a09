//! The GUC that sets the size of the shared memory block.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucSource};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::{safe, session_settings};

const MAX_KILOBYTES: i32 = 4 * 1024 * 1024;

static KILOBYTES: GucSetting<i32> = GucSetting::<i32>::new(8 * 1024);
/// Whether the setting is the server's. Before the library loads, a connection option can displace that value.
/// PostgreSQL then throws the option out, and leaves the default.
static IS_THE_SERVERS: AtomicBool = AtomicBool::new(false);

/// Defines the GUC for the block's size: `PGC_POSTMASTER` if the library is preloaded, and `PGC_SIGHUP` otherwise.
pub fn define_size(setting: &'static CStr, description: &'static CStr) {
    let was_overridden = session_settings::is_overridden(setting);
    // Later on, PostgreSQL refuses to define a setting that needs a restart.
    let is_preloading = safe::process_shared_preload_libraries_in_progress();
    let context = if is_preloading { GucContext::Postmaster } else { GucContext::Sighup };
    let flags = GucFlags::UNIT_KB | GucFlags::from_bits_retain(pg_sys::GUC_ALLOW_IN_PARALLEL as i32);
    // SAFETY: the hook cannot panic.
    unsafe {
        GucRegistry::define_int_guc_with_hooks(
            setting,
            description,
            c"With 0, none is used.",
            &KILOBYTES,
            0,
            MAX_KILOBYTES,
            context,
            flags,
            Some(note_source),
            None,
            None,
        );
    }
    IS_THE_SERVERS.fetch_or(!was_overridden, Relaxed);
}

/// PostgreSQL calls this only for a value that comes from where the setting may be set.
extern "C-unwind" fn note_source(_: *mut c_int, _: *mut *mut c_void, source: GucSource::Type) -> bool {
    if source != GucSource::PGC_S_DEFAULT {
        IS_THE_SERVERS.store(true, Relaxed);
    } else if safe::InitializingParallelWorker() {
        // A worker drops the server's value, and then gets its leader's, unless that was displaced.
        IS_THE_SERVERS.store(false, Relaxed);
    }
    true
}

/// Returns the size in bytes for a new block. 0 means that this process must use no block.
pub(super) fn size() -> usize {
    if IS_THE_SERVERS.load(Relaxed) { KILOBYTES.get() as usize * 1024 } else { 0 }
}

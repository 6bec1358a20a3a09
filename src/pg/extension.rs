//! Look-ups in `pg_extension`.

use std::ffi::CStr;

use pgrx::pg_sys::{self, ScanKeyData};
use pgrx::{FromDatum, PgRelation};

use super::safe;

/// Returns the extension's `extversion` in this database, as last committed, or `None` if it is not installed.
pub fn version(name: &CStr) -> Option<String> {
    let (mut key, mut is_null) = (ScanKeyData::default(), false);
    // SAFETY: the name is compared as a `name`, which stops at its terminator. The version is copied during the scan.
    unsafe {
        let catalog = PgRelation::with_lock(pg_sys::ExtensionRelationId, pg_sys::AccessShareLock as i32);
        let (column, equal) = (pg_sys::Anum_pg_extension_extname as i16, pg_sys::BTEqualStrategyNumber as u16);
        pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_NAMEEQ.into(), name.as_ptr().into());
        // A database has few extensions, and opening an index would slow a connection's first call.
        let scan = pg_sys::systable_beginscan(
            catalog.as_ptr(),
            pg_sys::Oid::INVALID,
            false,
            std::ptr::null_mut(),
            1,
            &mut key,
        );
        let version = pg_sys::systable_getnext(scan).as_mut().and_then(|row| {
            let column = pg_sys::Anum_pg_extension_extversion as i32;
            String::from_datum(pg_sys::heap_getattr(row, column, catalog.rd_att, &mut is_null), is_null)
        });
        pg_sys::systable_endscan(scan);
        version
    }
}

/// Whether this connection is in the middle of the extension's install or update script.
pub fn is_running_script(name: &CStr) -> bool {
    safe::creating_extension() && safe::get_extension_oid(name, true) == safe::CurrentExtensionObject()
}

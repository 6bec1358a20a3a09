//! Role look-ups, membership checks, and running code as another role.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{encoding, safe};

pub fn current_user() -> Oid {
    safe::GetUserId()
}

pub fn session_user() -> Oid {
    safe::GetSessionUserId()
}

/// Runs `work` as `role`, in a security-restricted operation. After an error, the abort of the (sub)transaction
/// restores the current user.
pub(super) fn run_as<T>(role: Oid, work: impl FnOnce() -> T) -> T {
    let (mut caller, mut context) = (Oid::INVALID, 0);
    let restricted = (pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION) as i32;
    safe::GetUserIdAndSecContext(&mut caller, &mut context);
    safe::SetUserIdAndSecContext(role, context | restricted);
    let result = work();
    safe::SetUserIdAndSecContext(caller, context);
    result
}

pub fn is_superuser(role: Oid) -> bool {
    safe::superuser_arg(role)
}

/// Whether the role is a superuser or has `BYPASSRLS`.
pub fn bypasses_row_security(role: Oid) -> bool {
    safe::has_bypassrls_privilege(role)
}

/// Whether `test` is true of any non-superuser role in `pg_authid`, as last committed. The predefined roles are among
/// them, so whatever PUBLIC may do counts.
pub(super) fn any_but_superusers(test: impl Fn(Oid) -> bool) -> bool {
    let mut found = false;
    // SAFETY: a scan of a whole catalog, whose rows have this layout.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::AuthIdRelationId, pg_sys::AccessShareLock as i32);
        let scan = pg_sys::systable_beginscan(catalog, Oid::INVALID, false, null_mut(), 0, null_mut());
        while !found && let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let role = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_authid>(row);
            found = !role.rolsuper && test(role.oid);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, pg_sys::AccessShareLock as i32);
    }
    found
}

/// Whether `member` has the privileges of `role`, by being it or inheriting from it. False for a dropped `role`,
/// because a connection can outlive its own role.
pub fn inherits(member: Oid, role: Oid) -> bool {
    safe::has_privs_of_role(member, role) && exists(role)
}

/// Whether `current_user` has the privileges of `pg_monitor`.
pub fn is_monitor() -> bool {
    inherits(current_user(), pg_sys::ROLE_PG_MONITOR.into())
}

pub fn exists(role: Oid) -> bool {
    let (cache, none) = (pg_sys::SysCacheIdentifier::AUTHOID as i32, Datum::null());
    // SAFETY: this cache has one key, an OID.
    unsafe { pg_sys::SearchSysCacheExists(cache, role.into(), none, none, none) }
}

/// Returns the role's name in UTF-8, for messages and events. It is empty if the role does not exist.
pub fn name(role: Oid) -> String {
    encoding::readable(&raw_name(role))
}

/// Returns the role's name in the database's encoding. It is empty if the role does not exist.
pub fn raw_name(role: Oid) -> CString {
    safe::GetUserNameFromId(role, true).unwrap_or_default()
}

/// Looks up a role's OID by its name, which is in the database's encoding.
pub fn by_name(name: &CStr) -> Option<Oid> {
    Some(safe::get_role_oid(name, true)).filter(|&role| role != Oid::INVALID)
}

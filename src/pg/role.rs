//! Roles, and the input and output of `jwt._role`, the type in which a grant names one.
//!
//! It stores an OID, so a grant follows a renamed role, and dumps as a name. Unlike `regrole`, it dumps a dropped role
//! as nobody and not as a number that another cluster may have given away, and a missing role does not fail a restore.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Datum, Oid};

use super::call::{enter, export};
use super::datum::{FromSql, cstring, from_sql};
use super::encoding;
use super::report::Report;
use crate::pg::error::{Result, quoted};

pub fn current_user() -> Oid {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetUserId() }
}

pub fn session_user() -> Oid {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetSessionUserId() }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog look-up inside a transaction.
    unsafe { pg_sys::superuser() }
}

/// Whether `current_user` is the role or inherits from it. A session can outlive its own role.
pub fn acts_as(role: Oid) -> bool {
    // SAFETY: a catalog look-up inside a transaction.
    let inherits = unsafe { pg_sys::has_privs_of_role(current_user(), role) };
    inherits && exists(role)
}

pub fn exists(role: Oid) -> bool {
    let (cache, none) = (pg_sys::SysCacheIdentifier::AUTHOID as i32, Datum::null());
    // SAFETY: this cache has one key, an OID.
    unsafe { pg_sys::SearchSysCacheExists(cache, role.into(), none, none, none) }
}

/// For messages and events.
pub fn name(role: Oid) -> String {
    readable(raw_name(role))
}

fn readable(name: &CStr) -> String {
    encoding::to_utf8(name.to_bytes()).map_or_else(|| name.to_string_lossy().into(), Into::into)
}

/// Empty for a role that does not exist.
fn raw_name<'a>(role: Oid) -> &'a CStr {
    // SAFETY: gives null, or a terminated copy in the call's memory.
    unsafe { pg_sys::GetUserNameFromId(role, true).as_ref().map_or(c"", |name| CStr::from_ptr(name)) }
}

fn by_name(name: &CStr) -> Oid {
    if name.is_empty() {
        return Oid::INVALID;
    }
    // SAFETY: the name is terminated.
    let role = unsafe { pg_sys::get_role_oid(name.as_ptr(), true) };
    if role == Oid::INVALID {
        let name = quoted(&readable(name));
        Report::warning(format!("role {name} does not exist, so its pg_jwt_keys grant is dropped")).warn();
    }
    role
}

from_sql!('a, &'a CStr, |datum| Ok(CStr::from_ptr(datum.cast_mut_ptr::<c_char>())));

export!(role_in, |fcinfo| enter(fcinfo, |arguments| Ok(Some(by_name(arguments.take("role")?).into()))));
export!(role_out, |fcinfo| enter(fcinfo, |arguments| {
    Ok(Some(cstring(raw_name(arguments.take("role")?).to_bytes()).into()))
}));

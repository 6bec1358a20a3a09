//! Which of a table's triggers a write may fire.
//!
//! Tools such as pg_repack learn of writes through triggers, and lose those that fire none. But a trigger sees each
//! secret and runs with the rights of whoever writes, and any role with the TRIGGER privilege can add one. So only
//! those fire that no such role can have made, and none that could change or drop the write.

use pgrx::pg_sys::{self, AclItem, Oid, SysCacheIdentifier};

use super::relation::Open;
use crate::pg::role::is_superuser;

/// Disables the triggers that must not fire.
///
/// # Safety
/// `triggers` must be null, or a private copy of the table's.
pub(super) unsafe fn keep_trusted(table: &Open, triggers: *mut pg_sys::TriggerDesc) {
    // SAFETY: the caller's promise, and the list has that many entries.
    let triggers = unsafe {
        let Some(all) = triggers.as_mut() else { return };
        (all.trig_insert_before_row, all.trig_update_before_row, all.trig_delete_before_row) = (false, false, false);
        std::slice::from_raw_parts_mut(all.triggers, all.numtriggers as usize)
    };
    let others_may_add = others_may_add_triggers(table);
    for trigger in triggers {
        let (owner, schema) = owner_and_schema(trigger.tgfoid);
        // A WHEN clause is code of whoever made the trigger.
        if !trigger.tgqual.is_null() || !is_superuser(owner) || (others_may_add && others_may_use(schema)) {
            trigger.tgenabled = pg_sys::TRIGGER_DISABLED as std::ffi::c_char;
        }
    }
}

fn others_may_add_triggers(table: &Open) -> bool {
    // A foreign key adds triggers too.
    let wanted = pg_sys::ACL_TRIGGER | pg_sys::ACL_REFERENCES;
    // SAFETY: this cache and column are those of a table's privileges.
    unsafe { is_granted(SysCacheIdentifier::RELOID, pg_sys::Anum_pg_class_relacl, table.relation.oid(), wanted) }
}

fn others_may_use(schema: Oid) -> bool {
    // SAFETY: this cache and column are those of a schema's privileges.
    unsafe { is_granted(SysCacheIdentifier::NAMESPACEOID, pg_sys::Anum_pg_namespace_nspacl, schema, pg_sys::ACL_USAGE) }
}

fn owner_and_schema(function: Oid) -> (Oid, Oid) {
    // SAFETY: the cache holds rows of `pg_proc`.
    let read = |row| unsafe {
        let function = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row);
        (function.proowner, function.pronamespace)
    };
    // SAFETY: its key is the function's OID.
    unsafe { with_cached(SysCacheIdentifier::PROCOID, function, read) }.unwrap_or((Oid::INVALID, Oid::INVALID))
}

/// Whether the object's privileges give one of `wanted` to a role that is not a superuser.
///
/// # Safety
/// As for [`with_cached`], and the column must hold privileges.
unsafe fn is_granted(cache: SysCacheIdentifier::Type, column: u32, object: Oid, wanted: u32) -> bool {
    // SAFETY: the column is an array of `aclitem`, which has one dimension or none, and no nulls.
    let read = |row| unsafe {
        let mut is_null = false;
        let list = pg_sys::SysCacheGetAttr(cache as i32, row, column as i16, &mut is_null);
        if is_null {
            return false;
        }
        let list = pg_sys::pg_detoast_datum(list.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let count = pg_sys::ArrayGetNItems((*list).ndim, list.add(1).cast());
        let items = list.byte_add((size_of::<pg_sys::ArrayType>() + 2 * size_of::<i32>()).next_multiple_of(8));
        (0..count as usize)
            .map(|i| *items.cast::<AclItem>().add(i))
            .any(|item| item.ai_privs & pg_sys::AclMode::from(wanted) != 0 && !is_superuser(item.ai_grantee))
    };
    // SAFETY: the caller's promise.
    unsafe { with_cached(cache, object, read) }.unwrap_or(true)
}

/// # Safety
/// The cache must have one key, an OID.
unsafe fn with_cached<T>(
    cache: SysCacheIdentifier::Type,
    key: Oid,
    read: impl FnOnce(pg_sys::HeapTuple) -> T,
) -> Option<T> {
    // SAFETY: the caller's promise, and the row is released once it is read.
    unsafe {
        let row = Some(pg_sys::SearchSysCache1(cache as i32, key.into())).filter(|row| !row.is_null())?;
        let result = read(row);
        pg_sys::ReleaseSysCache(row);
        Some(result)
    }
}

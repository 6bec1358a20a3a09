//! Which of a table's triggers a write may fire.
//!
//! Tools such as pg_repack learn of writes through triggers, and lose those that fire none. But a trigger sees each
//! secret and runs with the rights of whoever writes. So only those fire that a superuser must have put there, and none
//! that could change or drop the write.

use std::ffi::CStr;

use pgrx::pg_catalog::pg_proc::PgProc;
use pgrx::pg_sys::{self, Oid, Trigger};

use super::relation::{OpenRelation, Table};
use crate::pg::error::Result;
use crate::pg::{encoding, role, safe};

const WRITES: u32 = pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_DELETE;

impl Table {
    /// Returns the names of the table's triggers that a SQL write would fire, but that the extension's writes skip.
    pub fn skipped_triggers(&self) -> Result<Vec<String>> {
        let table = self.open(pg_sys::AccessShareLock)?;
        // SAFETY: the copy is private. A catalog look-up could free the original.
        let triggers = unsafe { triggers_in(pg_sys::CopyTriggerDesc(table.relation.trigdesc)) };
        let is_enabled = |trigger: &&Trigger| {
            trigger.tgtype as u32 & WRITES != 0
                && [pg_sys::TRIGGER_FIRES_ON_ORIGIN, pg_sys::TRIGGER_FIRES_ALWAYS].contains(&(trigger.tgenabled as u8))
        };
        // No `UPDATE OF` matches a write of ours, because it names no columns.
        let skipped = triggers.iter().filter(is_enabled).filter(|it| it.tgnattr > 0 || !may_fire(&table, it));
        // SAFETY: a trigger has a terminated name.
        Ok(skipped.map(|trigger| encoding::readable(unsafe { CStr::from_ptr(trigger.tgname) })).collect())
    }
}

/// Disables, in a copy of the table's trigger descriptor, the triggers that the extension's writes must not fire.
///
/// # Safety
/// `triggers` must be null, or a private copy of the table's.
pub(super) unsafe fn disable_untrusted(table: &OpenRelation, triggers: *mut pg_sys::TriggerDesc) {
    // SAFETY: the caller guarantees null or a private copy, so nothing else reads or frees what is changed here.
    unsafe {
        if let Some(all) = triggers.as_mut() {
            (all.trig_insert_before_row, all.trig_update_before_row, all.trig_delete_before_row) =
                (false, false, false);
        }
        for trigger in triggers_in(triggers).iter_mut().filter(|trigger| !may_fire(table, trigger)) {
            trigger.tgenabled = pg_sys::TRIGGER_DISABLED as std::ffi::c_char;
        }
    }
}

/// # Safety
/// `triggers` must be null, or private and live for `'a`.
unsafe fn triggers_in<'a>(triggers: *mut pg_sys::TriggerDesc) -> &'a mut [Trigger] {
    // SAFETY: the caller guarantees null or a private descriptor that lives for `'a`. It has `numtriggers` entries.
    unsafe {
        triggers.as_ref().map_or(&mut [], |all| std::slice::from_raw_parts_mut(all.triggers, all.numtriggers as _))
    }
}

fn may_fire(table: &OpenRelation, trigger: &Trigger) -> bool {
    let is_after_row = trigger.tgtype as u32 & pg_sys::TRIGGER_TYPE_ROW != 0
        && trigger.tgtype as u32 & pg_sys::TRIGGER_TYPE_BEFORE == 0;
    // The executor's routines for single rows capture no transition table.
    let is_plain = trigger.tgqual.is_null() && trigger.tgoldtable.is_null() && trigger.tgnewtable.is_null();
    is_after_row && is_plain && is_owned_by_superuser(trigger.tgfoid) && is_vouched_for(table, trigger)
}

/// Only a table's owner can `ENABLE ALWAYS` a trigger, and replacing the trigger undoes that.
fn is_vouched_for(table: &OpenRelation, trigger: &Trigger) -> bool {
    if trigger.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS {
        return true;
    }
    // Another table's foreign key would go on to that table's triggers, whoever made them.
    let is_referenced = safe::RI_FKey_trigger_type(trigger.tgfoid) == pg_sys::RI_TRIGGER_PK as i32;
    !is_referenced && !role::any_but_superusers(|role| may_add_triggers(role, table))
}

fn may_add_triggers(role: Oid, table: &OpenRelation) -> bool {
    let answer = safe::pg_class_aclcheck(table.relation.oid(), role, pg_sys::ACL_TRIGGER as pg_sys::AclMode);
    answer == pg_sys::AclResult::ACLCHECK_OK
}

fn is_owned_by_superuser(function: Oid) -> bool {
    PgProc::new(function).map(|function| function.proowner()).is_some_and(role::is_superuser)
}

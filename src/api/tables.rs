//! What the tables in `sql/tables.sql` call.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::Oid;

use crate::pg::arguments::{Trigger, TriggerResult};
use crate::pg::error::{Result, quoted};
use crate::pg::export::sql_functions;
use crate::pg::report::Report;
use crate::pg::wire::{RecvText, SendText};
use crate::pg::{encoding, invalidation, role};

sql_functions! {
    reads role_in(name);
    reads role_out(role);
    reads role_recv(message);
    reads role_send(role);
    reads changed(trigger);
}

/// `jwt._role` stores an OID, so a grant follows a renamed role, and dumps as a name. Unlike with `regrole`, a missing
/// role does not fail a restore.
fn role_in(name: &CStr) -> Result<Oid> {
    let role = role::by_name(name);
    if role.is_none() && !name.is_empty() {
        let name = quoted(&encoding::readable(name));
        Report::warning(format!("role {name} does not exist, so its pg_jwt_keys grant is dropped")).warn();
    }
    Ok(role.unwrap_or(Oid::INVALID))
}

/// A dropped role dumps as nobody, and not as a number that another cluster may have given away.
fn role_out(role: Oid) -> Result<CString> {
    Ok(role::raw_name(role))
}

/// The binary form is the name too: an OID means nothing in another cluster.
fn role_recv(RecvText(name): RecvText) -> Result<Oid> {
    role_in(name)
}

fn role_send(role: Oid) -> Result<SendText> {
    role_out(role).map(SendText)
}

/// The row trigger, for writes that do not come through this library: logical replication, restores, superusers.
fn changed(trigger: Trigger) -> Result<TriggerResult> {
    invalidation::send(trigger.table);
    Ok(TriggerResult)
}

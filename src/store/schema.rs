//! The tables and indexes of `sql/tables.sql`.

use std::ffi::CStr;

use super::epoch::Signal;
use crate::pg::table::{Index, Named, Table};

const fn table(name: &'static CStr, columns: usize, signal: Option<Signal>) -> Table {
    Table { relation: Named::new(name), columns, signal }
}

const fn index(table: &'static Table, name: &'static CStr, columns: &'static [i16]) -> Index {
    Index { table, relation: Named::new(name), columns }
}

pub static APP: Table = table(c"_app", 18, Some(Signal::Keys));
pub static KEY: Table = table(c"_key", 16, Some(Signal::Keys));
pub static GRANT: Table = table(c"_grant", 4, Some(Signal::Keys));
pub static TENANT: Table = table(c"_tenant", 3, Some(Signal::Keys));
pub static EVENT: Table = table(c"_event", 10, None);
pub static REVOKED_TOKEN: Table = table(c"_revoked_token", 3, None);
pub static REVOKED_SUBJECT: Table = table(c"_revoked_subject", 3, None);

pub static APP_BY_NAME: Index = index(&APP, c"_app_pkey", &[2]);
pub static KEY_BY_KID: Index = index(&KEY, c"_key_pkey", &[1, 2]);
pub static KEY_BY_TENANT_AND_STATE: Index = index(&KEY, c"_key_by_state", &[1, 3, 6]);
pub static KEY_BY_THUMBPRINT: Index = index(&KEY, c"_key_by_thumbprint", &[1, 13]);
pub static KEY_BY_SEALED: Index = index(&KEY, c"_key_by_sealed", &[15]);
pub static GRANT_BY_APP: Index = index(&GRANT, c"_grant_pkey", &[1]);
pub static TENANT_BY_NAME: Index = index(&TENANT, c"_tenant_pkey", &[1, 2]);
pub static EVENT_BY_NUMBER: Index = index(&EVENT, c"_event_pkey", &[1, 2]);
pub static REVOKED_TOKEN_BY_ID: Index = index(&REVOKED_TOKEN, c"_revoked_token_pkey", &[1, 2, 3]);
pub static REVOKED_SUBJECT_BY_ID: Index = index(&REVOKED_SUBJECT, c"_revoked_subject_pkey", &[1, 2, 3]);

/// Every table has at least one index here.
pub static INDEXES: [&Index; 10] = [
    &APP_BY_NAME,
    &KEY_BY_KID,
    &KEY_BY_TENANT_AND_STATE,
    &KEY_BY_THUMBPRINT,
    &KEY_BY_SEALED,
    &GRANT_BY_APP,
    &TENANT_BY_NAME,
    &EVENT_BY_NUMBER,
    &REVOKED_TOKEN_BY_ID,
    &REVOKED_SUBJECT_BY_ID,
];

/// A relation that nobody opens, so that invalidating it rebuilds nothing.
pub static REVOCATION_SIGNAL: Named = Named::new(c"_revocation_signal");

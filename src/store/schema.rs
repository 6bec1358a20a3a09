//! The tables and indexes of `sql/tables.sql`.

use std::ffi::CStr;

use super::cache::KEYS;
use crate::pg::table::{Index, RelationName, Table};

const fn cached(name: &'static CStr) -> Table {
    Table { name: RelationName::new(name), epoch: Some(&KEYS) }
}

const fn uncached(name: &'static CStr) -> Table {
    Table { name: RelationName::new(name), epoch: None }
}

const fn index(table: &'static Table, name: &'static CStr, columns: &'static [&'static str]) -> Index {
    Index { table, name: RelationName::new(name), columns }
}

pub static APP: Table = cached(c"_app");
pub static KEY: Table = cached(c"_key");
pub static GRANT: Table = cached(c"_grant");
pub static TENANT: Table = cached(c"_tenant");
pub static CLIENT: Table = cached(c"_client");
pub static SESSION_CHANGE: Table = cached(c"_session_change");
pub static EVENT: Table = uncached(c"_event");
pub static ROTATION: Table = uncached(c"_rotation");
pub static SESSION: Table = uncached(c"_session");
pub static SESSION_SECRET: Table = uncached(c"_session_secret");
pub static ENDED_SESSION: Table = uncached(c"_ended_session");
pub static API_KEY: Table = uncached(c"_api_key");
pub static REVOKED_TOKEN: Table = uncached(c"_revoked_token");
pub static REVOKED_SUBJECT: Table = uncached(c"_revoked_subject");

/// The tables that the older catalog lacks.
pub static NEW_TABLES: [&Table; 3] = [&SESSION_SECRET, &ENDED_SESSION, &API_KEY];
/// The tables that both catalogs have.
pub static OLD_TABLES: [&Table; 11] = [
    &APP,
    &KEY,
    &GRANT,
    &TENANT,
    &CLIENT,
    &SESSION_CHANGE,
    &EVENT,
    &ROTATION,
    &SESSION,
    &REVOKED_TOKEN,
    &REVOKED_SUBJECT,
];

pub static APP_BY_NAME: Index = index(&APP, c"_app_pkey", &["name"]);
pub static KEY_BY_KID: Index = index(&KEY, c"_key_pkey", &["app_id", "kid"]);
pub static KEY_BY_TENANT_AND_STATE: Index = index(&KEY, c"_key_by_state", &["app_id", "tenant", "state"]);
pub static KEY_BY_THUMBPRINT: Index = index(&KEY, c"_key_by_thumbprint", &["app_id", "thumbprint"]);
pub static KEY_BY_SEALED: Index = index(&KEY, c"_key_by_sealed", &["sealed"]);
pub static GRANT_BY_APP: Index = index(&GRANT, c"_grant_pkey", &["app_id"]);
pub static TENANT_BY_NAME: Index = index(&TENANT, c"_tenant_pkey", &["app_id", "name"]);
pub static CLIENT_BY_NAME: Index = index(&CLIENT, c"_client_pkey", &["app_id", "name"]);
pub static ROTATION_BY_APP: Index = index(&ROTATION, c"_rotation_pkey", &["app_id"]);
pub static SESSION_BY_ID: Index = index(&SESSION, c"_session_pkey", &["app_id", "id"]);
pub static SESSION_BY_SUBJECT: Index = index(&SESSION, c"_session_by_subject", &["app_id", "subject"]);
pub static SESSION_SECRET_BY_APP: Index = index(&SESSION_SECRET, c"_session_secret_pkey", &["app_id"]);
pub static ENDED_SESSION_BY_ID: Index = index(&ENDED_SESSION, c"_ended_session_pkey", &["app_id", "id"]);
pub static ENDED_SESSION_BY_SUBJECT: Index =
    index(&ENDED_SESSION, c"_ended_session_by_subject", &["app_id", "subject"]);
pub static ENDED_SESSION_BY_TIME: Index = index(&ENDED_SESSION, c"_ended_session_by_time", &["app_id", "kept_from"]);
pub static API_KEY_BY_ID: Index = index(&API_KEY, c"_api_key_pkey", &["app_id", "id"]);
pub static API_KEY_BY_HASH: Index = index(&API_KEY, c"_api_key_by_hash", &["app_id", "hash"]);
pub static API_KEY_BY_SUBJECT: Index = index(&API_KEY, c"_api_key_by_subject", &["app_id", "subject", "ends_at"]);
pub static API_KEY_BY_END: Index = index(&API_KEY, c"_api_key_by_end", &["app_id", "ends_at"]);
pub static SESSION_CHANGE_BY_NUMBER: Index = index(&SESSION_CHANGE, c"_session_change_pkey", &["app_id", "number"]);
pub static EVENT_BY_NUMBER: Index = index(&EVENT, c"_event_pkey", &["app_id", "id"]);
pub static REVOKED_TOKEN_BY_ID: Index = index(&REVOKED_TOKEN, c"_revoked_token_pkey", &["app_id", "id", "expires_at"]);
pub static REVOKED_SUBJECT_BY_ID: Index =
    index(&REVOKED_SUBJECT, c"_revoked_subject_pkey", &["app_id", "id", "revoked_at"]);

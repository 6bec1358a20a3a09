//! The key with which an app marks its refresh tokens. Writers hold the app's lock.
//!
//! It is not sealed, because it yields no token. Its holder can only log out sessions that the app does not have.

use uuid::Uuid;

use super::catalog;
use super::schema::{SESSION_SECRET, SESSION_SECRET_BY_APP};
use crate::lifecycle::refresh_token::AppSecret;
use crate::pg::error::Result;
use crate::pg::table::Condition::Int;

/// Reads the app's secret. An app from an earlier release has none until its first `rotate`.
pub fn find(app_id: i64) -> Result<Option<AppSecret>> {
    if !catalog::current()?.has_session_secrets() {
        return Ok(None);
    }
    SESSION_SECRET_BY_APP.first(&[Int(app_id)], |row| Ok(AppSecret(row.get::<Uuid>("hmac_key")?.into_bytes())))
}

/// Gives the app a secret, unless it has one or the catalog cannot store it.
pub fn create_if_missing(app_id: i64) -> Result<()> {
    if catalog::current()?.has_session_secrets() && find(app_id)?.is_none() {
        SESSION_SECRET.insert(&[("app_id", &app_id), ("hmac_key", &Uuid::from_bytes(rand::random()))])?;
    }
    Ok(())
}

/// Deletes the app's secret, if it has one.
pub fn delete(app_id: i64) -> Result<()> {
    if catalog::current()?.has_session_secrets() { SESSION_SECRET_BY_APP.delete_all(&[Int(app_id)]) } else { Ok(()) }
}

//! Deleting API keys, and redating those that were made while the clock was ahead. Writers hold the app's lock.

use uuid::Uuid;

use super::api_key::ApiKey;
use super::app::App;
use super::catalog;
use super::revocation::REVOKED_TOKENS;
use super::schema::{API_KEY, API_KEY_BY_END, API_KEY_BY_ID, API_KEY_BY_SUBJECT};
use crate::jose::Timestamp;
use crate::jose::identity::{api_key_revocation_id, new_id};
use crate::lifecycle::retention::LATEST_MINT;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::Condition::{self, Before, Int, Text};
use crate::pg::table::{Row, RowId, RowLock};

/// Deletes the app's keys that ended before the horizon.
pub fn prune(app: &App, horizon: Timestamp) -> Result<()> {
    if !catalog::current()?.has_api_keys() {
        return Ok(());
    }
    API_KEY_BY_END.delete_chosen(&[Int(app.id), Before(horizon)], |row| {
        let is_free = API_KEY.try_lock_row(row.id())? == RowLock::Held;
        is_free.then(|| prepare_deletion(app, row)).transpose()
    })
}

/// Deletes the subject's revoked keys. The catalog must have the table.
pub fn delete_revoked_of_subject(app: &App, subject: &str) -> Result<()> {
    API_KEY_BY_SUBJECT.delete_chosen(&[Int(app.id), Text(subject)], |row| {
        row.get::<Option<Timestamp>>("revoked_at")?.map(|_| prepare_deletion(app, row)).transpose()
    })
}

/// Deletes all the app's keys. The caller holds [`super::session::lock_app_exclusive`].
pub fn delete_all(app: &App) -> Result<()> {
    if !catalog::current()?.has_api_keys() {
        return Ok(());
    }
    API_KEY_BY_ID.delete_chosen(&[Int(app.id)], |row| prepare_deletion(app, row).map(Some))
}

/// Gives an end to the entry that revokes the key's tokens, if it has one.
fn prepare_deletion(app: &App, row: &Row) -> Result<RowId> {
    backend::with_temporary_context(|| {
        let id = api_key_revocation_id(row.get("id")?);
        if REVOKED_TOKENS.remove(app.id, &id, Timestamp::MAX)? {
            let last_minted = backend::now().max(row.get("last_used_at")?).plus(LATEST_MINT);
            REVOKED_TOKENS.add(app.id, &id, last_minted.plus(app.settings.longest_token_lifetime()))?;
        }
        Ok(row.id())
    })
}

/// Whether the app has a key that is dated as made after `limit`.
pub fn any_created_after(app_id: i64, limit: Timestamp) -> Result<bool> {
    let mut found = false;
    each_created_after(app_id, limit, |_, _| {
        found = true;
        Ok(())
    })?;
    Ok(found)
}

/// Dates the keys that were made after `limit` at `now`, and moves their expiry back by as much. Returns whether there
/// were any. Rows that another transaction has locked are left for the next run.
pub fn redate(app_id: i64, limit: Timestamp, now: Timestamp) -> Result<bool> {
    let mut found = false;
    each_created_after(app_id, limit, |mut key, row| {
        if API_KEY.try_lock_row(row)? != RowLock::Held {
            return Ok(());
        }
        found = true;
        key.expires_at = key.expires_at.map(|expires_at| expires_at.plus(now.0 - key.created_at.0));
        let ends_at = key.revocation.as_ref().map_or(key.expiry(), |revocation| revocation.at.min(now));
        API_KEY.write(Some(row), &[("created_at", &now), ("expires_at", &key.expires_at), ("ends_at", &ends_at)])
    })?;
    Ok(found)
}

fn each_created_after(app_id: i64, limit: Timestamp, mut visit: impl FnMut(ApiKey, RowId) -> Result<()>) -> Result<()> {
    if !catalog::current()?.has_api_keys() {
        return Ok(());
    }
    // Ids are ordered by time.
    API_KEY_BY_ID.each(&[Int(app_id), Condition::UuidBetween(&new_id(limit), &Uuid::max())], |row| {
        if row.get::<Timestamp>("created_at")? > limit { visit(ApiKey::read(row)?, row.id()) } else { Ok(()) }
    })
}

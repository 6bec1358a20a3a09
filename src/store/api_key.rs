//! An API key's row, and the locks on API keys.
//!
//! A revoked key also has an entry with no end in the list of revoked tokens, because a request may mint a token from
//! it until the revocation has committed, or has reached the standby. That entry gets an end when the row is deleted.
//!
//! Locks are taken in this order: sessions' rows, the app's row, [`lock_changes`], keys' rows.

use uuid::Uuid;

use super::app::App;
use super::revocation::REVOKED_TOKENS;
use super::schema::{API_KEY, API_KEY_BY_END, API_KEY_BY_HASH, API_KEY_BY_ID, API_KEY_BY_SUBJECT};
use super::{catalog, revoked_token};
use crate::jose::Timestamp;
use crate::jose::identity::{api_key_revocation_id, new_id};
use crate::lifecycle::retention::LATEST_MINT;
use crate::pg::error::Result;
use crate::pg::jsonb::JsonbBuffer;
use crate::pg::table::Condition::{self, Before, Int, NotBefore, Text};
use crate::pg::table::{LockMode, Lockable, Row, RowId, RowLock, Values};
use crate::pg::{backend, role};

/// How `last_used_at` says never. It cannot be NULL, because it is overwritten in place.
const NEVER: Timestamp = Timestamp::MIN;

/// An API key, without its secret.
pub struct ApiKey {
    pub last_used_at: Option<Timestamp>,
    pub app_id: i64,
    pub id: Uuid,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub subject: String,
    pub name: String,
    pub hint: String,
    pub claims: JsonbBuffer,
    pub revocation: Option<KeyRevocation>,
}

/// When, by which function and by which role a key was revoked.
pub struct KeyRevocation {
    pub at: Timestamp,
    pub cause: String,
    pub role: String,
}

/// Takes an advisory lock on the app's keys until this transaction ends. Whoever makes or revokes one key takes it
/// shared, and whoever must find them all takes it exclusive.
pub fn lock_changes(app_id: i64, mode: LockMode) -> Result<()> {
    API_KEY.lock_value(Lockable::Int(app_id), mode).map(drop)
}

/// Reads the key with this hash, live or not.
pub fn find_by_hash(app_id: i64, hash: &Uuid) -> Result<Option<ApiKey>> {
    API_KEY_BY_HASH.first(&[Int(app_id), Condition::Uuid(hash)], ApiKey::read)
}

/// Reads the key with this id, live or not.
pub fn find(app_id: i64, id: &Uuid) -> Result<Option<ApiKey>> {
    API_KEY_BY_ID.first(&[Int(app_id), Condition::Uuid(id)], ApiKey::read)
}

/// Reads the subject's keys that are live at `now`, oldest first.
pub fn live_of_subject(app_id: i64, subject: &str, now: Timestamp) -> Result<Vec<ApiKey>> {
    let mut keys = API_KEY_BY_SUBJECT.all(&[Int(app_id), Text(subject), NotBefore(now)], ApiKey::read)?;
    keys.retain(|key| key.is_live(now));
    keys.sort_unstable_by_key(|key| key.id);
    Ok(keys)
}

/// Counts the subject's keys that are live at `now`, or will be if an open transaction commits or rolls back.
pub fn count_possibly_live(app_id: i64, subject: &str, now: Timestamp) -> Result<usize> {
    let mut count = 0;
    API_KEY_BY_SUBJECT.each_with_uncommitted(&[Int(app_id), Text(subject), NotBefore(now)], |row| {
        count += usize::from(row.get::<Option<Timestamp>>("revoked_at")?.is_none());
        Ok(())
    })?;
    Ok(count)
}

/// Whether the app has a key that is live at `now`.
pub fn any_live(app_id: i64, now: Timestamp) -> Result<bool> {
    Ok(catalog::current()?.has_api_keys() && API_KEY_BY_END.has(&[Int(app_id), NotBefore(now)])?)
}

/// Sets a key's `last_used_at`, outside the transaction: see [`Row::stamp`].
pub fn note_use(app_id: i64, id: &Uuid, now: Timestamp) -> Result<()> {
    API_KEY_BY_ID.first(&[Int(app_id), Condition::Uuid(id)], |row| row.stamp("last_used_at", now)).map(drop)
}

/// Revokes a key and its tokens, and returns the key as it was. Returns `None` if it is unknown or already revoked. A
/// key that has expired is revoked too, because the clock may be ahead.
pub fn revoke(app_id: i64, id: &Uuid, cause: &str) -> Result<Option<ApiKey>> {
    API_KEY.lock_row_exclusive()?;
    let read = |row: &Row| Ok((ApiKey::read(row)?, row.id()));
    while let Some((key, row)) = API_KEY_BY_ID.first(&[Int(app_id), Condition::Uuid(id)], read)? {
        if key.revocation.is_some() {
            break;
        }
        if API_KEY.lock_row(row)? {
            let (now, role) = (backend::now(), role::name(role::current_user()));
            revoked_token::revoke_for_ever(app_id, &api_key_revocation_id(*id), now)?;
            let ends_at = key.expiry().min(now);
            let revoked: Values =
                &[("ends_at", &ends_at), ("revoked_at", &now), ("cause", &cause), ("revoked_by", &role)];
            return API_KEY.write(Some(row), revoked).map(|()| Some(key));
        }
    }
    Ok(None)
}

/// Revokes all the subject's keys, after waiting for those that open transactions have made.
pub fn revoke_of_subject(app_id: i64, subject: &str) -> Result<()> {
    if !catalog::current()?.has_api_keys() {
        return Ok(());
    }
    let conditions = [Int(app_id), Text(subject)];
    API_KEY_BY_SUBJECT.open_writers(&conditions)?.wait();
    revoke_all(app_id, API_KEY_BY_SUBJECT.all(&conditions, |row| row.get("id"))?, "revoke_subject")
}

/// Revokes all the app's keys whose stored claims pass the test. It waits for every open transaction that has made or
/// revoked a key, and blocks new ones until this transaction ends.
pub fn revoke_matching(app_id: i64, cause: &str, test: impl Fn(&JsonbBuffer) -> bool) -> Result<()> {
    if !catalog::current()?.has_api_keys() {
        return Ok(());
    }
    lock_changes(app_id, LockMode::Exclusive)?;
    let mut ids = vec![];
    API_KEY_BY_ID.each(&[Int(app_id)], |row| {
        let id = backend::with_temporary_context(|| test(&row.get("claims")?).then(|| row.get("id")).transpose())?;
        ids.extend::<Option<Uuid>>(id);
        Ok(())
    })?;
    revoke_all(app_id, ids, cause)
}

fn revoke_all(app_id: i64, mut ids: Vec<Uuid>, cause: &str) -> Result<()> {
    // So that all callers lock rows in the same order.
    ids.sort_unstable();
    ids.iter().try_for_each(|id| backend::with_temporary_context(|| revoke(app_id, id, cause).map(drop)))
}

/// Deletes the app's keys that ended before the horizon. The caller holds the app's lock.
pub fn prune(app: &App, horizon: Timestamp) -> Result<()> {
    if !catalog::current()?.has_api_keys() {
        return Ok(());
    }
    API_KEY_BY_END.delete_chosen(&[Int(app.id), Before(horizon)], |row| {
        let is_free = API_KEY.try_lock_row(row.id())? == RowLock::Held;
        is_free.then(|| prepare_deletion(app, row)).transpose()
    })
}

/// Deletes the subject's revoked keys. The caller holds the app's lock, and the catalog must have the table.
pub fn delete_revoked_of_subject(app: &App, subject: &str) -> Result<()> {
    API_KEY_BY_SUBJECT.delete_chosen(&[Int(app.id), Text(subject)], |row| {
        row.get::<Option<Timestamp>>("revoked_at")?.map(|_| prepare_deletion(app, row)).transpose()
    })
}

/// Deletes all the app's keys. The caller holds the app's lock and [`super::session::lock_app_exclusive`].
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

impl ApiKey {
    fn read(row: &Row) -> Result<Self> {
        let revocation =
            |at| Result::<_>::Ok(KeyRevocation { at, cause: row.get("cause")?, role: row.get("revoked_by")? });
        Ok(Self {
            last_used_at: Some(row.get("last_used_at")?).filter(|&time| time != NEVER),
            app_id: row.get("app_id")?,
            id: row.get("id")?,
            created_at: row.get("created_at")?,
            expires_at: row.get("expires_at")?,
            subject: row.get("subject")?,
            name: row.get("name")?,
            hint: row.get("hint")?,
            claims: row.get("claims")?,
            revocation: row.get::<Option<_>>("revoked_at")?.map(revocation).transpose()?,
        })
    }

    /// Returns when the key expires, which is [`Timestamp::MAX`] if it never does.
    pub fn expiry(&self) -> Timestamp {
        self.expires_at.unwrap_or(Timestamp::MAX)
    }

    /// Whether the key is neither revoked nor expired at `now`.
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.revocation.is_none() && now < self.expiry()
    }

    /// Inserts the row of a new key.
    pub fn insert(&self, hash: &Uuid) -> Result<()> {
        API_KEY.insert(&[
            ("last_used_at", &NEVER),
            ("app_id", &self.app_id),
            ("id", &self.id),
            ("hash", hash),
            ("created_at", &self.created_at),
            ("ends_at", &self.expiry()),
            ("expires_at", &self.expires_at),
            ("subject", &self.subject),
            ("name", &self.name),
            ("hint", &self.hint),
            ("claims", &self.claims),
        ])
    }
}

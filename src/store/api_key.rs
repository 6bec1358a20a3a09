//! An API key's row, and the locks on API keys.
//!
//! A revoked key also has an entry with no end in the list of revoked tokens, because a request may mint a token from
//! it until the revocation has committed, or has reached the standby. That entry gets an end when the row is deleted.
//!
//! Locks are taken in this order: sessions' rows, the app's row, [`lock_changes`], keys' rows.

use uuid::Uuid;

use super::schema::{API_KEY, API_KEY_BY_END, API_KEY_BY_HASH, API_KEY_BY_ID, API_KEY_BY_SUBJECT};
use super::{catalog, revoked_token};
use crate::jose::Timestamp;
use crate::jose::identity::api_key_revocation_id;
use crate::pg::error::Result;
use crate::pg::jsonb::JsonbBuffer;
use crate::pg::table::Condition::{self, Int, NotBefore, Text};
use crate::pg::table::{LockMode, Lockable, Row, Values};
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
        if backend::with_temporary_context(|| row.get("claims").map(|claims| test(&claims)))? {
            ids.push(row.get("id")?);
        }
        Ok(())
    })?;
    revoke_all(app_id, ids, cause)
}

fn revoke_all(app_id: i64, mut ids: Vec<Uuid>, cause: &str) -> Result<()> {
    // So that all callers lock rows in the same order.
    ids.sort_unstable();
    ids.iter().try_for_each(|id| backend::with_temporary_context(|| revoke(app_id, id, cause).map(drop)))
}

impl ApiKey {
    pub(super) fn read(row: &Row) -> Result<Self> {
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

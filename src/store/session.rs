//! A session's row, and the locks on sessions.

use std::borrow::Cow;

use uuid::Uuid;

use super::schema::{SESSION, SESSION_BY_ID, SESSION_BY_SUBJECT};
use super::{catalog, client};
use crate::jose::Timestamp;
use crate::jose::claims::name_in;
use crate::jose::identity::new_id;
use crate::jose::json::Json;
use crate::lifecycle::refresh_token::{Bytes, Chain};
use crate::lifecycle::session::{Cause, Ending, Timeline};
use crate::lifecycle::session_change::Membership;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::pg::table::Condition::{self, Int, Text};
use crate::pg::table::{LockMode, Lockable, Row, RowId, RowLock, ValueLock, Values};

/// How [`ChangesSeen::Final`] is stored: as more than any app has made. The view `jwt.sessions` has this number too.
const FINAL: i64 = i64::MAX;

/// Which of the app's session changes have been applied to a session's timeline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChangesSeen {
    /// The changes up to and including this number.
    UpTo(i64),
    /// A call has found the session to be over. No change applies to it any more, not even one that was made while it
    /// lived and commits only afterwards.
    Final,
}

/// A login session. Only [`Session::state`] says whether it is live.
#[derive(Clone)]
pub struct Session {
    pub app_id: i64,
    pub id: Uuid,
    pub timeline: Timeline,
    pub changes_seen: ChangesSeen,
    /// When the last access token of a committed refresh expires.
    pub access_until: Timestamp,
    pub claims: JsonbBuffer,
    /// The tenants whose keys have signed the session's access tokens.
    pub tenants: Vec<String>,
    pub chain: Chain,
    /// The role that ended the session, if one has and that was recorded.
    pub ended_by: Option<String>,
}

/// Takes a shared advisory lock on the app, which blocks `drop_app` until this transaction ends. Calls that write the
/// app's sessions take it.
pub fn lock_app_shared(app_id: i64) -> Result<()> {
    SESSION.lock_value(Lockable::Int(app_id), LockMode::Shared).map(drop)
}

/// Takes an exclusive advisory lock on the app until this transaction ends. It waits for every transaction that has
/// called [`lock_app_shared`], and blocks new ones.
pub fn lock_app_exclusive(app_id: i64) -> Result<()> {
    SESSION.lock_value(Lockable::Int(app_id), LockMode::Exclusive).map(drop)
}

/// Takes an exclusive advisory lock on a subject. A login holds it from reading the clock until its row is written, so
/// whoever reads the clock under it will find every older session of the subject.
pub fn lock_subject(subject: &Uuid) -> Result<ValueLock> {
    SESSION.lock_value(Lockable::Uuid(subject), LockMode::Exclusive)
}

/// Locks a session's row, as `SELECT FOR UPDATE` does. Returns false if this version was updated or deleted meanwhile.
pub fn lock_row(row: RowId) -> Result<bool> {
    SESSION.lock_row(row)
}

/// Tries to lock a session's row without waiting, as `SELECT FOR UPDATE SKIP LOCKED` does.
pub fn try_lock_row(row: RowId) -> Result<RowLock> {
    SESSION.try_lock_row(row)
}

/// Reads the latest version of a session's row, and its location. It neither locks the row nor applies session changes.
pub fn find(app_id: i64, id: &Uuid) -> Result<Option<(Session, RowId)>> {
    SESSION_BY_ID.first(&[Int(app_id), Condition::Uuid(id)], |row| Ok((Session::read(row)?, row.id())))
}

/// Reads a session as [`find`] does, under the table lock that keeps its row in place until it is written.
pub fn find_for_writing(app_id: i64, id: &Uuid) -> Result<Option<(Session, RowId)>> {
    SESSION.lock_row_exclusive()?;
    find(app_id, id)
}

/// Reads a session's device note, which nothing but its record needs.
pub fn device(app_id: i64, id: &Uuid) -> Result<Option<JsonbBuffer>> {
    Ok(SESSION_BY_ID.first(&[Int(app_id), Condition::Uuid(id)], |row| row.get("device"))?.flatten())
}

/// Whether the app has no session with this id, not even one whose login has yet to commit.
pub fn is_absent(app_id: i64, id: &Uuid) -> Result<bool> {
    let conditions = [Int(app_id), Condition::Uuid(id)];
    // In this order, so that a login which commits in between is seen.
    Ok(SESSION_BY_ID.open_writers(&conditions)?.is_empty() && !SESSION_BY_ID.has(&conditions)?)
}

/// Returns the ids of a subject's sessions that are not stored as ended, after waiting for its uncommitted logins and
/// session updates. The ids are sorted, so that all callers lock rows in the same order.
pub fn not_ended(app_id: i64, subject: &str) -> Result<Vec<Uuid>> {
    let conditions = [Int(app_id), Text(subject)];
    SESSION_BY_SUBJECT.open_writers(&conditions)?.wait();
    let sessions: Vec<(Uuid, bool)> =
        SESSION_BY_SUBJECT.all(&conditions, |row| Ok((row.get("id")?, row.get("ended")?)))?;
    let mut ids: Vec<_> = sessions.into_iter().filter(|&(_, ended)| !ended).map(|(id, _)| id).collect();
    ids.sort_unstable();
    Ok(ids)
}

/// Returns the ids of all a subject's sessions that have a row, live or not.
pub fn ids_of_subject(app_id: i64, subject: &str) -> Result<Vec<Uuid>> {
    SESSION_BY_SUBJECT.all(&[Int(app_id), Text(subject)], |row| row.get("id"))
}

/// Whether the app has a session that is dated as starting after `limit`.
pub fn any_started_after(app_id: i64, limit: Timestamp) -> Result<bool> {
    // Ids are ordered by time.
    let later = [Int(app_id), Condition::UuidBetween(&new_id(limit), &Uuid::max())];
    let found = SESSION_BY_ID.find(&later, |row| Ok((row.get::<Timestamp>("created_at")? > limit).then_some(())))?;
    Ok(found.is_some())
}

/// Visits all the app's sessions, and locks none.
pub fn each(app_id: i64, mut visit: impl FnMut(Session) -> Result<()>) -> Result<()> {
    SESSION_BY_ID.each(&[Int(app_id)], |row| backend::with_temporary_context(|| visit(Session::read(row)?)))
}

/// Deletes a session's locked row.
pub fn delete(row: RowId) -> Result<()> {
    SESSION.delete(row)
}

/// Deletes all the app's sessions. The caller holds [`lock_app_exclusive`].
pub fn delete_all(app_id: i64) -> Result<()> {
    SESSION_BY_ID.delete_all(&[Int(app_id)])
}

/// Reads the columns `cause` and `ended_at`, which `jwt._ended_session` has too.
pub(super) fn read_ending(row: &Row) -> Result<Ending> {
    Ok(Ending {
        cause: row.get::<Option<String>>("cause")?.as_deref().and_then(Cause::named),
        at: row.get("ended_at")?,
    })
}

/// Reads a column that holds a hash or a salt.
pub(super) fn read_bytes(row: &Row, name: &str) -> Result<Bytes> {
    let damaged = |_| Error::wrong_state(format!("a session has a damaged value in column \"{name}\""));
    Bytes::try_from(row.get::<Vec<u8>>(name)?).map_err(damaged)
}

/// The columns of a session's row that say which client and tenants it belongs to.
pub struct Affiliation<'a> {
    pub claims: Jsonb<'a>,
    pub tenants: &'a [String],
}

impl Membership for Affiliation<'_> {
    fn client(&self) -> Option<String> {
        client::named_in(self.claims)
    }

    fn signing_tenants(&self) -> &[String] {
        self.tenants
    }

    fn tenant_named_by(&self, claim: &str) -> Option<Cow<'_, str>> {
        // A claim that cannot be read names no tenant.
        match self.claims.member(claim).ok()?? {
            Json::String(name) => Some(name),
            other => name_in(&other).map(|digits| digits.to_owned().into()),
        }
    }
}

impl Session {
    fn read(row: &Row) -> Result<Self> {
        let bytes = |name| read_bytes(row, name);
        let refreshed_at = row.get("refreshed_at")?;
        let (is_ended, has_endings) = (row.get("ended")?, catalog::current()?.has_endings());
        let (ended, ended_by) = match (is_ended, has_endings) {
            (false, _) => (None, None),
            (true, false) => (Some(Ending::UNRECORDED), None),
            (true, true) => (Some(read_ending(row)?), row.get("ended_by")?),
        };
        let expires_by_lifetime: Option<bool> = if has_endings { row.get("expires_by_lifetime")? } else { None };
        Ok(Self {
            app_id: row.get("app_id")?,
            id: row.get("id")?,
            timeline: Timeline {
                created_at: row.get("created_at")?,
                refreshed_at,
                active_at: row.get::<Option<_>>("retried_at")?.unwrap_or(refreshed_at),
                expires_at: row.get("expires_at")?,
                expires_by: expires_by_lifetime.map(|is| if is { Cause::Lifetime } else { Cause::IdleTimeout }),
                ended,
            },
            changes_seen: match row.get("changes_seen")? {
                FINAL => ChangesSeen::Final,
                number => ChangesSeen::UpTo(number),
            },
            access_until: row.get("access_until")?,
            chain: Chain {
                shared_hash: bytes("shared_hash")?,
                current_hash: bytes("current_hash")?,
                salt: bytes("salt")?,
            },
            tenants: row.get("tenants")?,
            claims: row.get("claims")?,
            ended_by,
        })
    }

    /// Returns what decides which of the app's session changes apply to the session.
    pub fn affiliation(&self) -> Affiliation<'_> {
        Affiliation { claims: self.claims.get(), tenants: &self.tenants }
    }

    /// Returns the session's subject, from its stored claims.
    pub fn subject(&self) -> Result<String> {
        Ok(self.claims.get().member("sub")?.as_ref().and_then(Json::as_str).unwrap_or_default().into())
    }

    /// Whether another transaction has committed this version of the session's row.
    pub fn is_committed(&self, row: RowId) -> Result<bool> {
        SESSION_BY_ID.is_committed(&[Int(self.app_id), Condition::Uuid(&self.id)], row)
    }

    /// Inserts the row of a new session.
    pub fn insert(&self, subject: &str, device: Option<Jsonb>) -> Result<()> {
        let fixed: Values = &[
            ("app_id", &self.app_id),
            ("id", &self.id),
            ("subject", &subject),
            ("shared_hash", &&self.chain.shared_hash[..]),
            ("claims", &self.claims),
            ("device", &device),
        ];
        self.write(None, fixed)
    }

    /// Updates the session's locked row: every mutable column but the claims.
    pub fn update(&self, row: RowId) -> Result<()> {
        self.write(Some(row), &[])
    }

    /// Updates the session's locked row, with new claims. Fails with `40001` if the row has changed since the
    /// transaction snapshot, because the caller may have derived the new claims from the old ones that it showed.
    pub fn update_with_claims(&self, row: RowId, claims: Jsonb) -> Result<()> {
        SESSION_BY_ID.require_unchanged_since_snapshot(&[Int(self.app_id), Condition::Uuid(&self.id)], row)?;
        self.write(Some(row), &[("claims", &claims)])
    }

    fn write(&self, old: Option<RowId>, more: Values) -> Result<()> {
        let (current_hash, salt) = (&self.chain.current_hash[..], &self.chain.salt[..]);
        let retried_at = Some(self.timeline.active_at).filter(|&active_at| active_at != self.timeline.refreshed_at);
        let changes_seen = match self.changes_seen {
            ChangesSeen::UpTo(number) => number,
            ChangesSeen::Final => FINAL,
        };
        let changing: Values = &[
            ("created_at", &self.timeline.created_at),
            ("refreshed_at", &self.timeline.refreshed_at),
            ("expires_at", &self.timeline.expires_at),
            ("access_until", &self.access_until),
            ("ended", &self.timeline.ended.is_some()),
            ("current_hash", &current_hash),
            ("salt", &salt),
            ("tenants", &self.tenants),
            ("retried_at", &retried_at),
            ("changes_seen", &changes_seen),
        ];
        let by_lifetime = self.timeline.expires_by.map(|cause| cause == Cause::Lifetime);
        let Ending { cause, at } = self.timeline.ended.unwrap_or(Ending::UNRECORDED);
        let cause = cause.map(Cause::name);
        let newer: Values = match (catalog::current()?.has_endings(), self.timeline.ended) {
            (false, _) => &[],
            (true, None) => &[("expires_by_lifetime", &by_lifetime)],
            (true, Some(_)) => &[("ended_at", &at), ("cause", &cause), ("ended_by", &self.ended_by)],
        };
        SESSION.write(old, &[changing, newer, more].concat())
    }
}

//! The record of an ended session, which `rotate` makes when it deletes the session's row.
//!
//! A record has its own table, so that it slows no live session, and no library can refresh it. Writers hold the app's
//! lock.

use uuid::Uuid;

use super::catalog;
use super::schema::{ENDED_SESSION, ENDED_SESSION_BY_ID, ENDED_SESSION_BY_SUBJECT, ENDED_SESSION_BY_TIME};
use super::session::{self, Session};
use crate::jose::Timestamp;
use crate::lifecycle::refresh_token::Bytes;
use crate::lifecycle::session::{Cause, Ending, Refusal};
use crate::pg::error::Result;
use crate::pg::table::Condition::{self, Before, Int, Text};

/// How a session ended, and what it takes to know its refresh tokens.
pub struct EndedSession {
    pub ending: Ending,
    /// The role that ended the session, if one did and that was recorded.
    pub ended_by: Option<String>,
    pub shared_hash: Bytes,
    /// What `refresh` answers to its tokens.
    pub refusal: Refusal,
}

/// Reads the record of a session, if it has one.
pub fn find(app_id: i64, id: &Uuid) -> Result<Option<EndedSession>> {
    if !catalog::current()?.has_endings() {
        return Ok(None);
    }
    ENDED_SESSION_BY_ID.first(&[Int(app_id), Condition::Uuid(id)], |row| {
        let (ending, ended_by) = (session::read_ending(row)?, row.get("ended_by")?);
        let refusal = if ending.cause.is_some_and(Cause::is_timeout) { Refusal::Expired } else { Refusal::Revoked };
        Ok(EndedSession { ending, ended_by, shared_hash: session::read_bytes(row, "shared_hash")?, refusal })
    })
}

/// Records a session whose row is about to be deleted. Its retention counts from `kept_from`. The older catalog keeps
/// no record.
pub fn insert(session: &Session, ending: Ending, kept_from: Timestamp) -> Result<()> {
    if !catalog::current()?.has_endings() {
        return Ok(());
    }
    ENDED_SESSION.insert(&[
        ("app_id", &session.app_id),
        ("id", &session.id),
        ("created_at", &session.timeline.created_at),
        ("ended_at", &ending.at),
        ("kept_from", &kept_from),
        ("subject", &session.subject()?),
        ("cause", &ending.cause.map(Cause::name)),
        ("ended_by", &session.ended_by),
        ("shared_hash", &&session.chain.shared_hash[..]),
        ("device", &session::device(session.app_id, &session.id)?),
    ])
}

/// Deletes the app's records whose retention counts from before the horizon.
pub fn prune(app_id: i64, horizon: Timestamp) -> Result<()> {
    if !catalog::current()?.has_endings() {
        return Ok(());
    }
    ENDED_SESSION_BY_TIME.delete_all(&[Int(app_id), Before(horizon)])
}

/// Deletes all the app's records.
pub fn delete_all(app_id: i64) -> Result<()> {
    prune(app_id, Timestamp::MAX)
}

/// Deletes a subject's records, and returns how many there were. The catalog must have the table.
pub fn delete_of_subject(app_id: i64, subject: &str) -> Result<i64> {
    let mut count = 0;
    ENDED_SESSION_BY_SUBJECT.delete_chosen(&[Int(app_id), Text(subject)], |row| {
        count += 1;
        Ok(Some(row.id()))
    })?;
    Ok(count)
}

//! The dates of the entries in the list of revoked subjects.
//!
//! An entry refuses the tokens that were issued up to its date, and the clock may go back. So a subject's revocations
//! and tokens keep their order as in a Lamport clock: each is dated by the clock, or just after the subject's last
//! revocation if that is later.

use uuid::Uuid;

use super::revocation::REVOKED_SUBJECTS;
use super::schema::REVOKED_SUBJECT_BY_ID;
use crate::jose::Timestamp;
use crate::jose::identity::access_tokens_revocation_id;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::Condition::{self, Int, NotBefore};

/// The tokens of a subject that a revocation covers. Each variant holds the subject's revocation id.
#[derive(Clone, Copy)]
pub enum TokensOf {
    /// Every token with that `sub`.
    Subject(Uuid),
    /// The access tokens of the subject's sessions.
    Sessions(Uuid),
}

impl TokensOf {
    /// Returns the id of the entries that refuse exactly these tokens.
    fn id(self) -> Uuid {
        match self {
            Self::Subject(subject) => subject,
            Self::Sessions(subject) => access_tokens_revocation_id(subject),
        }
    }

    /// Returns the ids of the entries that refuse all these tokens.
    fn covering_ids(self) -> impl Iterator<Item = Uuid> {
        let wider = match self {
            Self::Subject(_) => None,
            Self::Sessions(subject) => Some(subject),
        };
        wider.into_iter().chain([self.id()])
    }
}

/// Returns the date of the last revocation that covers these tokens, if it is `since` or later. A token that is minted
/// now must be dated after it.
pub fn last_since(app_id: i64, tokens: TokensOf, since: Timestamp) -> Result<Option<Timestamp>> {
    let mut last = None;
    for id in tokens.covering_ids() {
        let conditions = [Int(app_id), Condition::Uuid(&id), NotBefore(since)];
        if REVOKED_SUBJECT_BY_ID.may_have_any(&[&conditions])? {
            REVOKED_SUBJECT_BY_ID.each(&conditions, |row| row.get("revoked_at").map(|at| last = last.max(Some(at))))?;
        }
    }
    Ok(last)
}

/// A revocation of a subject's tokens that is dated, and not yet written.
pub struct Revocation {
    app_id: i64,
    id: Uuid,
    revoked_at: Timestamp,
}

impl Revocation {
    /// Dates a revocation of the tokens that have been issued so far. `last_minted` is the latest time on the clock at
    /// which the caller knows one to have been minted.
    pub fn dated_now(app_id: i64, tokens: TokensOf, last_minted: Timestamp) -> Result<Self> {
        let mut revoked_at = backend::now().max(last_minted);
        for id in tokens.covering_ids() {
            // Uncommitted entries count too, so that this one does not get the same date and have to wait for them.
            let last = REVOKED_SUBJECT_BY_ID
                .last_written(&[Int(app_id), Condition::Uuid(&id)], |row| row.get::<Timestamp>("revoked_at"))?;
            revoked_at = last.map_or(revoked_at, |last| revoked_at.max(last.plus(1)));
        }
        Ok(Self { app_id, id: tokens.id(), revoked_at })
    }

    /// Inserts the revocation's entry.
    pub fn write(&self) -> Result<()> {
        REVOKED_SUBJECTS.add(self.app_id, &self.id, self.revoked_at)
    }
}

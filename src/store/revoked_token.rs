//! The entries in the list of revoked tokens that also say when and how they were made.

use uuid::Uuid;

use super::catalog;
use super::revocation::REVOKED_TOKENS;
use super::schema::REVOKED_TOKEN_BY_ID;
use crate::jose::Timestamp;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::Condition::{self, Any, Int, NotBefore};
use crate::pg::table::Values;

/// When and how a token was revoked.
pub struct TokenRevocation {
    pub at: Timestamp,
    /// Whether it was `consume` that used the token up.
    pub consumed: bool,
}

/// Revokes a token until `expires_at`, unless it is revoked for that long already.
pub fn revoke(app_id: i64, id: &Uuid, expires_at: Timestamp) -> Result<()> {
    add_unless(app_id, id, expires_at, NotBefore(expires_at), TokenRevocation { at: backend::now(), consumed: false })
        .map(drop)
}

/// Revokes an id with no end, as of the time `at`. Its entry stays until it is removed.
pub fn revoke_for_ever(app_id: i64, id: &Uuid, at: Timestamp) -> Result<()> {
    add_unless(app_id, id, Timestamp::MAX, NotBefore(Timestamp::MAX), TokenRevocation { at, consumed: false }).map(drop)
}

/// Revokes a token unless it has any entry, and returns whether it did. Of concurrent callers one wins, and the others
/// wait to see whether it commits.
pub fn consume(app_id: i64, id: &Uuid, expires_at: Timestamp) -> Result<bool> {
    add_unless(app_id, id, expires_at, Any, TokenRevocation { at: backend::now(), consumed: true })
}

fn add_unless(app_id: i64, id: &Uuid, expires_at: Timestamp, rival: Condition, how: TokenRevocation) -> Result<bool> {
    let how: Values =
        if catalog::current()?.has_endings() { &[("revoked_at", &how.at), ("consumed", &how.consumed)] } else { &[] };
    REVOKED_TOKENS.add_unless(app_id, id, expires_at, rival, how)
}

/// Reads how a token was revoked. It is `None` if the token was not, or if an earlier release revoked it.
pub fn find(app_id: i64, id: &Uuid) -> Result<Option<TokenRevocation>> {
    REVOKED_TOKEN_BY_ID.find(&[Int(app_id), Condition::Uuid(id)], |row| {
        let (at, consumed): (Option<_>, Option<_>) = (row.get("revoked_at")?, row.get("consumed")?);
        Ok(at.zip(consumed).map(|(at, consumed)| TokenRevocation { at, consumed }))
    })
}

/// Reads when the id was revoked with no end, if it was, and if that was recorded.
pub fn revoked_for_ever_at(app_id: i64, id: &Uuid) -> Result<Option<Timestamp>> {
    if !catalog::current()?.has_endings() {
        return Ok(None);
    }
    REVOKED_TOKEN_BY_ID
        .find(&[Int(app_id), Condition::Uuid(id), NotBefore(Timestamp::MAX)], |row| row.get("revoked_at"))
}

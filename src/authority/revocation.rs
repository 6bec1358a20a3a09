//! Revoked tokens and subjects.
//!
//! Entries are only ever inserted, or pruned under the app's lock, so revoking waits for no rotation.

use uuid::Uuid;

use super::verification::{self, Demands, Verified};
use crate::jose::compact::{self, Unverified};
use crate::jose::identity::{Identity, subject_id, token_id};
use crate::jose::{Reason, Timestamp};
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::table::Condition::{self, Any, Before, Int, NotBefore};
use crate::pg::table::Index;
use crate::store::app::App;
use crate::store::epoch;
use crate::store::gaps::Gaps;
use crate::store::grant::Privilege;
use crate::store::schema::{REVOKED_SUBJECT, REVOKED_SUBJECT_BY_ID, REVOKED_TOKEN_BY_ID};

thread_local! {
    static TOKEN_GAPS: Gaps = const { Gaps::new(&REVOKED_TOKEN_BY_ID) };
    static SUBJECT_GAPS: Gaps = const { Gaps::new(&REVOKED_SUBJECT_BY_ID) };
}

pub fn revoke_token(app: &App, token: &[u8]) -> Result<()> {
    begin(app)?;
    let token = verification::signed_by(app, token)?;
    record(&REVOKED_TOKEN_BY_ID, app, token.identity.token, token.terms.expires_at())
}

pub fn revoke_jti(app: &App, jti: &str, expires_at: Timestamp) -> Result<()> {
    begin(app)?;
    let token = compact::trim(jti.as_bytes()).and_then(Unverified::decode);
    if token.and_then(|token| token.header()).is_ok() {
        return Err(
            Error::bad_argument("jti is a whole token").hint("To revoke a token by itself, leave out expires_at.")
        );
    }
    record(&REVOKED_TOKEN_BY_ID, app, token_id(jti), expires_at)
}

pub fn revoke_subject(app: &App, subject: &str) -> Result<()> {
    begin(app)?;
    record(&REVOKED_SUBJECT_BY_ID, app, subject_id(subject), backend::now())
}

/// Of any number of concurrent callers one gets the token. The others wait to see whether it commits.
pub fn consume(app: &App, token: &[u8], demands: &Demands) -> Result<Verified> {
    begin(app)?;
    let token = verification::verify(app, token, demands)?;
    let (id, expires_at) = (token.identity.token, token.terms.expires_at());
    match REVOKED_TOKEN_BY_ID.insert_unless(&[Int(app.id), Condition::Uuid(&id)], id, &[&app.id, &id, &expires_at])? {
        true => Ok(token),
        false => Err(token_revoked()),
    }
}

fn begin(app: &App) -> Result<()> {
    app.require(Privilege::Revoke)?;
    backend::require_writable();
    Ok(())
}

/// Does nothing if an entry already reaches as far.
fn record(index: &Index, app: &App, id: Uuid, time: Timestamp) -> Result<()> {
    index.insert_unless(&[Int(app.id), Condition::Uuid(&id), NotBefore(time)], id, &[&app.id, &id, &time]).map(drop)
}

fn token_revoked() -> Error {
    Reason::Revoked.because("The token was revoked or has been used.").into()
}

/// Fails for a revoked token. Otherwise gives the epoch up to which that is known.
pub(super) fn check(app: &App, token: &Identity) -> Result<u64> {
    let epoch = epoch::REVOCATIONS.get();
    if !TOKEN_GAPS.with(|gaps| gaps.lacks(app.id, &token.token))?
        && REVOKED_TOKEN_BY_ID.has(&[Int(app.id), Condition::Uuid(&token.token)])?
    {
        return Err(token_revoked());
    }
    match token.subject {
        Some(subject) if subject_revoked_since(app, subject, token.issued_at)? => {
            Err(Reason::Revoked.because("The token's subject was revoked after it was issued.").into())
        }
        _ => Ok(epoch),
    }
}

pub(super) fn subject_revoked_since(app: &App, subject: Uuid, time: Timestamp) -> Result<bool> {
    Ok(!SUBJECT_GAPS.with(|gaps| gaps.lacks(app.id, &subject))?
        && REVOKED_SUBJECT_BY_ID.has(&[Int(app.id), Condition::Uuid(&subject), NotBefore(time)])?)
}

/// Removes entries from before the horizons, and those that a later one for the same subject has overtaken.
pub(super) fn prune(app: &App, token_horizon: Timestamp, subject_horizon: Timestamp) -> Result<()> {
    REVOKED_TOKEN_BY_ID.delete_all(&[Int(app.id), Any, Before(token_horizon)])?;
    REVOKED_SUBJECT_BY_ID.delete_all(&[Int(app.id), Any, Before(subject_horizon)])?;
    let mut previous = None;
    REVOKED_SUBJECT_BY_ID.each(&[Int(app.id)], |row| {
        let subject: Uuid = row.columns.take::<i64>("app_id").and(row.columns.take("id"))?;
        match previous.replace((subject, row.id)) {
            Some((same, earlier)) if same == subject => REVOKED_SUBJECT.delete(earlier),
            _ => Ok(()),
        }
    })
}

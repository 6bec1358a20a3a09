//! Revoking the access tokens of a subject's sessions, which live on.
//!
//! One entry in the list of revoked subjects refuses those that were minted before it. The caller is changing what the
//! claims function reads, so no token may be minted between that entry and the caller's commit. Refreshes wait for
//! their session's row, and logins wait for the entry's transaction. An API key's token waits for neither: it is dated
//! before every entry that has yet to commit.

use uuid::Uuid;

use super::lookup::{self, app_for_sessions};
use crate::authority::tokens::verification;
use crate::jose::Timestamp;
use crate::jose::identity::{access_tokens_revocation_id, subject_revocation_id};
use crate::lifecycle::session::SessionState;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::ValueLock;
use crate::store::app::App;
use crate::store::permitted::{Permitted, Revoke};
use crate::store::revocation::REVOKED_SUBJECTS;
use crate::store::revoked_subject::{Revocation, TokensOf};
use crate::store::session;

/// Revokes the access tokens that the subject's sessions and API keys have issued so far, without ending those. Returns
/// the number of live sessions.
pub fn revoke_access_tokens(app: Permitted<Revoke>, subject: &str) -> Result<i64> {
    let app = app_for_sessions(app)?;
    verification::keep_identity(&app);
    let id = subject_revocation_id(subject);
    // Sessions come first. A transaction that holds one may go on to log in, and must not then wait for this one.
    lock_sessions(&app, subject)?;
    let starting = session::lock_subject(&id)?;
    Revocation::dated_now(app.id, TokensOf::Sessions(id), Timestamp::MIN)?.write()?;
    starting.release();
    // A login that got in before that entry may have been refreshed since.
    let LockedSessions { live, last_minted } = lock_sessions(&app, subject)?;
    Revocation::dated_now(app.id, TokensOf::Sessions(id), last_minted)?.write()?;
    Ok(live)
}

struct LockedSessions {
    live: i64,
    /// The latest time on the clock at which any of the sessions minted a token.
    last_minted: Timestamp,
}

/// Locks the subject's sessions until the transaction ends.
fn lock_sessions(app: &App, subject: &str) -> Result<LockedSessions> {
    let mut all = LockedSessions { live: 0, last_minted: Timestamp::MIN };
    for id in session::not_ended(app.id, subject)? {
        if let Some(locked) = backend::with_temporary_context(|| lookup::lock(app, &id, |_| true))? {
            all.live += i64::from(locked.state == SessionState::Live);
            all.last_minted = all.last_minted.max(locked.session.timeline.active_at);
        }
    }
    Ok(all)
}

/// Takes [`session::lock_subject`] for a login, once no open transaction has revoked the subject's access tokens.
pub(super) fn lock_for_login(app: &App, subject: Uuid) -> Result<ValueLock> {
    loop {
        let starting = session::lock_subject(&subject)?;
        let open_writers = REVOKED_SUBJECTS.open_writers(app.id, &access_tokens_revocation_id(subject))?;
        if open_writers.is_empty() {
            return Ok(starting);
        }
        // They may need that lock again before they commit.
        starting.release();
        open_writers.wait();
    }
}

/// Fails with `40001` if the transaction snapshot predates a revocation of the subject's access tokens, and so may show
/// outdated claims.
pub(super) fn require_fresh_snapshot(app: &App, subject: Uuid) -> Result<()> {
    REVOKED_SUBJECTS.require_none_since_snapshot(app.id, &access_tokens_revocation_id(subject))
}

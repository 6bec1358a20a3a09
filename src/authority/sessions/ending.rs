//! Ending a session, or those of one subject.
//!
//! Whoever refreshes or ends a session holds its row, so an ending covers every access token that was minted before it,
//! and none is minted after. Those tokens are refused through one entry in the list of revoked tokens.

use uuid::{Uuid, Version};

use super::lookup::{self, Access, LockedSession, app_for_sessions, app_for_token_holder};
use crate::authority::tokens::verification;
use crate::jose::Timestamp;
use crate::jose::identity::{session_revocation_id, subject_revocation_id};
use crate::lifecycle::refresh_token::RefreshToken;
use crate::lifecycle::session::{Cause, SessionState};
use crate::pg::error::Result;
use crate::pg::{backend, role};
use crate::store::app::App;
use crate::store::permitted::{Permitted, Revoke};
use crate::store::revocation::REVOKED_TOKENS;
use crate::store::revoked_subject::{Revocation, TokensOf};
use crate::store::session::{self, ChangesSeen, Session};
use crate::store::{api_key, ended_session, session_secret};

/// Ends the session that a refresh token belongs to, even an old token, and returns whether the session was live.
pub fn logout(app: &str, token: &[u8]) -> Result<bool> {
    let app = app_for_token_holder(app)?;
    let Some(token) = RefreshToken::parse(token) else { return Ok(false) };
    if let Some(locked) = lookup::lock(&app, &token.session(), |chain| chain.owns(&token))? {
        return end_keeping_identity(locked, Cause::Logout);
    }
    if session_secret::find(app.id)?.is_some_and(|secret| token.is_tagged_with(&secret)) {
        refuse_if_lost(&app, &token.session())?;
    }
    Ok(false)
}

/// Ends the session with this id and revokes its access tokens. Returns whether it was live.
pub fn end_session(app: Permitted<Revoke>, id: &Uuid) -> Result<bool> {
    let app = app_for_sessions(app)?;
    match lookup::lock(&app, id, |_| true)? {
        Some(locked) => end_keeping_identity(locked, Cause::EndSession),
        None => refuse_if_lost(&app, id).map(|()| false),
    }
}

/// Revokes the access tokens of a session that has no row and no record. A failover may have lost the row, or its login
/// was rolled back. Such a session mints no more tokens, so one entry is enough.
fn refuse_if_lost(app: &App, id: &Uuid) -> Result<()> {
    let may_be_ours = id.get_version() == Some(Version::SortRand);
    if may_be_ours && session::is_absent(app.id, id)? && ended_session::find(app.id, id)?.is_none() {
        verification::keep_identity(app);
        // A change of `token_lifetime` may have been lost too.
        let lifetime = app.settings.max_token_lifetime.at_most().max(app.settings.longest_token_lifetime());
        REVOKED_TOKENS.add_first(app.id, &session_revocation_id(*id), backend::now().plus(lifetime))?;
    }
    Ok(())
}

/// Ends all the subject's sessions except `keep`, and returns how many were live.
pub fn end_sessions(app: Permitted<Revoke>, subject: &str, keep: Option<Uuid>) -> Result<i64> {
    end_subjects_sessions(&*app_for_sessions(app)?, subject, keep, Cause::EndSessions)
}

fn end_subjects_sessions(app: &App, subject: &str, keep: Option<Uuid>, cause: Cause) -> Result<i64> {
    verification::keep_identity(app);
    let mut count = 0;
    loop {
        let mut was_overtaken = false;
        for id in session::not_ended(app.id, subject)?.into_iter().filter(|&id| Some(id) != keep) {
            match backend::with_temporary_context(|| lookup::lock(app, &id, |_| true))? {
                None | Some(LockedSession { access: Access::Ended, .. }) => was_overtaken = true,
                Some(locked) => count += i64::from(backend::with_temporary_context(|| end(locked, cause))?),
            }
        }
        // A transaction that ended one of them first may have started a replacement, as a step-up does.
        if !was_overtaken {
            return Ok(count);
        }
    }
}

/// Revokes every token issued to the subject until now, and ends all its sessions and API keys.
pub fn revoke_subject(app: Permitted<Revoke>, subject: &str) -> Result<()> {
    let app = app_for_sessions(app)?;
    revoke_all_but_api_keys(&app, subject)?;
    // After the sessions, because a user who is making a key holds their session's row.
    api_key::revoke_of_subject(app.id, subject)
}

/// Revokes the subject's tokens, and ends its sessions. The caller holds the app's lock for sessions.
pub(super) fn revoke_all_but_api_keys(app: &App, subject: &str) -> Result<()> {
    let id = subject_revocation_id(subject);
    let starting = session::lock_subject(&id)?;
    // The tokens of sessions and API keys are refused by those, whatever their dates.
    let revocation = Revocation::dated_now(app.id, TokensOf::Subject(id), Timestamp::MIN)?;
    starting.release();
    end_subjects_sessions(app, subject, None, Cause::RevokeSubject)?;
    revocation.write()
}

/// Ends a locked session, and returns whether it was live. The current transaction keeps its identity, even if its
/// token belongs to that session.
pub(in crate::authority) fn end_keeping_identity(locked: LockedSession, cause: Cause) -> Result<bool> {
    verification::keep_identity(&locked.app);
    end(locked, cause)
}

/// Ends the session, and says whether it was live. One that has run out has its tokens refused too: they can outlive
/// it.
fn end(LockedSession { mut session, state, access, now, app }: LockedSession, cause: Cause) -> Result<bool> {
    let row = match access {
        Access::Locked(row) => row,
        Access::Ended => return Ok(false),
        // The rotation refuses the tokens too, but it may roll back.
        Access::BeingPruned => return refuse_access_tokens(&app, &session, now).map(|()| false),
    };
    refuse_access_tokens(&app, &session, now.min(session.timeline.expires_at))?;
    let was_live = state == SessionState::Live;
    if was_live || session.changes_seen != ChangesSeen::Final {
        if was_live {
            session.timeline = session.timeline.ended_by(cause, now);
            session.ended_by = Some(role::name(role::current_user()));
        }
        session.changes_seen = ChangesSeen::Final;
        session.update(row)?;
    }
    Ok(was_live)
}

/// Revokes every access token of a session that cannot have been refreshed after `last_refresh`. It does so even if
/// they seem to have expired, because the clock may be ahead.
pub(super) fn refuse_access_tokens(app: &App, session: &Session, last_refresh: Timestamp) -> Result<()> {
    REVOKED_TOKENS.add(app.id, &session_revocation_id(session.id), last_expiry(app, session, last_refresh))
}

/// Returns when the last access token expires of a session that cannot have been refreshed after `last_refresh`.
pub(super) fn last_expiry(app: &App, session: &Session, last_refresh: Timestamp) -> Timestamp {
    // A refresh that was rolled back has left a token, and no trace in the row.
    session.access_until.max(last_refresh.plus(app.settings.longest_token_lifetime()))
}

//! What `rotate` does to sessions: it replaces those that are over by their records, and redates those that are dated
//! in the future.
//!
//! Reading every session takes long, so that is done before the app is locked. Under the lock, each session that was
//! picked is read and judged again. Rows that another transaction has locked are left for the next run.

use uuid::Uuid;

use super::ending::{last_expiry, refuse_access_tokens};
use crate::authority::keys::edit::Edit;
use crate::jose::identity::subject_revocation_id;
use crate::jose::{DAY, Timestamp};
use crate::lifecycle::session::SessionState;
use crate::lifecycle::{clock, retention};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::{RowId, RowLock};
use crate::store::app::App;
use crate::store::revoked_subject::{Revocation, TokensOf};
use crate::store::session::{self, ChangesSeen, Session};
use crate::store::{client, ended_session, session_change};

/// How long a change is kept for logins that have not committed, which `rotate` cannot see.
const KEPT_FOR_OPEN_LOGINS: i64 = DAY;

/// The sessions of an app that `rotate` has work for.
pub(in crate::authority) struct Survey {
    /// The number of the last session change that the sessions which stay have all seen.
    seen_by_all: i64,
    over: Vec<Uuid>,
    /// Each with the time of its last activity.
    postdated: Vec<(Uuid, Timestamp)>,
}

impl Survey {
    /// Reads all the app's sessions, and picks those that are postdated or were over at `cutoff`. It locks nothing.
    pub fn take(app: &App, cutoff: Timestamp) -> Result<Self> {
        let (mut survey, now) =
            (Self { seen_by_all: app.session_changes, over: vec![], postdated: vec![] }, backend::now());
        session::each(app.id, |session| {
            let Session { id, changes_seen, timeline, .. } = session;
            if session.seems_over(app, cutoff)? {
                survey.over.push(id);
                return Ok(());
            }
            survey.keep_changes_after(changes_seen);
            if timeline.active_at > clock::skew_limit(now) {
                survey.postdated.push((id, timeline.active_at));
            }
            Ok(())
        })?;
        Ok(survey)
    }

    fn keep_changes_after(&mut self, changes_seen: ChangesSeen) {
        if let ChangesSeen::UpTo(seen) = changes_seen {
            self.seen_by_all = self.seen_by_all.min(seen);
        }
    }

    /// Moves the times of the sessions that are dated after `limit` back to `now`, and returns whether there were any.
    pub fn redate(&mut self, edit: &Edit, limit: Timestamp, now: Timestamp) -> Result<bool> {
        let mut found = false;
        for (id, _) in self.postdated.extract_if(.., |&mut (_, active_at)| active_at > limit) {
            found |= backend::with_temporary_context(|| redate(&edit.app, &id, now))?;
        }
        Ok(found)
    }

    /// Whether a postdated session is left.
    pub fn has_postdated(&self) -> bool {
        !self.postdated.is_empty()
    }

    /// Replaces the sessions that were over at `cutoff` by their records. It deletes the records and session changes
    /// that were no longer needed by then.
    pub fn prune(mut self, edit: &Edit, cutoff: Timestamp) -> Result<()> {
        let app = &edit.app;
        for id in std::mem::take(&mut self.over) {
            backend::with_temporary_context(|| {
                let Some((session, row)) = session::find_for_writing(app.id, &id)? else { return Ok(()) };
                let changes_seen = session.changes_seen;
                if !delete_if_over(app, session, row, cutoff, retention::ended_session_horizon(&app.settings, cutoff))?
                {
                    self.keep_changes_after(changes_seen);
                }
                Result::<()>::Ok(())
            })?;
        }
        ended_session::prune(app.id, retention::ended_session_horizon(&app.settings, cutoff))?;
        session_change::prune(app.id, self.seen_by_all, cutoff.plus(-KEPT_FOR_OPEN_LOGINS))
    }
}

/// Deletes a session that was over at `cutoff`, revokes its access tokens, and returns whether it did. It leaves a
/// record if the session ended after `record_horizon`.
pub(super) fn delete_if_over(
    app: &App,
    mut session: Session,
    row: RowId,
    cutoff: Timestamp,
    record_horizon: Timestamp,
) -> Result<bool> {
    let stored_as_ended = session.timeline.ended.is_some();
    let Some(ending) = session.ending(app, cutoff)? else { return Ok(false) };
    if session::try_lock_row(row)? != RowLock::Held {
        return Ok(false);
    }
    let now = backend::now();
    let kept_from = ending.at.map_or(cutoff, |ended_at| ended_at.min(now));
    if kept_from > record_horizon {
        ended_session::insert(&session, ending, kept_from)?;
    }
    let last_refresh = if session.remove_mark()? {
        Some(now)
    } else {
        Some(now.min(session.timeline.expires_at)).filter(|_| !stored_as_ended)
    };
    if let Some(last_refresh) = last_refresh
        && last_expiry(app, &session, last_refresh) >= retention::token_horizon(cutoff)
    {
        refuse_access_tokens(app, &session, last_refresh)?;
    }
    session::delete(row).map(|()| true)
}

fn redate(app: &App, id: &Uuid, now: Timestamp) -> Result<bool> {
    let Some((mut session, row)) = session::find_for_writing(app.id, id)? else { return Ok(false) };
    if session.state(app, now)? != SessionState::Live || session::try_lock_row(row)? != RowLock::Held {
        return Ok(false);
    }
    // Its row will no longer show that it has tokens from the future, so no later revocation could cover them.
    let tokens = TokensOf::Sessions(subject_revocation_id(&session.subject()?));
    Revocation::dated_now(app.id, tokens, session.timeline.active_at)?.write()?;
    session.timeline = session.timeline.redated(&*client::settings_for(app, session.claims.get())?, now);
    session.update(row).map(|()| true)
}

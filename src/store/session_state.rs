//! Whether a session is live, and if not, why and since when.
//!
//! Three things decide it: the session's row; the app's changes that the row has not seen; and the mark that a change
//! leaves on each session that it ends. A change locks no session, so a refresh may extend one until the change
//! commits, and the mark overrules that refresh.

use super::app::App;
use super::revocation::{REVOKED_TOKENS, RevokedBy};
use super::session::{ChangesSeen, Session};
use super::{client, revoked_token, session_change};
use crate::jose::Timestamp;
use crate::jose::identity::session_revocation_id;
use crate::lifecycle::session::{Ending, SessionState, Timeouts};
use crate::pg::error::Result;

/// The mark is an entry in the list of revoked tokens that never expires, so it refuses the session's tokens too.
const MARK_EXPIRES_AT: Timestamp = Timestamp::MAX;

impl Session {
    /// Returns the session's state at `now`. It first applies the app's changes that the session has not seen, in
    /// memory only.
    pub fn state(&mut self, app: &App, now: Timestamp) -> Result<SessionState> {
        match self.changes_seen {
            ChangesSeen::UpTo(seen) => {
                if seen < app.session_changes && self.timeline.ended.is_none() {
                    self.apply_changes_after(seen, app, now)?;
                }
                self.changes_seen = ChangesSeen::UpTo(app.session_changes);
            }
            // It stays over even if the clock has gone back since.
            ChangesSeen::Final => self.timeline.expires_at = self.timeline.expires_at.min(now),
        }
        Ok(self.timeline.state(now))
    }

    /// Returns how the session had ended by `now`, for its record, or `None` if it was live.
    pub fn ending(&mut self, app: &App, now: Timestamp) -> Result<Option<Ending>> {
        let SessionState::Over(mut ending) = self.state(app, now)? else { return Ok(None) };
        if self.timeline.ended.is_none() && ending.cause.is_none() {
            // An earlier release did not note which timeout applies. The present settings are the best evidence.
            let timeouts = Timeouts::of(&*client::settings_for(app, self.claims.get())?);
            ending.cause = self.timeline.under(timeouts).expires_by;
        }
        if app.session_changes > 0
            && let Some(marked_at) = revoked_token::revoked_for_ever_at(self.app_id, &session_revocation_id(self.id))?
        {
            ending.at = Some(ending.at.map_or(marked_at, |at| at.min(marked_at)));
        }
        Ok(Some(ending))
    }

    /// Whether the session is over at `now`. This is for a pass over many sessions: it looks for a mark only if a
    /// change concerns the session. So it misses one that left a tenant while that was being dropped, until its next
    /// refresh.
    pub fn seems_over(mut self, app: &App, now: Timestamp) -> Result<bool> {
        if let ChangesSeen::UpTo(seen) = self.changes_seen
            && seen < app.session_changes
            && !session_change::kept(app.id, app.session_changes)?.may_alter(seen, &self.affiliation())
        {
            self.changes_seen = ChangesSeen::UpTo(app.session_changes);
        }
        Ok(self.state(app, now)? != SessionState::Live)
    }

    fn apply_changes_after(&mut self, seen: i64, app: &App, now: Timestamp) -> Result<()> {
        let kept = session_change::kept(app.id, app.session_changes)?;
        self.timeline = kept.replay(self.timeline, seen, &self.affiliation());
        if self.timeline.ended.is_some() {
            self.ended_by = kept.dropper(seen, &self.affiliation());
        } else if self.timeline.state(now) == SessionState::Live && self.is_marked_as_ended()? {
            self.timeline.ended = Some(kept.ending_by_mark(&self.timeline, seen, &self.affiliation()));
        }
        if kept.closes_window(&self.timeline, seen, &self.affiliation()) {
            self.chain.forget_parent();
        }
        Ok(())
    }

    /// Marks the session as ended by a session change, without locking its row. The mark is an entry in the list of
    /// revoked tokens that never expires, so the session's access tokens are refused from then on.
    pub fn mark_as_ended(&self, at: Timestamp) -> Result<()> {
        revoked_token::revoke_for_ever(self.app_id, &session_revocation_id(self.id), at)
    }

    /// Deletes the mark of [`Self::mark_as_ended`], and returns whether there was one.
    pub fn remove_mark(&self) -> Result<bool> {
        REVOKED_TOKENS.remove(self.app_id, &session_revocation_id(self.id), MARK_EXPIRES_AT)
    }

    fn is_marked_as_ended(&self) -> Result<bool> {
        REVOKED_TOKENS.has_entry_since(self.app_id, &session_revocation_id(self.id), MARK_EXPIRES_AT, RevokedBy::All)
    }
}

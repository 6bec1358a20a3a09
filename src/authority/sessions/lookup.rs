//! Finding a session as it stands now, and locking it.

use std::ops::Deref;
use std::rc::Rc;

use uuid::Uuid;

use crate::jose::Timestamp;
use crate::jose::identity::session_revocation_id;
use crate::lifecycle::refresh_token::Chain;
use crate::lifecycle::session_change::replay;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::{RowId, RowLock};
use crate::store::app::App;
use crate::store::permitted::{Monitor, Permitted, PrivilegeType};
use crate::store::revocation::{REVOKED_TOKENS, RevokedBy};
use crate::store::session::{self, ALL_CHANGES, Session};
use crate::store::{grant, session_change};

/// Takes the shared lock that keeps an app from being dropped, for a call that writes its sessions. Gives the app as it
/// is after any wait.
pub(super) fn app_for_sessions<P: PrivilegeType>(app: Permitted<P>) -> Result<Permitted<P>> {
    lock_app(app, Permitted::check)
}

/// [`app_for_sessions`] for a call that needs no privilege, because a refresh token is its authority.
pub(super) fn app_for_token_holder(name: &str) -> Result<Rc<App>> {
    lock_app(App::get(name)?, App::get)
}

fn lock_app<A: Deref<Target = App>>(mut app: A, get: fn(&str) -> Result<A>) -> Result<A> {
    backend::require_writable()?;
    // Lock, read again, and start over if the app was dropped and made again meanwhile.
    loop {
        session::lock_app_shared(app.id)?;
        let again = get(&app.name)?;
        if again.id == app.id {
            return Ok(again);
        }
        app = again;
    }
}

/// A session with all its app's changes applied.
pub(super) struct LockedSession {
    pub session: Session,
    pub access: Access,
    /// The time, which like the app was read after any wait for the session.
    pub now: Timestamp,
    pub app: Rc<App>,
}

/// Whether a session that was found may be written.
#[derive(Clone, Copy)]
pub(super) enum Access {
    /// Its row is locked until the transaction ends. The session may be over.
    Locked(RowId),
    /// Its row says that it has ended. Nothing will change it any more.
    Ended,
    /// It is over, and a rotation that is still open has deleted it.
    BeingPruned,
}

/// A session counts as not there unless `is_known` says so, and then nothing is locked or waited for.
pub(super) fn lock(app: &App, id: &Uuid, is_known: impl Fn(&Chain) -> bool) -> Result<Option<LockedSession>> {
    loop {
        let Some((session, row)) = session::find(app.id, id)?.filter(|(session, _)| is_known(&session.chain)) else {
            return Ok(None);
        };
        if session.timeline.ended {
            return LockedSession::new(app, session, Access::Ended).map(Some);
        }
        let lock = session::try_lock_row(row)?;
        if lock == RowLock::BeingDeleted {
            let locked = LockedSession::new(app, session.clone(), Access::BeingPruned)?;
            if !locked.session.timeline.is_live(locked.now) {
                return Ok(Some(locked));
            }
        }
        // This waits even for a session that seems to have run out, because a refresh may be about to commit.
        if lock == RowLock::Held || session::lock_row(row)? {
            return LockedSession::new(app, session, Access::Locked(row)).map(Some);
        }
    }
}

impl LockedSession {
    fn new(app: &App, mut session: Session, access: Access) -> Result<Self> {
        // The clock is read first, so that no token is dated after the retirement of a key that the app then offers.
        let (now, app) = (backend::now(), App::get(&app.name)?);
        catch_up(&app, &mut session)?;
        Ok(Self { session, access, now, app })
    }
}

/// When a session runs out, for the view `jwt.sessions`. `None` if it has ended, or the caller may not see it.
pub fn end_of(app: &Permitted<Monitor>, id: &Uuid) -> Result<Option<Timestamp>> {
    if !grant::sees_sessions(app.id)? {
        return Ok(None);
    }
    let Some((mut session, _)) = session::find(app.id, id)? else { return Ok(None) };
    catch_up(app, &mut session)?;
    Ok((!session.timeline.ended).then_some(session.timeline.expires_at))
}

/// Applies the app's changes that the session has not seen. It writes nothing.
pub(super) fn catch_up(app: &App, session: &mut Session) -> Result<()> {
    if session.changes_seen < app.session_changes && !session.timeline.ended {
        let kept = session_change::kept(app)?;
        let mut timeline = replay(session.timeline, session.changes_seen, &kept, session);
        // A change may have cut the session short, though a refresh that ran before it committed makes it look alive.
        if timeline.is_live(backend::now()) {
            timeline.ended = REVOKED_TOKENS.has_entry_since(
                app.id,
                &session_revocation_id(session.id),
                Timestamp::MAX,
                RevokedBy::All,
            )?;
        }
        session.timeline = timeline;
        if kept.iter().any(|change| change.number > session.changes_seen && change.closes_window(&timeline, session)) {
            session.chain.forget_parent();
        }
    }
    if session.changes_seen != ALL_CHANGES {
        session.changes_seen = app.session_changes;
    }
    Ok(())
}

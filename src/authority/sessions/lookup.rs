//! Finding a session as it stands now, and locking it.

use std::ops::Deref;
use std::rc::Rc;

use uuid::Uuid;

use crate::jose::Timestamp;
use crate::lifecycle::refresh_token::Chain;
use crate::lifecycle::session::SessionState;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::{RowId, RowLock};
use crate::store::app::App;
use crate::store::permitted::{Permitted, PrivilegeType};
use crate::store::session::{self, Session};

/// Takes the shared lock that blocks `drop_app`, for a call that writes the app's sessions. Returns the app as it is
/// after any wait, with the privilege checked again.
pub(in crate::authority) fn app_for_sessions<P: PrivilegeType>(app: Permitted<P>) -> Result<Permitted<P>> {
    lock_app(app, Permitted::check)
}

/// Takes the shared lock that blocks `drop_app`, and returns the app as it is after any wait. It checks no privilege,
/// for calls that a refresh token authorizes.
pub(in crate::authority) fn app_for_token_holder(name: &str) -> Result<Rc<App>> {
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

/// A session that [`lock`] found, with all its app's changes applied. [`Self::access`] says whether its row is locked.
pub(in crate::authority) struct LockedSession {
    pub session: Session,
    pub state: SessionState,
    pub access: Access,
    /// The time, which like the app was read after any wait for the session.
    pub now: Timestamp,
    pub app: Rc<App>,
}

/// Whether a session that was found may be written.
#[derive(Clone, Copy)]
pub(in crate::authority) enum Access {
    /// The session's row is locked until the transaction ends. The session may be over.
    Locked(RowId),
    /// The session's row says that it has ended. Nothing will change it any more.
    Ended,
    /// The session is over, and a rotation that has not committed has deleted its row.
    BeingPruned,
}

/// Finds a session and locks its row, unless it is stored as ended or is being pruned. Returns `None`, without locking
/// or waiting, if there is no such session or `is_known` rejects its refresh token chain.
pub(in crate::authority) fn lock(
    app: &App,
    id: &Uuid,
    is_known: impl Fn(&Chain) -> bool,
) -> Result<Option<LockedSession>> {
    loop {
        let Some((session, row)) = session::find(app.id, id)?.filter(|(session, _)| is_known(&session.chain)) else {
            return Ok(None);
        };
        if session.timeline.ended.is_some() {
            return LockedSession::new(app, session, Access::Ended).map(Some);
        }
        let lock = session::try_lock_row(row)?;
        if lock == RowLock::BeingDeleted {
            let locked = LockedSession::new(app, session.clone(), Access::BeingPruned)?;
            if locked.state != SessionState::Live {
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
        let state = session.state(&app, now)?;
        Ok(Self { session, state, access, now, app })
    }
}

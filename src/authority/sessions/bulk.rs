//! Operations on all of an app's sessions: session changes, and deleting.
//!
//! A change locks no session and waits for none. It is kept for each session to catch up with, and only the access
//! tokens of those that it ends are refused at once. A refresh may mint more of those until the change commits, so
//! [`Session::mark_as_ended`] refuses them with no end, until `rotate` deletes the session.

use crate::authority::keys::edit::Edit;
use crate::authority::tokens::verification;
use crate::lifecycle::session::SessionState;
use crate::lifecycle::session_change::{Effect, Membership, SessionChange};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::app::App;
use crate::store::session::{self, Session};
use crate::store::{api_key_upkeep, ended_session, session_change, session_secret};

/// Persists a change to the app's sessions, and marks those that it ends. It increments [`App::session_changes`] in
/// memory, so the caller must then write the app's row.
pub(in crate::authority) fn change(edit: &mut Edit, effect: Effect) -> Result<()> {
    let app = &mut edit.app;
    verification::keep_identity(app);
    let number = app.session_changes + 1;
    let change = SessionChange { number, made_at: backend::now(), effect };
    if !matches!(change.effect, Effect::EarlierWindows(_)) {
        session::each(app.id, |session| {
            if is_cut_short(app, &session, &change)? {
                session.mark_as_ended(change.made_at)?;
            }
            Ok(())
        })?;
    }
    app.session_changes = number;
    session_change::insert(app.id, &change)
}

fn is_cut_short(app: &App, session: &Session, change: &SessionChange) -> Result<bool> {
    match &change.effect {
        Effect::TenantDropped(tenant) => {
            return Ok(session.timeline.ended.is_none() && session.affiliation().belongs_to(tenant));
        }
        Effect::Timeouts(new) if new.for_session(&session.affiliation()).is_some() => {}
        _ => return Ok(false),
    }
    let mut session = session.clone();
    let before = session.state(app, change.made_at)?;
    let after = change.applied_to(session.timeline, &session.affiliation()).state(change.made_at);
    Ok(before == SessionState::Live && after != SessionState::Live)
}

/// Deletes all the app's sessions with their records, its session changes, the secret that knows their tokens, and its
/// API keys. It waits for every transaction that is writing those, and blocks new ones until this transaction ends.
pub(in crate::authority) fn delete(edit: &Edit) -> Result<()> {
    session::lock_app_exclusive(edit.app.id)?;
    if edit.app.session_changes > 0 {
        // A mark never expires, and goes with its session.
        session::each(edit.app.id, |session| session.remove_mark().map(drop))?;
    }
    session::delete_all(edit.app.id)?;
    ended_session::delete_all(edit.app.id)?;
    api_key_upkeep::delete_all(&edit.app)?;
    session_secret::delete(edit.app.id)?;
    session_change::delete_all(edit.app.id)
}

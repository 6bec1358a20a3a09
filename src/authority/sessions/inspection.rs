//! What has become of a session, for a caller with the `inspect` privilege. Nothing here locks or writes.

use uuid::Uuid;

use crate::jose::Timestamp;
use crate::lifecycle::session::Refusal;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::ended_session::{self, EndedSession};
use crate::store::permitted::{Inspect, Permitted};
use crate::store::session::{self, Session};

/// A session that the app has a row or a record of.
pub enum Found {
    Live(Box<Session>),
    Ended(EndedSession),
}

/// Finds a session as it stands now, with the app's changes applied.
pub fn find(app: &Permitted<Inspect>, id: &Uuid) -> Result<Option<Found>> {
    // In this order, because `rotate` may replace the row by a record in between.
    let Some((mut session, _)) = session::find(app.id, id)? else {
        return Ok(ended_session::find(app.id, id)?.map(Found::Ended));
    };
    Ok(Some(match session.ending(app, backend::now())? {
        None => Found::Live(session.into()),
        Some(ending) => Found::Ended(EndedSession {
            ending,
            refusal: if session.timeline.ended.is_some() { Refusal::Revoked } else { Refusal::Expired },
            ended_by: session.ended_by,
            shared_hash: session.chain.shared_hash,
        }),
    }))
}

/// Returns when a session expires, for the view `jwt.sessions`. Returns `None` if it is gone or was ended.
pub fn end_of(app: &Permitted<Inspect>, id: &Uuid) -> Result<Option<Timestamp>> {
    let Some((mut session, _)) = session::find(app.id, id)? else { return Ok(None) };
    // The view asks as of its statement's start, so a session that has run out since then still gives its time.
    session.state(app, backend::now())?;
    Ok(session.timeline.ended.is_none().then_some(session.timeline.expires_at))
}

//! `jwt.erase_subject`, which deletes what the app knows of a user before the retention ends.

use super::lookup::app_for_sessions;
use super::{ending, pruning};
use crate::authority::keys::edit::Edit;
use crate::jose::Timestamp;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::permitted::{Admin, Permitted};
use crate::store::{api_key, api_key_upkeep, ended_session, event, session};

/// Revokes the subject, and deletes its sessions, their records, its API keys and its events. Returns the number of
/// sessions. What stays is a hash of the subject, which refuses its earlier tokens.
pub fn erase_subject(app: &Permitted<Admin>, subject: &str) -> Result<i64> {
    // The order of locks is sessions, the app, API keys.
    ending::revoke_all_but_api_keys(&*app_for_sessions(Permitted::<Admin>::check(&app.name)?)?, subject)?;
    let edit = Edit::begin(app, "erase_subject")?;
    let app = &edit.app;
    let mut count = ended_session::delete_of_subject(app.id, subject)?;
    for id in session::ids_of_subject(app.id, subject)? {
        let was_deleted = backend::with_temporary_context(|| match session::find_for_writing(app.id, &id)? {
            // A session that has started since the revocation is live, and stays.
            Some((session, row)) => pruning::delete_if_over(app, session, row, backend::now(), Timestamp::MAX),
            None => Ok(false),
        })?;
        count += i64::from(was_deleted);
    }
    api_key::revoke_of_subject(app.id, subject)?;
    api_key_upkeep::delete_revoked_of_subject(app, subject)?;
    // Before the deleting, so that no later event takes the id of one that is gone.
    edit.log(None, None, &format!("{count} sessions"))?;
    event::delete_of_subject(app, subject)?;
    Ok(count)
}

//! Stored times that lie in the future, because the clock was ahead when they were written: finding and repairing them.
//!
//! No repair makes a refused token valid that this database has signed.

use crate::authority::keys::edit::Edit;
use crate::authority::sessions::pruning::Survey;
use crate::jose::{DAY, Timestamp};
use crate::lifecycle::clock::{self, Runs};
use crate::pg::backend;
use crate::pg::error::{Result, quoted};
use crate::pg::report::Report;
use crate::store::app::App;
use crate::store::key::KeyRow;
use crate::store::{event, revoked_subject, rotation, session, session_change};

/// Names the kinds of the app's stored times that lie in the future, apart from those of its keys. It reads few rows,
/// so it leaves out a session that was only refreshed in the future.
pub(super) fn find(app: &App, now: Timestamp) -> Result<Vec<&'static str>> {
    let limit = clock::skew_limit(now);
    let kinds = [
        ("the last run of rotate", rotation::runs(app)?.last > limit),
        ("a subject's revocation", revoked_subject::has_postdated(app.id, now)?),
        ("a session", session::any_started_after(app.id, limit)?),
        ("a change to sessions", session_change::kept(app.id, app.session_changes)?.has_change_after(limit)),
        ("a change to the grace period", grace_period_lead(app, now)?.is_some()),
    ];
    Ok(kinds.into_iter().filter(|&(_, is_found)| is_found).map(|(kind, _)| kind).collect())
}

/// Repairs the app's stored times that lie in the future, and records that in the audit trail. If it may be the clock
/// that is wrong, it only warns.
pub(super) fn repair(edit: &mut Edit, runs: Runs, sessions: &Survey) -> Result<()> {
    let now = backend::now();
    if runs.are_both_ahead_of(now) {
        let app = quoted(&edit.app.name);
        Report::warning(format!("the clock is behind the last runs of rotate for app {app}, at {}", runs.last))
            .hint(
                "If the clock is wrong, put it right. If it is right, run rotate again to repair what is dated ahead.",
            )
            .warn();
        return Ok(());
    }
    let lead = grace_period_lead(&edit.app, now)?;
    if let Some(lead) = lead {
        let caches_until = &mut edit.app.settings.history.caches_until;
        *caches_until = caches_until.plus(-lead);
    }
    // Before the revocations, because this adds some.
    let sessions = sessions.redate(edit, now)?;
    let revocations_until = revoked_subject::redate(edit.app.id, now)?;
    edit.app.postdated_until = edit.app.postdated_until.max(revocations_until);
    if lead.is_some() || revocations_until.is_some() {
        edit.row = edit.app.update(edit.row)?;
    }
    let kinds = [
        ("keys", redate_keys(edit, lead.is_some(), runs.earlier, now)?),
        ("revocations", revocations_until.is_some()),
        ("sessions", sessions > 0),
        ("changes to sessions", session_change::redate(edit.app.id, clock::skew_limit(now), now)?),
        ("the grace period", lead.is_some()),
    ];
    let repaired: Vec<_> = kinds.into_iter().filter(|&(_, was_found)| was_found).map(|(kind, _)| kind).collect();
    if repaired.is_empty() {
        return Ok(());
    }
    edit.log(None, None, &format!("repaired times in the future, of: {}", repaired.join(", ")))
}

/// Returns by how many microseconds the clock was ahead, if the time until which verifiers may hold an old key set was
/// worked out then. That time may rightly be far off, so it is the audit trail that tells.
fn grace_period_lead(app: &App, now: Timestamp) -> Result<Option<i64>> {
    let caches_until = app.settings.history.caches_until;
    if !clock::is_far_ahead(caches_until, now) {
        return Ok(None);
    }
    let changed_at = event::first_time_after(app, now.plus(DAY))?;
    Ok(changed_at.filter(|&at| !clock::is_ahead(at, caches_until)).map(|at| at.0 - now.0))
}

/// Redates the postdated keys, and returns whether there were any. If `grace_was_repaired`, the keys that were waiting
/// for the old date wait anew too.
fn redate_keys(edit: &Edit, grace_was_repaired: bool, last_right: Timestamp, now: Timestamp) -> Result<bool> {
    let mut found = false;
    let since = if grace_was_repaired { Timestamp::MIN } else { now };
    KeyRow::each_changed_since(&edit.app, since, |mut key| {
        let was_waiting = grace_was_repaired && key.life.ready_at.is_some_and(|ready_at| ready_at > now);
        if key.life.is_postdated(now) || was_waiting {
            found = true;
            key.life = key.life.redated(&edit.app.settings, last_right, now);
            key.write()?;
        }
        Ok(())
    })?;
    Ok(found)
}

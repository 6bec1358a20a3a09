//! Stored times that lie in the future, because the clock was ahead when they were written: finding and repairing them.
//!
//! No repair makes a refused token valid that this database has signed.

use crate::authority::keys::edit::Edit;
use crate::authority::sessions::pruning::Survey;
use crate::jose::Timestamp;
use crate::lifecycle::State;
use crate::lifecycle::clock::{self, Runs};
use crate::pg::backend;
use crate::pg::error::{Result, quoted};
use crate::pg::report::Report;
use crate::store::app::App;
use crate::store::key::KeyRow;
use crate::store::{api_key_upkeep, catalog, revoked_subject, session, session_change};

/// Names the kinds of the app's stored times that lie in the future. It reads few rows, so it leaves out a session that
/// was only refreshed in the future.
pub(super) fn find(app: &App, now: Timestamp) -> Result<Vec<&'static str>> {
    let (limit, mut has_key) = (clock::skew_limit(now), false);
    KeyRow::each_changed_since(app, limit, |_| {
        has_key = true;
        Ok(())
    })?;
    Ok(those_found([
        ("a key", has_key),
        ("a subject's revocation", revoked_subject::last_postdated(app.id, limit)?.is_some()),
        ("a session", session::any_started_after(app.id, limit)?),
        ("an API key", api_key_upkeep::any_created_after(app.id, limit)?),
        ("a change to sessions", session_change::kept(app.id, app.session_changes)?.has_change_after(limit)),
        ("a change to the grace period", app.settings.history.caches_dated_at > limit),
    ]))
}

fn those_found<const N: usize>(kinds: [(&'static str, bool); N]) -> Vec<&'static str> {
    kinds.into_iter().filter(|&(_, is_found)| is_found).map(|(kind, _)| kind).collect()
}

/// Repairs the app's stored times that lie in the future, as far as that is safe if this run's clock is wrong, and
/// records that in the audit trail. Returns whether it did some of the work and left the rest to the next run.
pub(super) fn repair(edit: &mut Edit, runs: Runs, sessions: &mut Survey) -> Result<bool> {
    let now = backend::now();
    if runs.are_both_ahead_of(now) {
        let app = quoted(&edit.app.name);
        Report::warning(format!("the clock is behind the last runs of rotate for app {app}, at {}", runs.last))
            .hint(
                "If the clock is wrong, put it right. If it is right, run rotate again to repair what is dated ahead.",
            )
            .warn();
        return Ok(false);
    }
    if !sessions.has_postdated() && find(&edit.app, now)?.is_empty() {
        return Ok(false);
    }
    let limit = runs.surely_wrong_after(now);
    let repairs_grace = edit.app.settings.history.caches_dated_at > limit;
    if repairs_grace {
        edit.app.settings.redate_caches(now);
    }
    let repaired = those_found([
        ("keys", redate_keys(edit, runs, repairs_grace, now)?),
        // Before the revocations, because this adds some.
        ("sessions", sessions.redate(edit, limit, now)?),
        ("revocations", redate_revocations(&mut edit.app, limit, now)?),
        ("API keys", api_key_upkeep::redate(edit.app.id, limit, now)?),
        ("changes to sessions", session_change::redate(edit.app.id, limit, now)?),
        ("the grace period", repairs_grace),
    ]);
    edit.row = edit.app.update(edit.row)?;
    if !repaired.is_empty() {
        edit.log(None, None, &format!("repaired times in the future, of: {}", repaired.join(", ")))?;
    }
    Ok(sessions.has_postdated() || !find(&edit.app, now)?.is_empty())
}

/// Lets newer tokens past the postdated revocations: those of `sign` at once, which revives none, and other issuers'
/// if the revocation is dated after `limit`. Returns whether it changed anything. The caller must write the app's row.
fn redate_revocations(app: &mut App, limit: Timestamp, now: Timestamp) -> Result<bool> {
    if !catalog::current()?.has_clock_repairs() {
        return Ok(false);
    }
    let before = app.postdated_until;
    app.postdated_until = before.max(revoked_subject::last_postdated(app.id, clock::skew_limit(now))?);
    Ok(revoked_subject::redate(app.id, limit, now)? || app.postdated_until != before)
}

/// Redates the postdated keys, and returns whether there were any. If `grace_was_repaired`, the keys that were waiting
/// for its old date wait anew too.
fn redate_keys(edit: &Edit, runs: Runs, grace_was_repaired: bool, now: Timestamp) -> Result<bool> {
    let mut found = false;
    KeyRow::each_changed_since(&edit.app, if grace_was_repaired { Timestamp::MIN } else { now }, |mut key| {
        // A retired key that is dated too early is removed while its tokens are valid. Any other only rotates early.
        let limit =
            if key.life.state == State::Retired { runs.surely_wrong_after(now) } else { clock::skew_limit(now) };
        let was_waiting = grace_was_repaired && key.life.ready_at.is_some_and(|ready_at| ready_at > now);
        if key.life.since > limit || was_waiting {
            found = true;
            key.life = key.life.redated(&edit.app.settings, runs.earlier, now);
            key.write()?;
        }
        Ok(())
    })?;
    Ok(found)
}

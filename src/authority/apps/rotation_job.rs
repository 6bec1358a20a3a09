//! `jwt.rotate`, which rotates an app's keys and prunes its tables, and the pg_cron job that calls it.
//!
//! pg_cron keeps each role's jobs apart, but an app has one job whoever scheduled it, so the helpers run as the
//! extension's owner. The job itself runs as the caller.

use super::{grants, postdated};
use crate::authority::keys::edit::{Change, Edit};
use crate::authority::keys::rotation::require_next_keys_ready;
use crate::authority::keys::stock::KeyStock;
use crate::authority::sessions::pruning::Survey;
use crate::jose::Timestamp;
use crate::lifecycle::plan::Goal;
use crate::lifecycle::retention;
use crate::pg::error::Result;
use crate::pg::{backend, role, spi, subtransaction};
use crate::store::app::App;
use crate::store::grant::{self, Privilege};
use crate::store::permitted::{Permitted, Rotate};
use crate::store::revocation::{REVOKED_SUBJECTS, REVOKED_TOKENS};
use crate::store::schema::APP;
use crate::store::{api_key, api_key_upkeep, event, rotation, session_secret};

/// Rotates the app's keys that are due, prunes its sessions, API keys, revocations, events and grants, and returns the
/// changes to keys. With `force` it rotates whether or not a rotation is due, but fails if a next key is not ready.
pub fn rotate(app: &Permitted<Rotate>, force: bool) -> Result<Vec<Change>> {
    Rotation::prepare(app, force)?.run(app)
}

/// The slow part of a rotation, which is done before the app is locked.
struct Rotation {
    force: bool,
    stock: KeyStock,
    sessions: Survey,
}

fn goal(force: bool, cutoff: Timestamp) -> Goal<'static> {
    if force { Goal::RotateNow { cutoff } } else { Goal::RotateDue { cutoff } }
}

impl Rotation {
    fn prepare(app: &Permitted<Rotate>, force: bool) -> Result<Self> {
        backend::require_writable()?;
        let cutoff = rotation::runs(app)?.cutoff(backend::now());
        let stock = KeyStock::for_goal(app, &app.settings, goal(force, cutoff))?;
        Ok(Self { force, stock, sessions: Survey::take(app, cutoff)? })
    }

    fn run(self, app: &Permitted<Rotate>) -> Result<Vec<Change>> {
        let Self { force, stock, mut sessions } = self;
        let mut edit = Edit::begin_with(stock, app, "rotate")?;
        edit.restart_uncommitted_clocks()?;
        let runs = rotation::runs(&edit.app)?;
        let left_postdated = postdated::repair(&mut edit, runs, &mut sessions)?;
        if force {
            require_next_keys_ready(&edit)?;
        }
        let now = backend::now();
        let cutoff = runs.cutoff(now);
        let mut subjects = retention::settings_horizon(&edit.app.settings, cutoff);
        let rotated = edit
            .update_all_keys(goal(force, cutoff), |key| subjects = subjects.min(retention::key_horizon(key, cutoff)))?;
        if api_key::any_live(edit.app.id, cutoff)? {
            subjects = subjects.plus(-retention::LATEST_MINT);
        }
        sessions.prune(&edit, cutoff)?;
        api_key_upkeep::prune(&edit.app, retention::ended_session_horizon(&edit.app.settings, cutoff))?;
        REVOKED_TOKENS.prune(edit.app.id, retention::token_horizon(cutoff))?;
        REVOKED_SUBJECTS.prune(edit.app.id, subjects)?;
        REVOKED_SUBJECTS.delete_superseded(edit.app.id)?;
        event::prune_of_sessions(&edit.app, cutoff)?;
        grants::forget_dropped_roles(&edit)?;
        session_secret::create_if_missing(edit.app.id)?;
        rotation::record(&edit.app, runs.followed_by(now, left_postdated))?;
        Ok(rotated)
    }
}

/// The outcome of one app's rotation: the changes to its keys, or the error message.
pub type Outcome = Result<Vec<Change>, String>;

/// Rotates every app on which the caller has the `rotate` privilege. Each runs in a subtransaction, so a failure rolls
/// back that app alone.
pub fn rotate_all() -> Result<Vec<(String, Outcome)>> {
    backend::require_writable()?;
    // Each app stays locked until the transaction ends, so all are prepared before any is locked.
    let mut prepared = vec![];
    for app in App::all()? {
        if grant::caller_has(app.id, Privilege::Rotate)? {
            let rotation = subtransaction::attempt(|| Rotation::prepare(&Permitted::check(&app.name)?, false))?;
            prepared.push((app.name, rotation));
        }
    }
    let mut outcomes = vec![];
    for (name, rotation) in prepared {
        let outcome = match rotation {
            Ok(rotation) => subtransaction::attempt(|| rotation.run(&Permitted::check(&name)?))?,
            Err(cause) => Err(cause),
        };
        outcomes.push((name, outcome));
    }
    Ok(outcomes)
}

/// Schedules the app's pg_cron rotation job, to run as `current_user`, and returns the job's id.
pub fn schedule(app: &Permitted<Rotate>, schedule: &str) -> Result<i64> {
    let edit = &Edit::begin(app, "schedule_rotation")?;
    let caller = u32::from(role::current_user()).to_string();
    let rows = spi::query_as(APP.owner()?, c"SELECT jwt._schedule($1, $2, $3)", &[&edit.app.name, schedule, &caller])?;
    edit.log(None, None, schedule)?;
    Ok(rows[0][0].parse().expect("the helper returns a bigint"))
}

/// Removes the app's pg_cron rotation job, if it has one.
pub fn unschedule(app: &Permitted<Rotate>) -> Result<()> {
    let edit = &Edit::begin(app, "unschedule_rotation")?;
    let rows = spi::query_as(APP.owner()?, c"SELECT jwt._unschedule($1, insist => true)", &[&edit.app.name])?;
    if rows[0][0] == "0" { Ok(()) } else { edit.log(None, None, "") }
}

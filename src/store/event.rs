//! The audit trail: for each app, ring buffers of its latest events.
//!
//! Any user can cause an event of a session or an API key, so those have a ring of their own, under the negative of the
//! app's id, and cannot evict what an admin did. An event's id counts through both rings, and its ring position (the
//! column `place`) through its own.

use super::app::App;
use super::catalog;
use super::schema::{EVENT, EVENT_BY_NUMBER};
use crate::jose::{DAY, Timestamp};
use crate::pg::error::Result;
use crate::pg::table::Condition::{AtLeast, Int};
use crate::pg::table::{LockMode, Lockable, Row, RowLock, Values};
use crate::pg::{backend, role};

const KEPT_PER_RING: i64 = 10_000;
/// How far back to look for an old event whose removal was rolled back.
const LOOK_BACK: i64 = 32;
/// How long a session's event is kept. It names its subject, so it must not stay for ever.
const KEPT_OF_SESSIONS: i64 = 30 * DAY;
const MAX_DETAIL_CHARS: usize = 500;
/// The ring that records dropped apps. No grant names it, so only superusers see it.
const DROPPED_APPS: i64 = 0;

/// One row of the audit trail, before it is written.
pub struct Event<'a> {
    pub app: &'a App,
    /// The name of the SQL function that caused the event.
    pub action: &'a str,
    pub tenant: Option<&'a str>,
    pub kid: Option<&'a str>,
    pub detail: &'a str,
}

impl Event<'_> {
    /// Appends the event to the app's audit trail, and evicts the oldest event if the ring is full.
    pub fn record(&self) -> Result<()> {
        self.record_in(self.app.id, None)
    }

    /// Appends the event to the ring for the app's session events. This waits for no other transaction to end.
    pub fn record_of_session(&self, subject: &str) -> Result<()> {
        if catalog::current()?.has_event_subjects() {
            self.record_in(-self.app.id, Some(&as_named_after(self.detail, subject)))
        } else {
            Event { detail: &format!("{} of {subject}", self.detail), ..*self }.record_in(-self.app.id, None)
        }
    }

    /// Deletes all the app's events, and records this one in the ring for dropped apps.
    pub fn record_as_last(&self) -> Result<()> {
        [self.app.id, -self.app.id].into_iter().try_for_each(|ring| EVENT_BY_NUMBER.delete_all(&[Int(ring)]))?;
        self.record_in(DROPPED_APPS, None)
    }

    fn record_in(&self, ring: i64, subject: Option<&str>) -> Result<()> {
        let Self { app, action, tenant, kid, detail } = self;
        let detail =
            Some(detail.chars().take(MAX_DETAIL_CHARS).collect::<String>()).filter(|detail| !detail.is_empty());
        let (actor, login) = (role::name(role::current_user()), role::name(role::session_user()));

        let numbering = EVENT.lock_value(Lockable::Int(ring.abs()), LockMode::Exclusive)?;
        let ((own_id, own_position), (other_id, _)) = (last_numbers(ring)?, last_numbers(-ring)?);
        let (id, ring_position) = (own_id.max(other_id) + 1, own_position + 1);
        let values: Values = &[
            ("app_id", &ring),
            ("id", &id),
            ("app", &app.name),
            ("at", &backend::now()),
            ("actor", &actor),
            ("login", &login),
            ("action", action),
            ("tenant", tenant),
            ("kid", kid),
            ("detail", &detail),
            ("place", &ring_position),
        ];
        let of_session: Values = if subject.is_some() { &[("subject", &subject)] } else { &[] };
        EVENT.insert(&[values, of_session].concat())?;
        numbering.release();
        self.remove_up_to(ring, ring_position - KEPT_PER_RING)
    }

    fn remove_up_to(&self, ring: i64, ring_position: i64) -> Result<()> {
        // No event's id is less than its ring position.
        let oldest = [Int(ring), AtLeast(ring_position - LOOK_BACK)];
        EVENT_BY_NUMBER.find(&oldest, |row| {
            let is_kept = numbers(row)?.1 > ring_position;
            if !is_kept && EVENT.try_lock_row(row.id())? == RowLock::Held {
                EVENT.delete(row.id())?;
            }
            Ok(is_kept.then_some(()))
        })?;
        Ok(())
    }
}

/// Deletes the app's session events that were over 30 days old at `cutoff`, skipping those that another transaction has
/// locked.
pub fn prune_of_sessions(app: &App, cutoff: Timestamp) -> Result<()> {
    let (ring, mut last_deleted) = (-app.id, 0);
    EVENT_BY_NUMBER.delete_chosen(&[Int(ring)], |row| {
        let is_old = row.get::<Timestamp>("at")? < cutoff.plus(-KEPT_OF_SESSIONS);
        if !is_old || EVENT.try_lock_row(row.id())? != RowLock::Held {
            return Ok(None);
        }
        last_deleted = row.get("id")?;
        Ok(Some(row.id()))
    })?;
    // Ids count on from the last event, and programs that copy the trail rely on never seeing one twice.
    if last_deleted > last_numbers(app.id)?.0 && !EVENT_BY_NUMBER.has(&[Int(ring), AtLeast(last_deleted)])? {
        let detail = "deleted the events of sessions and API keys that were over 30 days old";
        Event { app, action: "rotate", tenant: None, kid: None, detail }.record()?;
    }
    Ok(())
}

/// Deletes all the app's session events.
pub fn delete_of_sessions(app: &App) -> Result<()> {
    EVENT_BY_NUMBER.delete_all(&[Int(-app.id)])
}

/// Deletes the session events that name the subject. The catalog must have the column for that.
pub fn delete_of_subject(app: &App, subject: &str) -> Result<()> {
    EVENT_BY_NUMBER.delete_chosen(&[Int(-app.id)], |row| {
        let detail = row.get::<Option<String>>("detail")?.unwrap_or_default();
        // Releases before 0.4.0 wrote the subject at the end of the detail.
        let (what, named) = match row.get::<Option<String>>("subject")? {
            Some(named) => (detail.as_str(), named),
            None => detail.split_once(" of ").map_or(("", String::new()), |(what, named)| (what, named.into())),
        };
        // Whoever holds the row's lock is deleting it too, but may roll back.
        Ok((named == as_named_after(what, subject) && EVENT.lock_row(row.id())?).then(|| row.id()))
    })
}

/// Cuts a subject to the room that is left after this detail. The view shows both as one, and SQL would cut that by
/// bytes in a SQL_ASCII database.
fn as_named_after(detail: &str, subject: &str) -> String {
    subject.chars().take(MAX_DETAIL_CHARS.saturating_sub(detail.chars().count() + " of ".len())).collect()
}

/// The id and ring position of a ring's last event, even one that is not committed or has just been deleted. Zeroes for
/// none.
fn last_numbers(ring: i64) -> Result<(i64, i64)> {
    Ok(EVENT_BY_NUMBER.last_written(&[Int(ring)], numbers)?.unwrap_or_default())
}

/// An event's id and ring position. In a row that 0.1.0 wrote, `place` is NULL and the id serves as the position.
fn numbers(row: &Row) -> Result<(i64, i64)> {
    let id = row.get("id")?;
    let ring_position: Option<i64> = row.get("place")?;
    Ok((id, ring_position.unwrap_or(id)))
}

//! The changes that an app's sessions may have yet to see. Writers hold the app's lock.
//!
//! New timeouts or a new reuse window take a row for the app, if its own change, and one for each client that differs.

use std::rc::Rc;

use super::cache::Cache;
use super::catalog;
use super::schema::{SESSION_CHANGE, SESSION_CHANGE_BY_NUMBER};
use crate::jose::Timestamp;
use crate::lifecycle::session::Timeouts;
use crate::lifecycle::session_change::{ChangeLog, Effect, PerClient, SessionChange, Tenant};
use crate::pg::error::Result;
use crate::pg::table::Condition::Int;
use crate::pg::table::{Row, Values};

/// The client of a row that is about the whole app. No real client has an empty name.
const NO_CLIENT: &str = "";

thread_local! {
    /// The kept changes, by the app's id and the number of its last change. Weighed in rows.
    static CHANGES: Cache<(i64, i64), Rc<ChangeLog>> = Cache::new(4096);
}

/// Returns the app's retained session changes, through the cache. It stops at `last_number`, which is the app's
/// `session_changes`, so that they agree with the app's settings.
pub fn kept(app_id: i64, last_number: i64) -> Result<Rc<ChangeLog>> {
    CHANGES.with(|changes| {
        changes.get_or_load(&(app_id, last_number), || {
            let (mut kept, mut rows) = (vec![], 0);
            SESSION_CHANGE_BY_NUMBER.each(&[Int(app_id)], |row| {
                rows += 1;
                read_into(&mut kept, row)
            })?;
            kept.retain(|change| change.number <= last_number);
            Ok((Rc::new(ChangeLog::new(kept)), rows + 1))
        })
    })
}

/// Inserts a session change, as one row for the app, if it applies there, and one for each client with its own value.
pub fn insert(app_id: i64, change: &SessionChange) -> Result<()> {
    let insert_row = |client: &str, effect: Values| {
        let key: Values = &[("app_id", &app_id), ("number", &change.number), ("client", &client)];
        SESSION_CHANGE.insert(&[key, &[("made_at", &change.made_at)], effect].concat())
    };
    match &change.effect {
        Effect::Timeouts(new) => rows_of(new).try_for_each(|(client, timeouts)| {
            insert_row(client, &[("idle_timeout", &timeouts.idle), ("lifetime", &timeouts.lifetime)])
        }),
        Effect::EarlierWindows(earlier) => {
            rows_of(earlier).try_for_each(|(client, window)| insert_row(client, &[("earlier_window", window)]))
        }
        Effect::TenantDropped(Tenant { name, claim, dropped_by }) => {
            let role: Values = if catalog::current()?.has_endings() { &[("made_by", dropped_by)] } else { &[] };
            insert_row(NO_CLIENT, &[&[("tenant", name as _), ("tenant_claim", claim as _)], role].concat())
        }
    }
}

fn rows_of<T>(values: &PerClient<T>) -> impl Iterator<Item = (&str, &T)> {
    let of_clients = values.of_clients.iter().map(|(client, value)| (client.as_str(), value));
    values.of_app.iter().map(|value| (NO_CLIENT, value)).chain(of_clients)
}

/// Deletes the app's oldest session changes: those made before `made_before` and numbered up to `seen_by_all`. It stops
/// at the first that must be kept, so it leaves no gap.
pub fn prune(app_id: i64, seen_by_all: i64, made_before: Timestamp) -> Result<()> {
    let mut is_keeping = false;
    SESSION_CHANGE_BY_NUMBER.delete_chosen(&[Int(app_id)], |row| {
        is_keeping |= row.get::<i64>("number")? > seen_by_all || row.get::<Timestamp>("made_at")? >= made_before;
        Ok((!is_keeping).then(|| row.id()))
    })
}

/// Dates the app's changes that were made after `limit` at `now`, and returns whether there were any. Such a change
/// would pass over every session that runs out before its date.
pub fn redate(app_id: i64, limit: Timestamp, now: Timestamp) -> Result<bool> {
    SESSION_CHANGE.lock_row_exclusive()?;
    let mut found = false;
    SESSION_CHANGE_BY_NUMBER.each(&[Int(app_id)], |row| {
        if row.get::<Timestamp>("made_at")? > limit {
            found = true;
            SESSION_CHANGE.write(Some(row.id()), &[("made_at", &now)])?;
        }
        Ok(())
    })?;
    Ok(found)
}

/// Deletes all the app's session changes.
pub fn delete_all(app_id: i64) -> Result<()> {
    SESSION_CHANGE_BY_NUMBER.delete_all(&[Int(app_id)])
}

/// Adds the row to the changes that have been read so far.
fn read_into(changes: &mut Vec<SessionChange>, row: &Row) -> Result<()> {
    let (number, client, made_at) = (row.get("number")?, row.get::<String>("client")?, row.get("made_at")?);
    let window = if catalog::current()?.has_earlier_windows() { row.get("earlier_window")? } else { None };
    if changes.last().is_none_or(|last| last.number != number) {
        let effect = match (row.get("tenant")?, window) {
            (Some(name), _) => {
                let dropped_by = if catalog::current()?.has_endings() { row.get("made_by")? } else { None };
                Effect::TenantDropped(Tenant { name, claim: row.get("tenant_claim")?, dropped_by })
            }
            (None, Some(_)) => Effect::EarlierWindows(PerClient::default()),
            (None, None) => Effect::Timeouts(PerClient::default()),
        };
        changes.push(SessionChange { number, made_at, effect });
    }
    match (changes.last_mut().map(|change| &mut change.effect), window) {
        (Some(Effect::EarlierWindows(earlier)), Some(window)) => put(earlier, client, window),
        (Some(Effect::Timeouts(new)), _) => {
            put(new, client, Timeouts { idle: row.get("idle_timeout")?, lifetime: row.get("lifetime")? });
        }
        _ => {}
    }
    Ok(())
}

fn put<T>(values: &mut PerClient<T>, client: String, value: T) {
    if client == NO_CLIENT {
        values.of_app = Some(value);
    } else {
        values.of_clients.insert(client, value);
    }
}

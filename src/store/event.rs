//! The audit trail: for each app, a ring of its latest events.

use super::app::App;
use super::schema::{EVENT, EVENT_BY_NUMBER};
use crate::pg::error::Result;
use crate::pg::table::Condition::Int;
use crate::pg::table::Lockable;
use crate::pg::{backend, role};

const KEPT_PER_APP: i64 = 10_000;
const MAX_DETAIL_CHARS: usize = 500;
/// The ring that records dropped apps. No grant names it, so only superusers see it.
const DROPPED_APPS: i64 = 0;

pub struct Event<'a> {
    pub app: &'a App,
    /// The SQL function at work.
    pub action: &'a str,
    pub tenant: Option<&'a str>,
    pub kid: Option<&'a str>,
    pub detail: &'a str,
}

impl Event<'_> {
    /// The caller holds the app's lock.
    pub fn record(&self) -> Result<()> {
        self.record_in(self.app.id)
    }

    /// Replaces the app's events by this one.
    pub fn record_as_last(&self) -> Result<()> {
        EVENT_BY_NUMBER.delete_all(&[Int(self.app.id)])?;
        EVENT.lock_value(Lockable::Int(DROPPED_APPS))?;
        self.record_in(DROPPED_APPS)
    }

    fn record_in(&self, ring: i64) -> Result<()> {
        let Self { app, action, tenant, kid, detail } = self;
        let last = EVENT_BY_NUMBER.last(&[Int(ring)], |row| row.get("id"))?;
        let number: i64 = last.unwrap_or(0) + 1;
        let detail =
            Some(detail.chars().take(MAX_DETAIL_CHARS).collect::<String>()).filter(|detail| !detail.is_empty());
        let (actor, login) = (role::name(role::current_user()), role::name(role::session_user()));
        EVENT.insert(&[
            ("app_id", &ring),
            ("id", &number),
            ("app", &app.name),
            ("at", &backend::now()),
            ("actor", &actor),
            ("login", &login),
            ("action", action),
            ("tenant", tenant),
            ("kid", kid),
            ("detail", &detail),
        ])?;
        EVENT_BY_NUMBER.delete_all(&[Int(ring), Int(number - KEPT_PER_APP)])
    }
}

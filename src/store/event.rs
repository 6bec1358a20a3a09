//! The audit trail: for each app, a ring of its latest events.

use super::schema::{EVENT, EVENT_BY_NUMBER};
use crate::authority::edit::Edit;
use crate::pg::error::{Result, quoted};
use crate::pg::report::Report;
use crate::pg::table::Condition::Int;
use crate::pg::{backend, role};

const KEPT_PER_APP: i64 = 10_000;
const MAX_DETAIL_CHARS: usize = 500;
/// The ring that records dropped apps. No grant names it, so only superusers see it.
const DROPPED_APPS: i64 = 0;

impl Edit {
    pub fn log(&self, tenant: Option<&str>, kid: Option<&str>, detail: &str) -> Result<()> {
        self.log_in(self.app.id, tenant, kid, detail)
    }

    /// Replaces the app's events by one that says it was dropped.
    pub fn log_drop(&self) -> Result<()> {
        EVENT_BY_NUMBER.delete_all(&[Int(self.app.id)])?;
        EVENT.lock_value(DROPPED_APPS)?;
        self.log_to_server("");
        self.log_in(DROPPED_APPS, None, None, "")
    }

    /// For what a rollback or a drop must not be able to hide.
    pub fn log_to_server(&self, what: &str) {
        let (role, app) = (quoted(&role::name(role::current_user())), quoted(&self.app.name));
        Report::new(b"00000", format!("pg_jwt_keys: role {role} called {} in app {app}{what}", self.action)).log();
    }

    fn log_in(&self, ring: i64, tenant: Option<&str>, kid: Option<&str>, detail: &str) -> Result<()> {
        let last =
            EVENT_BY_NUMBER.last(&[Int(ring)], |row| row.columns.take::<i64>("app_id").and(row.columns.take("id")))?;
        let number: i64 = last.unwrap_or(0) + 1;
        let detail =
            Some(detail.chars().take(MAX_DETAIL_CHARS).collect::<String>()).filter(|detail| !detail.is_empty());
        let (actor, login) = (role::name(role::current_user()), role::name(role::session_user()));
        EVENT.insert(&[
            &ring,
            &number,
            &self.app.name,
            &backend::now(),
            &actor,
            &login,
            &self.action,
            &tenant,
            &kid,
            &detail,
        ])?;
        EVENT_BY_NUMBER.delete_all(&[Int(ring), Int(number - KEPT_PER_APP)])
    }
}

//! What the views in `sql/views.sql` and `sql/health.sql` call.

use pgrx::pg_sys::Oid;
use uuid::Uuid;

use crate::authority::apps::configuration;
use crate::authority::apps::health::{self, Finding};
use crate::authority::sessions::inspection::{self, Found};
use crate::jose::json::Object;
use crate::jose::keys::Key;
use crate::jose::{Algorithm, Interval, Timestamp};
use crate::lifecycle::session::Cause;
use crate::lifecycle::{self, retention};
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::export::sql_functions;
use crate::pg::jsonb::Jsonb;
use crate::pg::table::Ctid;
use crate::store::grant::{self, Privilege};
use crate::store::permitted::{Inspect, Permitted};
use crate::store::schema::{API_KEY, APP, KEY, SESSION};
use crate::store::session::Affiliation;
use crate::store::session_change;

sql_functions! {
    reads is_visible(app_id);
    reads sees_sessions(app_id);
    reads guards_scans();
    reads session_end(app, session_id);
    reads may_alter_session(app_id, last_change, changes_seen, tenants, claims);
    reads session_ending(app, session_id);
    reads on_record_since(app);
    reads settings(app);
    reads is_overwritten(relation, place);
    reads public_jwk(public_key, algorithm, kid);
    reads public_pem(public_key, algorithm);
    reads findings();
    reads app_findings(app);
    reads shared_findings();
    reads may_rotate(app_id, role);
    reads overdue_after(rotation_interval);
}

fn is_visible(app_id: i64) -> Result<bool> {
    grant::caller_has(app_id, Privilege::Monitor)
}

fn sees_sessions(app_id: i64) -> Result<bool> {
    grant::caller_has(app_id, Privilege::Inspect)
}

/// The planner calls this to fold it into a constant, and so loads the library in time for `pg::guarded_scans`.
fn guards_scans() -> Result<bool> {
    Ok(true)
}

fn session_end(app: &str, session_id: Uuid) -> Result<Option<Timestamp>> {
    // An old snapshot can show the sessions of an app that has been dropped since.
    Permitted::if_held(app)?.map_or(Ok(None), |app| inspection::end_of(&app, &session_id))
}

/// `ended_at`, `cause` and `ended_by`.
type EndingRow = (Option<Timestamp>, Option<&'static str>, Option<String>);

fn session_ending(app: &str, session_id: Uuid) -> Result<Vec<EndingRow>> {
    let found = Permitted::if_held(app)?.map_or(Ok(None), |app| inspection::find(&app, &session_id))?;
    let Some(Found::Ended(ended)) = found else { return Ok(vec![]) };
    Ok(vec![(ended.ending.at, ended.ending.cause.map(Cause::name), ended.ended_by)])
}

fn on_record_since(app: &str) -> Result<Option<Timestamp>> {
    let app = Permitted::<Inspect>::if_held(app)?;
    Ok(app.map(|app| retention::ended_session_horizon(&app.settings, backend::now())))
}

fn may_alter_session(app_id: i64, last_change: i64, seen: i64, tenants: Vec<String>, claims: Jsonb) -> Result<bool> {
    Ok(session_change::kept(app_id, last_change)?.may_alter(seen, &Affiliation { claims, tenants: &tenants }))
}

fn settings(app: &str) -> Result<Vec<(Option<String>, Object<'static>)>> {
    Permitted::if_held(app)?.map_or(Ok(vec![]), |app| configuration::settings_as_json(&app))
}

fn is_overwritten(relation: &str, ctid: Ctid) -> Result<bool> {
    let table =
        [&APP, &KEY, &SESSION, &API_KEY].into_iter().find(|table| table.name.text.to_bytes() == relation.as_bytes());
    table.ok_or_else(|| Error::bad_argument("relation must be _app, _key, _session or _api_key"))?.is_overwritten(ctid)
}

fn public_jwk(public_key: &[u8], algorithm: Algorithm, kid: &str) -> Result<Option<Object<'static>>> {
    Ok(Key::from_stored(algorithm, Some(public_key.into()), None).public_jwk(kid)?)
}

fn public_pem(public_key: &[u8], algorithm: Algorithm) -> Result<Option<String>> {
    Ok(Key::from_stored(algorithm, Some(public_key.into()), None).public_pem()?)
}

/// `app`, `severity`, `problem` and `hint`.
type HealthRow = (String, String, String, String);

fn health_row((app, finding): (String, Finding)) -> HealthRow {
    (app, finding.severity, finding.problem, finding.hint)
}

fn findings() -> Result<Vec<HealthRow>> {
    Ok(health::findings()?.into_iter().map(health_row).collect())
}

fn app_findings(app: &str) -> Result<Vec<(String, String, String)>> {
    Ok(health::app_findings(app)?.into_iter().map(|it| (it.severity, it.problem, it.hint)).collect())
}

fn shared_findings() -> Result<Vec<HealthRow>> {
    Ok(health::shared_findings()?.into_iter().map(health_row).collect())
}

fn may_rotate(app_id: i64, role: Oid) -> Result<bool> {
    grant::role_has(role, app_id, Privilege::Rotate)
}

fn overdue_after(rotation_interval: Interval) -> Result<Interval> {
    Ok(lifecycle::health::overdue_after(rotation_interval))
}

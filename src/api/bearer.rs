//! Self-service and token exchange.

use uuid::Uuid;

use super::api_keys::{CreatedRows, created_rows};
use crate::authority::bearer::exchange::{self, Exchanged, Wanted};
use crate::authority::bearer::self_service::{self, OwnSession};
use crate::jose::{Interval, Timestamp, scope};
use crate::pg::arguments::{RawText, argument_group};
use crate::pg::error::Result;
use crate::pg::export::sql_functions;
use crate::pg::jsonb::JsonbBuffer;
use crate::store::api_key::ApiKey;

sql_functions! {
    reads my_sessions(app);
    writes end_my_session(app, session_id);
    reads my_api_keys(app);
    writes create_my_api_key(app, name, scopes, expires_in);
    writes revoke_my_api_key(app, id);
    reads exchange(app, token, wanted);
}

/// `id`, `device`, `created_at`, `refreshed_at`, `expires_at` and `is_current`.
type SessionRow = (Uuid, Option<JsonbBuffer>, Timestamp, Timestamp, Timestamp, bool);

fn my_sessions(app: &str) -> Result<Vec<SessionRow>> {
    let row = |OwnSession { session, device, is_current }| {
        let times = session.timeline;
        (session.id, device, times.created_at, times.refreshed_at, times.expires_at, is_current)
    };
    Ok(self_service::sessions(app)?.into_iter().map(row).collect())
}

fn end_my_session(app: &str, id: Uuid) -> Result<bool> {
    self_service::end_session(app, &id)
}

/// `id`, `name`, `hint`, `scope`, `created_at`, `expires_at` and `last_used_at`.
type KeyRow = (Uuid, String, String, Option<String>, Timestamp, Option<Timestamp>, Option<Timestamp>);

fn my_api_keys(app: &str) -> Result<Vec<KeyRow>> {
    let row = |key: ApiKey| {
        let scope = key.claims.get().member("scope")?.as_ref().map(scope::text);
        Ok((key.id, key.name, key.hint, scope, key.created_at, key.expires_at, key.last_used_at))
    };
    self_service::api_keys(app)?.into_iter().map(row).collect()
}

fn create_my_api_key(app: &str, name: &str, scopes: Vec<String>, expires_in: Option<Interval>) -> Result<CreatedRows> {
    self_service::create_api_key(app, name, &scopes, expires_in).map(created_rows)
}

fn revoke_my_api_key(app: &str, id: Uuid) -> Result<bool> {
    self_service::revoke_api_key(app, &id)
}

argument_group!('a, Wanted<'a> { audience, scopes, expires_in });

fn exchange(app: &str, token: RawText, wanted: Wanted) -> Result<Vec<Exchanged>> {
    Ok(vec![exchange::exchange(app, token.0, &wanted)?])
}

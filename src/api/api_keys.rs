//! API keys.

use uuid::Uuid;

use crate::authority::api_keys::management::{self, Created};
use crate::jose::{Interval, Timestamp};
use crate::pg::error::Result;
use crate::pg::export::sql_functions;
use crate::pg::jsonb::Jsonb;
use crate::store::permitted::Permitted;

sql_functions! {
    writes create_api_key(app, claims, name, expires_in);
    writes revoke_api_key(app, id);
}

/// The one row of a new key: `id`, `api_key` and `expires_at`.
pub type CreatedRows = Vec<(Uuid, String, Option<Timestamp>)>;

pub fn created_rows(Created { id, text, expires_at }: Created) -> CreatedRows {
    vec![(id, text, expires_at)]
}

fn create_api_key(app: &str, claims: Jsonb, name: &str, expires_in: Option<Interval>) -> Result<CreatedRows> {
    management::create(Permitted::check(app)?, claims, name, expires_in).map(created_rows)
}

fn revoke_api_key(app: &str, id: Uuid) -> Result<bool> {
    management::revoke(Permitted::check(app)?, &id)
}

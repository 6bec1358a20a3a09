//! Making and revoking an API key.

use uuid::Uuid;

use super::identity;
use crate::authority::sessions::claims_function::TokenClaims;
use crate::authority::sessions::lookup::app_for_sessions;
use crate::authority::sessions::stored_claims::{checked_subject, fails_rule};
use crate::authority::tokens::{signing, verification};
use crate::jose::identity::{new_id, subject_revocation_id};
use crate::jose::{Interval, Timestamp};
use crate::lifecycle::api_key::NewKey;
use crate::lifecycle::settings::a_second_to_a_century;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::Jsonb;
use crate::pg::table::LockMode;
use crate::store::api_key::{self, ApiKey};
use crate::store::app::App;
use crate::store::event::Event;
use crate::store::permitted::{Permitted, Revoke, Sign};
use crate::store::session;

const MAX_LIVE_KEYS: usize = 100;
const MAX_NAME_BYTES: usize = 255;

/// A new key, with the only copy of its text.
pub struct Created {
    pub id: Uuid,
    pub text: String,
    pub expires_at: Option<Timestamp>,
}

/// Makes a key for the subject in `claims`. With no `expires_in`, it does not expire.
pub fn create(app: Permitted<Sign>, claims: Jsonb, name: &str, expires_in: Option<Interval>) -> Result<Created> {
    let app = app_for_sessions(app)?;
    api_key::lock_changes(app.id, LockMode::Shared)?;
    insert(&*App::get(&app.name)?, "create_api_key", claims, name, expires_in)
}

/// Makes a key, and records that as the event `action`. It checks no privilege. The caller holds the app's lock for
/// sessions, and [`api_key::lock_changes`].
pub(in crate::authority) fn insert(
    app: &App,
    action: &str,
    claims: Jsonb,
    name: &str,
    expires_in: Option<Interval>,
) -> Result<Created> {
    let json = claims.to_object("claims")?;
    let subject = checked_subject(&json, "an API key")?;
    if json.get("api_key").is_some() {
        return Err(Error::bad_argument("claims of an API key must not have \"api_key\"")
            .detail("Each of its tokens gets the key's id as that claim."));
    }
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(Error::bad_argument("name must have 1 to 255 bytes"));
    }
    if let Some(Err(rule)) = expires_in.as_ref().map(a_second_to_a_century) {
        return Err(Error::bad_argument(format!("expires_in {rule}")).hint("Give NULL for a key that never expires."));
    }
    let (now, NewKey { text, hash, hint }) = (backend::now(), NewKey::generate());
    let key = ApiKey {
        last_used_at: None,
        app_id: app.id,
        id: new_id(now),
        created_at: now,
        expires_at: expires_in.map(|span| now.after(span)),
        subject: subject.into(),
        name: name.into(),
        hint,
        claims: claims.to_buffer(),
        revocation: None,
    };
    // Claims that cannot be signed must fail here, and not at every request. The token is thrown away.
    if app.settings.claims_function.is_none()
        && !signing::meets_rule(app, &identity::mint(app, &key, &TokenClaims::Stored, None, now)?.token)?
    {
        return Err(fails_rule(app));
    }
    let counting = session::lock_subject(&subject_revocation_id(subject))?;
    if api_key::count_possibly_live(app.id, subject, now)? >= MAX_LIVE_KEYS {
        return Err(Error::limit("a subject may have at most 100 live API keys").hint("Revoke one first."));
    }
    key.insert(&hash)?;
    counting.release();
    record(app, action, "created", &key)?;
    Ok(Created { id: key.id, text, expires_at: key.expires_at })
}

/// Revokes the key with this id and its tokens, and returns whether it was live.
pub fn revoke(app: Permitted<Revoke>, id: &Uuid) -> Result<bool> {
    let app = app_for_sessions(app)?;
    api_key::lock_changes(app.id, LockMode::Shared)?;
    revoke_as(&app, "revoke_api_key", id)
}

/// Revokes a key, records that as the event `action`, and returns whether the key was live. It checks no privilege. The
/// caller holds the same locks as for [`insert`].
pub(in crate::authority) fn revoke_as(app: &App, action: &str, id: &Uuid) -> Result<bool> {
    verification::keep_identity(app);
    let Some(key) = api_key::revoke(app.id, id, action)? else { return Ok(false) };
    record(app, action, "revoked", &key)?;
    Ok(key.is_live(backend::now()))
}

fn record(app: &App, action: &str, verb: &str, key: &ApiKey) -> Result<()> {
    let detail = format!("{verb} API key {}", key.id);
    Event { app, action, tenant: None, kid: None, detail: &detail }.record_of_session(&key.subject)
}

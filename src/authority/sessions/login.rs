//! Starting, refreshing and updating a session.

use uuid::Uuid;

use super::access_tokens;
use super::claims_function::{self, TokenClaims};
use super::ending::end_keeping_identity;
use super::lookup::{self, Access, LockedSession, app_for_sessions, app_for_token_holder};
use super::stored_claims::{checked_subject, fails_rule};
use crate::authority::tokens::signing::{self, AccessToken};
use crate::jose::Timestamp;
use crate::jose::compact::trim_whitespace_and_bom;
use crate::jose::identity::{new_id, subject_revocation_id};
use crate::jose::json::Json;
use crate::lifecycle::Settings;
use crate::lifecycle::refresh_token::{Chain, RefreshToken};
use crate::lifecycle::session::{Cause, RefreshVerdict, Refusal, SessionState, Timeline};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::jsonb::Jsonb;
use crate::pg::{backend, durability};
use crate::store::app::App;
use crate::store::event::Event;
use crate::store::permitted::{Permitted, Sign};
use crate::store::session::{ChangesSeen, Session};
use crate::store::{client, ended_session, session_secret};

const MAX_DEVICE_BYTES: usize = 8 * 1024;

/// The access token and refresh token that a login or a refresh returns.
pub struct Tokens {
    pub session_id: Uuid,
    pub access: String,
    pub refresh: String,
    /// The seconds until the access token expires.
    pub expires_in: i32,
}

/// Starts a session for the subject in `claims`, and returns its first tokens. Fails if the app's `claims_function`
/// denies the login, or if the access token would fail its `claim_rule`.
pub fn start(app: Permitted<Sign>, claims: Jsonb, device: Option<Jsonb>) -> Result<Tokens> {
    let app = app_for_sessions(app)?;
    let json = claims.to_object("claims")?;
    let subject = checked_subject(&json, "a session")?;
    if device.is_some_and(|device| !device.fits_in(MAX_DEVICE_BYTES)) {
        return Err(Error::limit("device must have at most 8 KiB, and nest at most 64 levels deep"));
    }
    let starting = access_tokens::lock_for_login(&app, subject_revocation_id(subject))?;
    // Both are read after any wait, and in this order: see `LockedSession::new`.
    let (now, app) = (backend::now(), App::get(&app.name)?);
    let settings = client::settings_for(&app, claims)?;
    let id = new_id(now);
    let (chain, token) = Chain::start(id, session_secret::find(app.id)?.as_ref());
    let mut session = Session {
        app_id: app.id,
        id,
        timeline: Timeline::start(&settings, now),
        changes_seen: ChangesSeen::UpTo(app.session_changes),
        access_until: now,
        claims: claims.to_buffer(),
        tenants: vec![],
        chain,
        ended_by: None,
    };
    let token_claims = claims_function::claims_for(&app, claims, "sid", id)?.ok_or_else(claims_function::denied)?;
    let tokens = issue(&app, &settings, &mut session, &token_claims, &token, now)?.ok_or_else(|| fails_rule(&app))?;
    session.insert(subject, device)?;
    starting.release();
    Ok(tokens)
}

/// Exchanges a refresh token of the app `name` for new tokens, or returns why it was refused. A refusal is no error,
/// because an error would roll back the ending of a stolen session.
pub fn refresh(name: &str, token: &[u8]) -> Result<Result<Tokens, Refusal>> {
    let arrived = backend::now();
    let app = app_for_token_holder(name)?;
    if trim_whitespace_and_bom(token).is_empty() {
        return Ok(Err(Refusal::Missing));
    }
    let Some(token) = RefreshToken::parse(token) else { return Ok(Err(Refusal::UnknownSession)) };
    let Some(locked) = lookup::lock(&app, &token.session(), |chain| chain.owns(&token))? else {
        return refusal_by_record(&app, &token).map(Err);
    };
    let app = locked.app.clone();
    let settings = client::settings_for(&app, locked.session.claims.get())?;
    let presented = locked.session.chain.generation_of(&token);
    let verdict = locked.session.timeline.verdict(&settings, presented, arrived, locked.now);
    if let RefreshVerdict::Refuse(refusal) = verdict {
        record_refusal(locked, refusal)?;
        return Ok(Err(refusal));
    }
    let Some(claims) = claims_function::claims_for(&app, locked.session.claims.get(), "sid", locked.session.id)? else {
        record_refusal(locked, Refusal::Denied)?;
        return Ok(Err(Refusal::Denied));
    };
    let LockedSession { mut session, access: Access::Locked(row), now, .. } = locked else {
        unreachable!("a session that is not locked is over")
    };
    let current = if verdict == RefreshVerdict::Advance {
        session.timeline = session.timeline.refreshed(&settings, now);
        session.chain.advance(&token)
    } else {
        session.timeline = session.timeline.retried(&settings, now);
        session.chain.current_from(&token)
    };
    let Some(tokens) = issue(&app, &settings, &mut session, &claims, &current, now)? else {
        return Ok(Err(Refusal::ClaimMismatch));
    };
    session.update(row)?;
    Ok(Ok(tokens))
}

/// Returns why a token is refused whose session has no row. While the session is on record, its cause decides.
fn refusal_by_record(app: &App, token: &RefreshToken) -> Result<Refusal> {
    let record = ended_session::find(app.id, &token.session())?;
    let record = record.filter(|record| token.has_shared_hash(&record.shared_hash));
    Ok(record.map_or(Refusal::UnknownSession, |record| record.refusal))
}

/// Persists the refusal, so that a later change of settings cannot revive the session.
fn record_refusal(mut locked: LockedSession, refusal: Refusal) -> Result<()> {
    let Access::Locked(row) = locked.access else { return Ok(()) };
    if refusal != Refusal::Expired {
        if refusal == Refusal::Reused {
            log_reuse(&locked.app, &locked.session)?;
        }
        // A session that is over keeps its own cause. Its access tokens are refused here too, which a dropped tenant
        // has not done if the login had yet to commit.
        end_keeping_identity(locked, if refusal == Refusal::Reused { Cause::Reused } else { Cause::Denied })?;
        durability::flush_at_commit();
        return Ok(());
    }
    if locked.session.changes_seen != ChangesSeen::Final {
        locked.session.changes_seen = ChangesSeen::Final;
        locked.session.update(row)?;
    }
    Ok(())
}

/// Replaces the stored claims of a live session, for its later access tokens. Fails if they change `sub`, or move the
/// session into or out of a configured client.
pub fn update(app: Permitted<Sign>, id: &Uuid, claims: Jsonb) -> Result<()> {
    let app = app_for_sessions(app)?;
    let json = claims.to_object("claims")?;
    let subject = checked_subject(&json, "a session")?;
    let locked = lookup::lock(&app, id, |_| true)?.filter(|locked| locked.state == SessionState::Live);
    let Some(LockedSession { session, access: Access::Locked(row), now, app, .. }) = locked else {
        return Err(Error::unknown(format!("app {} has no live session {id}", quoted(&app.name))));
    };
    if session.claims.get().member("sub")? != Some(Json::string(subject)) {
        return Err(Error::bad_argument("claim \"sub\" of a session cannot change").hint("Start a new session."));
    }
    require_same_client(&app, session.claims.get(), claims)?;
    // Claims that cannot be signed must fail here, and not at every later refresh. The token is thrown away.
    if app.settings.claims_function.is_none() {
        let settings = client::settings_for(&app, claims)?;
        signing::access_token(&app, &settings, json, &session, now)?.ok_or_else(|| fails_rule(&app))?;
    }
    session.update_with_claims(row, claims)
}

/// Fails if the new claims would give the session another client's settings, which could make a short session long.
fn require_same_client(app: &App, old: Jsonb, new: Jsonb) -> Result<()> {
    let (old, new) = (client::named_in(old), client::named_in(new));
    if old == new {
        return Ok(());
    }
    for name in old.iter().chain(&new) {
        if !client::overrides(app, name)?.is_empty() {
            let message = format!("claim \"client_id\" cannot move a session into or out of client {}", quoted(name));
            return Err(Error::bad_argument(message).hint("Start a new session."));
        }
    }
    Ok(())
}

/// Mints an access token, and notes in the session what it takes to revoke that. `None` if it fails the app's rule.
fn issue(
    app: &App,
    settings: &Settings,
    session: &mut Session,
    claims: &TokenClaims,
    refresh: &RefreshToken,
    now: Timestamp,
) -> Result<Option<Tokens>> {
    let claims = claims.to_object(session.claims.get())?;
    let Some(AccessToken { minted, tenant }) = signing::access_token(app, settings, claims, session, now)? else {
        return Ok(None);
    };
    session.access_until = session.access_until.max(minted.expires_at);
    session.tenants.extend(tenant.filter(|tenant| !session.tenants.contains(tenant)));
    let expires_in = minted.seconds_left(now);
    Ok(Some(Tokens { session_id: session.id, access: minted.token, refresh: refresh.encode(), expires_in }))
}

fn log_reuse(app: &App, session: &Session) -> Result<()> {
    let detail = format!("a refresh token was reused: ended session {}", session.id);
    Event { app, action: "refresh", tenant: None, kid: None, detail: &detail }.record_of_session(&session.subject()?)
}

//! A user's own sessions and API keys. The user is the transaction's identity, which must be a live session's.

use std::rc::Rc;

use uuid::Uuid;

use super::exchange::narrowed_scope;
use crate::authority::api_keys::management::{self, Created};
use crate::authority::sessions::ending::end_keeping_identity;
use crate::authority::sessions::lookup::{self, LockedSession, app_for_token_holder};
use crate::authority::tokens::verification::{self, Verified};
use crate::jose::Interval;
use crate::jose::json::{Json, Object};
use crate::jose::lineage::Credential;
use crate::lifecycle::session::{Cause, SessionState};
use crate::pg::backend;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::jsonb::JsonbBuffer;
use crate::pg::table::LockMode;
use crate::store::api_key::{self, ApiKey};
use crate::store::app::App;
use crate::store::revoked_subject::{self, TokensOf};
use crate::store::session::{self, Session};

/// A user who may serve themselves. Only [`User::of`] can make one.
struct User {
    app: Rc<App>,
    token: Verified,
    subject: String,
    session: Uuid,
}

fn refused(why: &str) -> Error {
    Error::denied("self-service needs the access token of a live session").detail(why)
}

impl User {
    /// Fails with `42501` unless the app has `self_service` and the identity is the access token of a live session. A
    /// session that this transaction has ended still counts, so that it can go on to end the others.
    fn of(app: Rc<App>) -> Result<Self> {
        if !app.settings.self_service {
            return Err(Error::denied(format!("self_service is off for app {}", quoted(&app.name)))
                .hint("An admin of the app turns it on with jwt.configure()."));
        }
        let token =
            verification::identity(&app)?.ok_or_else(|| refused("This transaction has no token of the app."))?;
        if !is_minted_by_session(&app, &token)? {
            return Err(refused("The token is from an API key, an exchange, another issuer or a call of sign."));
        }
        if token.claims().member("act")?.is_some() {
            return Err(refused("The token has the claim act, so someone is acting for its user."));
        }
        let subject = token.claims().member("sub")?.as_ref().and_then(Json::as_str).unwrap_or_default().into();
        let user = Self { session: token.session_id()?.ok_or_else(session_is_over)?, subject, token, app };
        let Some((mut session, row)) = session::find(user.app.id, &user.session)? else {
            return Err(session_is_over());
        };
        let was_ended_here = session.timeline.ended.is_some() && !session.is_committed(row)?;
        let is_live = was_ended_here || session.state(&user.app, backend::now())? == SessionState::Live;
        if is_live && session.subject()? == user.subject { Ok(user) } else { Err(session_is_over()) }
    }

    /// Takes the locks for which `revoke_subject` and `drop_tenant` wait, and returns the session as it then is.
    fn lock_for_api_keys(&self) -> Result<Option<LockedSession>> {
        lookup::lock(&self.app, &self.session, |_| true)?;
        api_key::lock_changes(self.app.id, LockMode::Shared)?;
        lookup::lock(&self.app, &self.session, |_| true)
    }
}

fn session_is_over() -> Error {
    refused("The token's session is over.")
}

/// A caller of `sign` can copy a session's `sid` and `jti`, but the `jti` then does not date the token. A session's own
/// token is dated by its `jti`, or else just after its subject's last revocation.
fn is_minted_by_session(app: &App, token: &Verified) -> Result<bool> {
    let identity = &token.identity;
    let (Some(Credential::Session(_)), [], Some(subject)) =
        (identity.lineage.credential, &identity.lineage.tokens[..], identity.subject)
    else {
        return Ok(false);
    };
    let just_before = identity.issued_at.plus(-1);
    Ok(identity.is_dated_by_jti || revoked_subject::has_entry_at(app.id, TokensOf::Sessions(subject), just_before)?)
}

/// One of the user's live sessions.
pub struct OwnSession {
    pub session: Session,
    pub device: Option<JsonbBuffer>,
    pub is_current: bool,
}

/// Returns the user's live sessions, oldest first.
pub fn sessions(app: &str) -> Result<Vec<OwnSession>> {
    let User { app, subject, session: current, .. } = User::of(App::get(app)?)?;
    let (mut ids, mut live) = (session::ids_of_subject(app.id, &subject)?, vec![]);
    ids.sort_unstable();
    for id in ids {
        if let Some((mut session, _)) = session::find(app.id, &id)?
            && session.state(&app, backend::now())? == SessionState::Live
        {
            live.push(OwnSession { session, device: session::device(app.id, &id)?, is_current: id == current });
        }
    }
    Ok(live)
}

/// Ends one of the user's sessions, and returns whether it was live. Another's is neither locked nor waited for.
pub fn end_session(app: &str, id: &Uuid) -> Result<bool> {
    let user = User::of(app_for_token_holder(app)?)?;
    match session::find(user.app.id, id)? {
        Some((session, _)) if session.subject()? == user.subject => {
            lookup::lock(&user.app, id, |_| true)?.map_or(Ok(false), |it| end_keeping_identity(it, Cause::EndSession))
        }
        _ => Ok(false),
    }
}

/// Returns the user's live API keys, oldest first.
pub fn api_keys(app: &str) -> Result<Vec<ApiKey>> {
    let user = User::of(App::get(app)?)?;
    api_key::live_of_subject(user.app.id, &user.subject, backend::now())
}

/// Makes an API key that stores the user's subject and tenant, and some of their scopes.
pub fn create_api_key(app: &str, name: &str, scopes: &[String], expires_in: Option<Interval>) -> Result<Created> {
    let user = User::of(app_for_token_holder(app)?)?;
    if user.token.claims().member("cnf")?.is_some() {
        return Err(Error::denied("a token that is bound to a key by the claim cnf cannot make an API key"));
    }
    // If `revoke_subject` or `drop_tenant` came first, it has ended the session.
    let locked = user.lock_for_api_keys()?;
    let app = locked.filter(|locked| locked.state == SessionState::Live).ok_or_else(session_is_over)?.app;
    let (identity, mut claims) = (user.token.claims(), Object::default());
    if let Some(name) = &app.settings.tenant_claim
        && let Some(tenant) = identity.member(name)?
    {
        claims.set(name, tenant);
    }
    claims.set("sub", Json::string(&user.subject));
    claims.set("scope", narrowed_scope(identity.member("scope")?.as_ref(), scopes)?);
    management::insert(&app, "create_my_api_key", JsonbBuffer::of(&claims)?.get(), name, expires_in)
}

/// Revokes one of the user's API keys, and returns whether it was live.
pub fn revoke_api_key(app: &str, id: &Uuid) -> Result<bool> {
    let user = User::of(app_for_token_holder(app)?)?;
    // Before the key's row, because the transaction may go on to make the key's replacement.
    user.lock_for_api_keys()?;
    let is_own = api_key::find(user.app.id, id)?.is_some_and(|key| key.subject == user.subject);
    Ok(is_own && management::revoke_as(&user.app, "revoke_my_api_key", id)?)
}

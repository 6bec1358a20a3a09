//! Turning an API key into a short token of the app, which then serves as any other does.
//!
//! Each request reads the key's row and calls the claims function. It is spared only the signature: a connection uses
//! a key's last token again while that has the same claims, still verifies, and has half its life left.

use std::rc::Rc;

use uuid::Uuid;

use crate::authority::sessions::claims_function::{self, TokenClaims};
use crate::authority::tokens::signing::{self, Terms};
use crate::authority::tokens::verification::{self, Verified, VerifyOptions};
use crate::jose::identity::subject_revocation_id;
use crate::jose::mint::{Minted, Source};
use crate::jose::{Reason, Rejection, SECOND, Timestamp, compact, scope};
use crate::lifecycle::api_key::{has_prefix, hash_of};
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::store::api_key::{self, ApiKey};
use crate::store::app::App;
use crate::store::cache::Cache;
use crate::store::{catalog, client, revoked_subject};

/// How far `last_used_at` may be off before it is written again.
const LAST_USE_PRECISION: u64 = 60 * SECOND.unsigned_abs();
/// How many tokens a request mints at most, if each is revoked before it can be verified.
const MAX_MINTS: usize = 10;

thread_local! {
    /// Each key's last token, by the ids of the app and the key. Weighed in bytes.
    static TOKENS: Cache<(i64, Uuid), Rc<KeyToken>> = Cache::new(4 * 1024 * 1024);
}

struct KeyToken {
    text: String,
    claims: TokenClaims,
    renew_at: Timestamp,
}

/// Verifies what a request presents, which is a token or an API key. For a key it gives a token, and notes the use.
pub fn verify_token_or_key(app: &App, presented: &[u8]) -> Result<Verified> {
    let text = compact::trim(presented)?;
    if !has_prefix(text) {
        return verification::verify(app, presented, &VerifyOptions::default());
    }
    let key = find(app, text)?;
    let now = backend::now();
    check_revocation(&key)?;
    check_expiry(&key, now)?;
    let token = match last_token(app, &key, now)? {
        Some(token) => token,
        None => new_token(&app.name, &key)?,
    };
    let is_noted = key.last_used_at.is_some_and(|last| last.0.abs_diff(now.0) < LAST_USE_PRECISION);
    if !is_noted && backend::require_writable().is_ok() {
        api_key::note_use(app.id, &key.id, now)?;
    }
    Ok(token)
}

/// Reads the key that has this text, live or not.
pub(in crate::authority) fn find(app: &App, text: &[u8]) -> Result<ApiKey> {
    let hash = hash_of(text).ok_or_else(|| Reason::UnknownApiKey.because("The API key is damaged or cut short."))?;
    catalog::current()?.require_newest("an API key")?;
    api_key::find_by_hash(app.id, &hash)?
        .ok_or_else(|| Reason::UnknownApiKey.because("The app has no such API key.").into())
}

pub(in crate::authority) fn check_revocation(key: &ApiKey) -> Result<(), Rejection> {
    key.revocation.as_ref().map_or(Ok(()), |_| Err(Reason::Revoked.because("The API key was revoked.")))
}

pub(in crate::authority) fn check_expiry(key: &ApiKey, now: Timestamp) -> Result<(), Rejection> {
    if now < key.expiry() {
        return Ok(());
    }
    Err(Reason::Expired.because(format!("The API key expired at {}.", key.expiry().start_of_second())))
}

fn last_token(app: &App, key: &ApiKey, now: Timestamp) -> Result<Option<Verified>> {
    match TOKENS.with(|tokens| tokens.get(&(app.id, key.id))) {
        Some(last) if now < last.renew_at && last.claims == claims_for(app, key)? => {
            Ok(verification::verify(app, last.text.as_bytes(), &VerifyOptions::default()).ok())
        }
        _ => Ok(None),
    }
}

fn new_token(app_name: &str, key: &ApiKey) -> Result<Verified> {
    let mut mints = 0;
    loop {
        // In this order, so that the claims are no older than the token's date says.
        let subject_revoked_at = revoked_subject::last_settled(key.app_id, subject_revocation_id(&key.subject))?;
        let (now, app) = (backend::now(), App::get(app_name)?);
        // The key may have been revoked, or its app dropped, since it was read.
        let current = api_key::find(app.id, &key.id)?;
        check_revocation(&current.ok_or_else(|| Reason::UnknownApiKey.because("The API key has just been deleted."))?)?;
        let load = || {
            let claims = claims_for(&app, key)?;
            let Minted { token: text, expires_at, .. } = mint(&app, key, &claims, subject_revoked_at, now)?;
            let weight = 200 + text.capacity() + claims.weight();
            Ok((Rc::new(KeyToken { text, claims, renew_at: Timestamp(now.0.midpoint(expires_at.0)) }), weight))
        };
        let token = TOKENS.with(|tokens| tokens.reload((app.id, key.id), load))?;
        mints += 1;
        match verification::verify(&app, token.text.as_bytes(), &VerifyOptions::default()) {
            Err(Error::Rejected(Rejection {
                reason: Reason::Revoked | Reason::KeyRevoked | Reason::UnknownKey,
                ..
            })) if mints < MAX_MINTS => {}
            outcome => return outcome,
        }
    }
}

fn claims_for(app: &App, key: &ApiKey) -> Result<TokenClaims> {
    claims_function::claims_for(app, key.claims.get(), "api_key", key.id)?.ok_or_else(claims_function::denied)
}

/// Mints a token for the key, under its client's settings. It is dated just after `subject_revoked_at`.
pub(super) fn mint(
    app: &App,
    key: &ApiKey,
    claims: &TokenClaims,
    subject_revoked_at: Option<Timestamp>,
    now: Timestamp,
) -> Result<Minted> {
    let stored = key.claims.get();
    let mut json = claims.to_object(stored)?;
    if let (TokenClaims::FromFunction(_), Some(own_scope)) = (claims, stored.member("scope")?) {
        let shared = scope::shared(Some(&own_scope), json.get("scope"));
        scope::replace(&mut json, shared);
    }
    let settings = client::settings_for(app, stored)?;
    let terms = Terms {
        source: Source::ApiKey(key.id),
        typ: settings.session_token_type.as_deref(),
        lifetime: settings.token_lifetime,
        latest_expiry: key.expiry(),
        subject_revoked_at,
    };
    Ok(signing::mint_on_terms(app, json, &terms, now)?.minted)
}

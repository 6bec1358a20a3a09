//! Choosing an app's signing key, and minting with it.

use std::rc::Rc;

use uuid::Uuid;

use crate::jose::claims::tenant_of;
use crate::jose::compact::Unverified;
use crate::jose::engine::Signer;
use crate::jose::identity::subject_revocation_id;
use crate::jose::json::{Json, Object};
use crate::jose::mint::{Issuer, Minted, Request, Source, mint};
use crate::jose::{Algorithm, Interval, SECOND, Timestamp};
use crate::lifecycle::{Settings, State};
use crate::pg::backend;
use crate::pg::error::{Error, Result, literal, quoted};
use crate::pg::jsonb::JsonbBuffer;
use crate::pg::report::Report;
use crate::store::app::App;
use crate::store::cache::Cache;
use crate::store::key::KeyRow;
use crate::store::permitted::{Permitted, Sign};
use crate::store::revoked_subject::{self, TokensOf};
use crate::store::session::Session;
use crate::store::tenant::{self, NO_TENANT};

thread_local! {
    static SIGNERS: Cache<KeySlot, Rc<SigningKey>> = Cache::new(128);
}

/// Which key is wanted.
#[derive(Clone, PartialEq, Eq, Hash)]
struct KeySlot {
    app_id: i64,
    tenant: String,
    is_static: bool,
    /// `None` only for a static key: the newest of any algorithm.
    algorithm: Option<Algorithm>,
}

struct SigningKey {
    kid: String,
    signer: Signer,
    longest_lifetime: i64,
    tenant: Option<String>,
}

impl SigningKey {
    /// The latest `exp` that a token may have if this rotating key signs it now.
    fn latest_expiry(&self, app: &App, now: Timestamp) -> Timestamp {
        let second = now.start_of_second();
        second.after(app.settings.max_token_lifetime).min(second.plus(self.longest_lifetime))
    }

    fn issuer<'a>(&'a self, app: &'a App, latest_expiry: Timestamp) -> Issuer<'a> {
        let settings = &app.settings;
        Issuer {
            signer: &self.signer,
            kid: Some(&self.kid),
            name: settings.issuer.as_deref(),
            aliases: &settings.issuer_aliases,
            audience: settings.audience.as_deref(),
            lifetime: settings.token_lifetime,
            latest_expiry,
            subject_revoked_at: None,
            keeps_iat: false,
            source: Source::Caller,
        }
    }
}

/// Mints a token with the app's current key, or the tenant's if the claims name one, or with the newest static key if
/// `static_key` is set. For a rotating key, an expiry past `max_token_lifetime` is clamped with a warning.
pub fn sign(app: &Permitted<Sign>, request: Request, algorithm: Option<Algorithm>, static_key: bool) -> Result<String> {
    // Before the key is chosen, so that no token is dated after its key's retirement.
    let now = backend::now();
    let key = if static_key {
        load(app, &KeySlot { app_id: app.id, tenant: NO_TENANT.into(), is_static: true, algorithm })?
    } else {
        rotating_key(app, &request.claims, algorithm)?
    };
    let subject_revoked_at = last_revocation(app, &request.claims, now)?;
    let latest_expiry = if static_key { Timestamp::MAX } else { key.latest_expiry(app, now) };
    let minted = mint(request, &Issuer { subject_revoked_at, ..key.issuer(app, latest_expiry) }, now)?;
    if let Some(expiry) = minted.clamped_to {
        let message = format!("expiry was clamped to {expiry} by max_token_lifetime of app {}", quoted(&app.name));
        let hint = "For a long-lived token, sign with static_key => true.";
        Report::warning(message).hint(hint).warn();
    }
    Ok(warn_if_exp_in_millis(minted))
}

/// Returns the date of the subject's last revocation, if a token that `sign` mints now needs a header to count as
/// later. Most calls are spared the look-up: a generated `jti` orders the token, unless a revocation is postdated.
fn last_revocation(app: &App, claims: &Object, now: Timestamp) -> Result<Option<Timestamp>> {
    let second = now.start_of_second();
    if claims.get("jti").is_none() && app.postdated_until.is_none_or(|until| until.plus(SECOND) < second) {
        return Ok(None);
    }
    subject_of(claims)
        .map_or(Ok(None), |subject| revoked_subject::last_since(app.id, TokensOf::Subject(subject), second))
}

/// Returns the minted token, after a warning if its `exp` seems to be in milliseconds.
pub(in crate::authority) fn warn_if_exp_in_millis(minted: Minted) -> String {
    if minted.seems_to_expire_in_milliseconds() {
        Report::warning("claim \"exp\" seems to be in milliseconds, so the token will never expire".into())
            .hint("Give it in seconds, or use expires_in.")
            .warn();
    }
    minted.token
}

/// A token of a session, an API key or an exchange.
pub(in crate::authority) struct AccessToken {
    pub minted: Minted,
    /// The tenant whose key signed it.
    pub tenant: Option<String>,
}

/// Mints a session's access token under its client's `settings`, or returns `None` if the token would fail the app's
/// `claim_rule`. See [`mint_on_terms`].
pub(in crate::authority) fn access_token(
    app: &App,
    settings: &Settings,
    claims: Object,
    session: &Session,
    now: Timestamp,
) -> Result<Option<AccessToken>> {
    let subject_revoked_at = match subject_of(&claims) {
        Some(subject) => revoked_subject::last_since(app.id, TokensOf::Sessions(subject), now)?,
        None => None,
    };
    let terms = Terms {
        source: Source::Session(session.id),
        typ: settings.session_token_type.as_deref(),
        lifetime: settings.token_lifetime,
        latest_expiry: session.timeline.latest_token_expiry(settings, now),
        subject_revoked_at,
    };
    let token = mint_on_terms(app, claims, &terms, now)?;
    Ok(meets_rule(app, &token.minted.token)?.then_some(token))
}

/// What a session, an API key or an exchange decides of its token. [`Issuer`] explains the fields.
pub(in crate::authority) struct Terms<'a> {
    pub source: Source<'a>,
    pub typ: Option<&'a str>,
    pub lifetime: Interval,
    pub latest_expiry: Timestamp,
    pub subject_revoked_at: Option<Timestamp>,
}

/// Mints a token with the current key of the app, or of the tenant that the claims name. It checks no privilege. `now`
/// must have been read before this call, so that no token is dated after its key's retirement.
pub(in crate::authority) fn mint_on_terms(
    app: &App,
    claims: Object,
    terms: &Terms,
    now: Timestamp,
) -> Result<AccessToken> {
    let Terms { source, typ, lifetime, latest_expiry, subject_revoked_at } = *terms;
    let key = rotating_key(app, &claims, None)?;
    let latest_expiry = key.latest_expiry(app, now).min(latest_expiry);
    let issuer = Issuer { source, lifetime, subject_revoked_at, ..key.issuer(app, latest_expiry) };
    let headers = Object(typ.iter().map(|&typ| ("typ".into(), Json::string(typ))).collect());
    let minted = mint(Request { claims, headers, expires_in: None }, &issuer, now)?;
    Ok(AccessToken { minted, tenant: key.tenant.clone() })
}

/// Returns the revocation id of the claims' subject, if they have one.
fn subject_of(claims: &Object) -> Option<Uuid> {
    claims.get("sub").and_then(Json::as_str).map(subject_revocation_id)
}

/// Whether a new token meets the app's `claim_rule`. The rule sees the claims that signing has added, as it will when
/// the token is verified.
pub(in crate::authority) fn meets_rule(app: &App, token: &str) -> Result<bool> {
    if app.settings.claim_rule.is_none() {
        return Ok(true);
    }
    let token = Unverified::decode(token.as_bytes())?;
    app.rule_admits(JsonbBuffer::of(&token.claims_json()?)?.get())
}

fn rotating_key(app: &App, claims: &Object, asked: Option<Algorithm>) -> Result<Rc<SigningKey>> {
    let algorithms = &app.settings.algorithms;
    let algorithm = match (asked, algorithms.first()) {
        (_, None) => {
            return Err(Error::wrong_state(format!("app {} only verifies: it has no algorithms", quoted(&app.name))));
        }
        (Some(asked), _) if !algorithms.contains(&asked) => return Err(app.lacks_algorithm(asked)),
        (asked, Some(&first)) => asked.unwrap_or(first),
    };
    let slot =
        |tenant: &str| KeySlot { app_id: app.id, tenant: tenant.into(), is_static: false, algorithm: Some(algorithm) };
    if app.has_tenants()?
        && let Some(tenant) = app.settings.tenant_claim.as_ref().and_then(|claim| tenant_of(claims, claim))
    {
        if let Some(key) = SIGNERS.with(|signers| signers.get(&slot(tenant))) {
            return Ok(key);
        }
        if tenant::exists(app.id, tenant)? {
            let key = load(app, &slot(tenant));
            // Unless the tenant was dropped, with its keys, in between.
            if key.is_ok() || tenant::exists(app.id, tenant)? {
                return key;
            }
        }
    }
    load(app, &slot(NO_TENANT))
}

fn load(app: &App, slot: &KeySlot) -> Result<Rc<SigningKey>> {
    SIGNERS.with(|signers| {
        signers.get_or_load(slot, || {
            let keys =
                KeyRow::in_state(app, &slot.tenant, if slot.is_static { State::Static } else { State::Current })?;
            let fitting =
                keys.into_iter().filter(|key| slot.algorithm.is_none_or(|wanted| wanted == key.life.algorithm));
            let key = fitting.max_by_key(|key| key.life.created_at).ok_or_else(|| no_key(app, slot))?;
            let signer = Signer::new(&key.private_key()?)?;
            let (longest_lifetime, tenant) = (key.life.longest_lifetime, key.tenant().map(Into::into));
            Ok((Rc::new(SigningKey { kid: key.kid, signer, longest_lifetime, tenant }), 1))
        })
    })
}

fn no_key(app: &App, slot: &KeySlot) -> Error {
    let (state, remedy) = if slot.is_static { ("static", "add_static_key") } else { ("current", "rotate") };
    let algorithm = slot.algorithm.map(|algorithm| format!(" {algorithm}")).unwrap_or_default();
    let argument =
        slot.algorithm.filter(|_| slot.is_static).map(|algorithm| format!(", '{algorithm}'")).unwrap_or_default();
    Error::wrong_state(format!("app {} has no {state}{algorithm} key", quoted(&app.name)))
        .hint(format!("Run: SELECT jwt.{remedy}({}{argument});", literal(&app.name)))
}

//! Verifying a token for an app.
//!
//! What the signature settles is cached by token. Time, issuer, audience, rule and revocation are judged on every call.

use std::cell::Cell;
use std::hash::BuildHasher;
use std::rc::Rc;

use uuid::Uuid;

use super::key_choice::key_for;
use crate::jose::claims::{ClaimCheck, Claims, Expected, Validity, tenant_of};
use crate::jose::compact::{self, Header, Unverified};
use crate::jose::identity::Identity;
use crate::jose::json::Json;
use crate::jose::lineage::Credential;
use crate::jose::named::named_enum;
use crate::jose::{Reason, Rejection};
use crate::lifecycle::api_key;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::pg::visibility::Visibility;
use crate::store::app::App;
use crate::store::cache::Cache;
use crate::store::config;
use crate::store::recurring::{Loaded, Recurring};
use crate::store::revocation::{self, Revoked, RevokedBy};
use crate::store::signatures::with_shared;

thread_local! {
    /// Parsed headers, by their encoded text. Weighed in bytes.
    static HEADERS: Cache<Vec<u8>, Rc<Header>> = Cache::new(64 * 1024);
    /// Tokens whose signature held, weighed in bytes. Their hash is keyed, so a look-up's time says nothing of them.
    static SIGNED_TOKENS: (Recurring<Rc<SignedToken>>, foldhash::quality::RandomState) =
        (Recurring::new(4 * 1024, 3 * 1024 * 1024), Default::default());
}

/// A token that one of an app's keys has signed.
pub struct SignedToken {
    app_id: i64,
    token: Box<[u8]>,
    pub(in crate::authority) validity: Validity,
    pub(in crate::authority) identity: Identity,
    /// Whether its key may sign for its issuer and tenant.
    within_its_key: Result<(), Rejection>,
    claims: JsonbBuffer,
    /// What was visible when it was last found not to be revoked. Only accessors go by this, and by the rule of their
    /// memo.
    unrevoked_in: Cell<Option<(Visibility, RevokedBy)>>,
}

/// A token that has passed every check. Only this module can make one.
pub struct Verified(Rc<SignedToken>);

impl Verified {
    pub fn claims(&self) -> Jsonb<'_> {
        self.0.claims.get()
    }

    /// Makes the token this transaction's.
    pub fn make_identity(&self) {
        config::set_token(&self.0.token);
    }

    pub fn into_claims(self) -> JsonbBuffer {
        self.0.claims.clone()
    }
}

impl std::ops::Deref for Verified {
    type Target = SignedToken;

    fn deref(&self) -> &SignedToken {
        &self.0
    }
}

/// The checks that a caller of `verify` asks for, beyond those in the app's settings.
#[derive(Default)]
pub struct VerifyOptions<'a> {
    pub audience: Option<&'a str>,
    pub require: Option<Jsonb<'a>>,
    pub typ: Option<&'a str>,
}

/// Why a token is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::authority) enum Purpose {
    Presented,
    /// An accessor reads the token as the transaction's identity.
    Identity,
}

/// Verifies a token that the caller presents, by the app's keys, settings and revocations as last committed.
pub fn verify(app: &App, token: &[u8], options: &VerifyOptions) -> Result<Verified> {
    check(app, token, options, Purpose::Presented)
}

/// Verifies the token that this transaction has set. `None` if there is none, or if its key is not one of this app's.
pub fn identity(app: &App) -> Result<Option<Verified>> {
    match check(app, &config::token(), &VerifyOptions::default(), Purpose::Identity) {
        Err(Error::Rejected(Rejection { reason: Reason::Missing | Reason::UnknownKey, .. })) => Ok(None),
        other => other.map(Some),
    }
}

/// Lets the transaction's identity outlive the transaction's own revocations. Call this before any revocation: if that
/// revokes the identity, the triggers and policies that run afterwards must not fail, and so undo the logout.
pub(in crate::authority) fn keep_identity(app: &App) {
    if let Ok(Some(token)) = identity(app) {
        config::keep_identity(&token.identity.token);
    }
}

/// Checks a token's signature, issuer, tenant and `claim_rule`, but not its times, audience or revocation.
pub(in crate::authority) fn signed_by(app: &App, token: &[u8]) -> Result<Rc<SignedToken>> {
    let signed_token = signed_token_for(app, token)?;
    let occasion = Occasion::new(app, &VerifyOptions::default(), Purpose::Presented);
    signed_token.validity.check_one(ClaimCheck::Issuer, &occasion.expected)?;
    signed_token.check_one(AppCheck::KeyScope, &occasion)?;
    signed_token.check_one(AppCheck::ClaimRule, &occasion)?;
    Ok(signed_token)
}

named_enum! {
    /// The checks of a signed token that follow every [`ClaimCheck`], in the order in which they are run. `jwt.explain`
    /// shows these names.
    AppCheck {
        /// Whether the token's key may sign for its issuer and tenant.
        KeyScope = "key_scope",
        ClaimRule = "claim_rule",
        Require = "require",
        Revocation = "revocation",
    }
}

/// One use of a token: all that its checks depend on, besides the token.
pub(in crate::authority) struct Occasion<'a> {
    pub app: &'a App,
    pub expected: Expected<'a>,
    require: Option<Jsonb<'a>>,
    purpose: Purpose,
}

impl<'a> Occasion<'a> {
    /// Reads the clock, so call it once the token's signature is checked, which can take long.
    pub fn new(app: &'a App, options: &VerifyOptions<'a>, purpose: Purpose) -> Self {
        let (settings, now) = (&app.settings, backend::now());
        let expected = Expected {
            now,
            alive_at: if purpose == Purpose::Presented { now } else { backend::statement_start() },
            leeway: settings.leeway.micros,
            issuer: settings.issuer.as_deref(),
            issuer_aliases: &settings.issuer_aliases,
            audience: options.audience.or(settings.audience.as_deref()),
            audience_aliases: if options.audience.is_none() { &settings.audience_aliases } else { &[] },
            typ: options.typ,
        };
        Self { app, expected, require: options.require, purpose }
    }
}

fn check(app: &App, token: &[u8], options: &VerifyOptions, purpose: Purpose) -> Result<Verified> {
    options.require.map(|require| require.object("require")).transpose()?;
    let signed_token = signed_token_for(app, token)?;
    let occasion = Occasion::new(app, options, purpose);
    signed_token.validity.check(&occasion.expected)?;
    AppCheck::ALL.iter().try_for_each(|&check| signed_token.check_one(check, &occasion))?;
    Ok(Verified(signed_token))
}

pub(in crate::authority) fn token_revoked() -> Error {
    Reason::Revoked.because("The token was revoked, or has already been consumed.").into()
}

impl SignedToken {
    /// Returns the claims of a token that may fail the other checks, to explain why it does.
    pub(in crate::authority) fn unchecked_claims(&self) -> Jsonb<'_> {
        self.claims.get()
    }

    /// Returns the id of the session that the token names, if the token stems from a session.
    pub(in crate::authority) fn session_id(&self) -> Result<Option<Uuid>> {
        let is_of_session = matches!(self.identity.lineage.credential, Some(Credential::Session(_)));
        let sid = self.claims.get().member("sid")?.filter(|_| is_of_session);
        Ok(sid.as_ref().and_then(Json::as_str).and_then(|sid| Uuid::try_parse(sid).ok()))
    }

    /// Runs one check.
    #[inline]
    pub(in crate::authority) fn check_one(&self, check: AppCheck, occasion: &Occasion) -> Result<()> {
        let mismatch = |detail| Err(Reason::ClaimMismatch.because(detail).into());
        match check {
            AppCheck::KeyScope => Ok(self.within_its_key.clone()?),
            AppCheck::ClaimRule if !occasion.app.rule_admits(self.claims.get())? => {
                mismatch("The claims do not meet the app's claim_rule.")
            }
            AppCheck::Require if occasion.require.is_some_and(|require| !self.claims.get().contains(require)) => {
                mismatch("The claims do not contain the required ones.")
            }
            AppCheck::ClaimRule | AppCheck::Require => Ok(()),
            AppCheck::Revocation => self.check_revocation(occasion.purpose),
        }
    }

    /// Returns which revocations count against the token.
    pub(in crate::authority) fn revoked_by(&self, purpose: Purpose) -> RevokedBy {
        if purpose == Purpose::Identity && config::keeps_identity(&self.identity.token) {
            RevokedBy::OtherTransactions
        } else {
            RevokedBy::All
        }
    }

    fn check_revocation(&self, purpose: Purpose) -> Result<()> {
        let state = (Visibility::now(), self.revoked_by(purpose));
        // An accessor whose arguments vary is called for each row.
        if purpose == Purpose::Identity && self.unrevoked_in.get() == Some(state) {
            return Ok(());
        }
        let detail = match revocation::find(self.app_id, &self.identity, state.1)? {
            Some(Revoked::Token) => return Err(token_revoked()),
            Some(Revoked::EarlierToken) => "The token was exchanged for one that has been revoked or consumed.",
            Some(Revoked::ApiKey) => "The token's API key was revoked.",
            Some(Revoked::Session) => "The token's session has ended.",
            Some(Revoked::Subject) => "The token's subject was revoked after it was issued.",
            Some(Revoked::AccessTokens) => "The token's claims are out of date. Refresh the session.",
            None => {
                self.unrevoked_in.set(Some(state));
                return Ok(());
            }
        };
        Err(Reason::Revoked.because(detail).into())
    }
}

fn signed_token_for(app: &App, token: &[u8]) -> Result<Rc<SignedToken>> {
    let token = compact::trim(token)?;
    SIGNED_TOKENS.with(|(tokens, hasher)| {
        let signed_token =
            tokens.get_or_load(hasher.hash_one((app.id, token)), || check_signature(app, token, |_| {}))?;
        // Two tokens can share a hash.
        if signed_token.app_id == app.id && *signed_token.token == *token {
            Ok(signed_token)
        } else {
            Ok(check_signature(app, token, |_| {})?.value)
        }
    })
}

named_enum! {
    /// The steps from a token's text to a [`SignedToken`], in order. Each needs the one before. `jwt.explain` shows
    /// these names.
    Step {
        Format = "format",
        Key = "key",
        Signature = "signature",
        Claims = "claims",
    }
}

/// Takes a trimmed token through every [`Step`], and tells `begin` of each as it starts.
pub(in crate::authority) fn check_signature(
    app: &App,
    token: &[u8],
    mut begin: impl FnMut(Step),
) -> Result<Loaded<Rc<SignedToken>>> {
    begin(Step::Format);
    if api_key::has_prefix(token) {
        return Err(Reason::Malformed.because("This is an API key, which only authenticate and exchange take.").into());
    }
    let unverified = Unverified::decode(token)?;
    let text = unverified.encoded_header();
    let header = HEADERS
        .with(|headers| headers.get_or_load(text, || Ok((Rc::new(unverified.header()?), 256 + 2 * text.len()))))?;
    begin(Step::Key);
    let (key, key_match) = key_for(app, &header)?;
    begin(Step::Signature);
    // An HMAC costs no more to check than to look up.
    let (signed, is_cheap) = if header.algorithm.is_symmetric() {
        (unverified.verify(&header, &key.verifier), true)
    } else {
        with_shared(|shared| (unverified.verify_sharing(&header, &key.verifier, shared), shared.is_some()))
    };
    let signed = signed.map_err(|failure| key_match.explain(failure))?;
    begin(Step::Claims);
    let claims = Claims::of(&signed)?;
    let (validity, registered) = claims.validity(&header)?;
    let from_its_issuer = validity.check_issuer_of_key(key.issuer.as_deref());
    let named_tenant = || tenant_of(claims.json(), app.settings.tenant_claim.as_ref()?);
    let within_its_key = if key.tenant.is_none() || key.tenant.as_deref() == named_tenant() {
        from_its_issuer
    } else {
        Err(Reason::WrongTenant.because("The token does not name the tenant whose key signed it."))
    };
    let signed_token = SignedToken {
        app_id: app.id,
        token: token.into(),
        validity,
        identity: Identity::of(&signed, &header, &registered, key.foreign),
        within_its_key,
        claims: JsonbBuffer::build(claims.json()).map_err(Rejection::from)?,
        unrevoked_in: Cell::new(None),
    };
    let weight = 400 + token.len() + signed_token.claims.weight() + signed_token.validity.weight();
    Ok(Loaded { value: Rc::new(signed_token), weight, is_cheap })
}

//! Token exchange (RFC 8693): a token for another audience, with no more rights than the first.
//!
//! The new token names what the first can be revoked by, and has its date. So it makes no difference when a revocation
//! commits, and no lock is needed.

use crate::authority::api_keys::identity::verify_token_or_key;
use crate::authority::sessions::stored_claims::SET_BY_SIGNING;
use crate::authority::tokens::signing::{self, Terms};
use crate::authority::tokens::verification::Verified;
use crate::jose::json::Json;
use crate::jose::mint::Source;
use crate::jose::{Interval, scope};
use crate::lifecycle::settings::a_second_to_a_century;
use crate::pg::backend;
use crate::pg::error::{Error, Result, quoted};
use crate::store::app::App;
use crate::store::client;

/// How often a token can be exchanged in a row. Each time adds a look-up to its verification.
const MAX_EXCHANGES: usize = 16;

/// What the caller asks for.
pub struct Wanted<'a> {
    pub audience: &'a str,
    /// `None` keeps the token's scope.
    pub scopes: Option<Vec<String>>,
    pub expires_in: Option<Interval>,
}

/// The new token, the seconds until it expires, and its scope if it has one.
pub type Exchanged = (String, i32, Option<String>);

/// Exchanges a token or an API key of the app `name`.
pub fn exchange(name: &str, presented: &[u8], wanted: &Wanted) -> Result<Exchanged> {
    if let Some(Err(rule)) = wanted.expires_in.as_ref().map(a_second_to_a_century) {
        return Err(Error::bad_argument(format!("expires_in {rule}")));
    }
    let first = verify_token_or_key(&*App::get(name)?, presented)?;
    // The clock is read first, so that no token is dated after the retirement of a key that the app then offers.
    let (now, app) = (backend::now(), App::get(name)?);
    check_allowed(&app, &first, wanted.audience)?;
    let mut claims = first.claims().to_object("claims")?;
    claims.0.retain(|(name, _)| name != "sid" && !SET_BY_SIGNING.contains(&name.as_ref()));
    claims.set("aud", Json::string(wanted.audience));
    if let Some(scopes) = &wanted.scopes {
        let narrowed = narrowed_scope(claims.get("scope"), scopes)?;
        scope::replace(&mut claims, narrowed);
    }
    let scope = claims.get("scope").map(scope::text);
    let lifetimes = [Some(client::settings_for(&app, first.claims())?.token_lifetime), wanted.expires_in];
    let expiries = lifetimes.into_iter().flatten().map(|lifetime| now.start_of_second().after(lifetime));
    let terms = Terms {
        source: Source::Exchange(&first.identity),
        typ: first.validity.typ(),
        lifetime: app.settings.token_lifetime,
        latest_expiry: expiries.fold(first.validity.expires_at(), Ord::min),
        subject_revoked_at: None,
    };
    let minted = signing::mint_on_terms(&app, claims, &terms, now)?.minted;
    let expires_in = minted.seconds_left(now);
    Ok((minted.token, expires_in, scope))
}

fn check_allowed(app: &App, first: &Verified, audience: &str) -> Result<()> {
    if !app.settings.exchange_audiences.iter().any(|allowed| allowed == audience) {
        return Err(Error::denied(format!(
            "app {} gives no tokens for audience {}",
            quoted(&app.name),
            quoted(audience)
        ))
        .hint("An admin of the app adds it to exchange_audiences with jwt.configure()."));
    }
    let cannot = |why| Err(Error::denied("this token cannot be exchanged").detail(why));
    if first.identity.is_foreign {
        return cannot("Another issuer signed it.");
    }
    if first.claims().member("cnf")?.is_some() {
        return cannot("It is bound to a key by the claim cnf.");
    }
    if first.identity.lineage.tokens.len() >= MAX_EXCHANGES {
        return Err(Error::limit("a token can be exchanged at most 16 times in a row"));
    }
    Ok(())
}

/// Returns the scope that has these words. Fails with `42501` unless the token's own scope has them all.
pub(super) fn narrowed_scope(held: Option<&Json>, wanted: &[String]) -> Result<Json<'static>> {
    scope::narrowed(held, wanted)
        .map_err(|word| Error::denied(format!("the token does not have scope {}", quoted(word))))
}

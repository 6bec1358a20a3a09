//! Turns a caller's claims and headers into a signed token.

use uuid::Uuid;

use super::claims::{Registered, WrongType, accepts_issuer, issuer_for};
use super::compact::{self, IAT_MICROS, MAX_TOKEN_BYTES};
use super::engine::Signer;
use super::identity::{Identity, UNIX_EPOCH, bound_to, new_id, time_within};
use super::json::{Json, Object};
use super::keys::KeyError;
use super::lineage::EXCHANGED_FROM;
use super::{Interval, Timestamp};

/// The caller's input to [`mint()`]: claims, extra header parameters and an optional lifetime.
pub struct Request<'a> {
    pub claims: Object<'a>,
    pub headers: Object<'a>,
    pub expires_in: Option<Interval>,
}

/// The issuer's input to [`mint()`]: the signing key, the default claims and the limits.
pub struct Issuer<'a> {
    pub signer: &'a Signer,
    /// The header's `kid`. With `None`, the caller may supply one.
    pub kid: Option<&'a str>,
    /// The default `iss`. If it is set, a caller's own `iss` must match it or one of `aliases`.
    pub name: Option<&'a str>,
    /// Other values that a caller's `iss` may have.
    pub aliases: &'a [String],
    /// The default `aud`.
    pub audience: Option<&'a str>,
    /// The token's lifetime if the caller gives neither `exp` nor `expires_in`.
    pub lifetime: Interval,
    /// The latest `exp` allowed. A later one is clamped to it.
    pub latest_expiry: Timestamp,
    /// The time of the subject's last revocation, if that is in this second or later or the token is for an API key.
    /// The token counts as issued after it, by the header [`IAT_MICROS`] where its `jti` cannot show that.
    pub subject_revoked_at: Option<Timestamp>,
    /// Whether a caller's `iat` is kept. False for an app, whose `revoke_subject` depends on the true time.
    pub keeps_iat: bool,
    pub source: Source<'a>,
}

/// What a token is minted for.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A caller who chose its claims.
    Caller,
    /// The session with this id.
    Session(Uuid),
    /// The API key with this id.
    ApiKey(Uuid),
    /// The token that is exchanged for it.
    Exchange(&'a Identity),
}

/// A signed token, and when it expires.
pub struct Minted {
    pub token: String,
    pub expires_at: Timestamp,
    /// The issuer's latest expiry, if the requested expiry was later and was clamped to it.
    pub clamped_to: Option<Timestamp>,
}

impl Minted {
    /// Returns the seconds until the token expires, for OAuth's `expires_in`.
    pub fn seconds_left(&self, now: Timestamp) -> i32 {
        i32::try_from((self.expires_at.whole_seconds() - now.whole_seconds()).max(0)).unwrap_or(i32::MAX)
    }

    /// Whether `exp` looks like milliseconds given in place of seconds. No one means a time 30,000 years ahead, but the
    /// present in milliseconds reads as one.
    pub fn seems_to_expire_in_milliseconds(&self) -> bool {
        self.expires_at.whole_seconds() >= 1_000_000_000_000
    }
}

/// Why a token could not be minted.
#[derive(Debug, PartialEq, Eq)]
pub enum MintError {
    /// A registered claim has the wrong type.
    WrongType(WrongType),
    /// The caller's `iss` is neither the issuer's name nor one of its aliases.
    ForeignIssuer,
    /// The issuer's name contains `{tenantid}`, and the claims have no `tid` to put there.
    NoTenantId,
    /// The caller gave both an `exp` claim and `expires_in`.
    TwoExpiries,
    /// The computed expiry is beyond the year 9999, or as far before the Unix epoch.
    ExpiryOutOfRange,
    /// The caller set this header parameter, which is reserved.
    ReservedHeader(&'static str),
    /// The caller gave this header parameter a value that is not a string.
    HeaderNotText(&'static str),
    /// The token would be longer than [`MAX_TOKEN_BYTES`].
    TooLarge,
    /// The key failed to sign.
    Key(KeyError),
}

/// Validates the request, fills in the default claims and header parameters, and signs the token.
pub fn mint<'a>(request: Request<'a>, issuer: &Issuer<'a>, now: Timestamp) -> Result<Minted, MintError> {
    let Request { mut claims, headers, expires_in } = request;
    let iat = now.start_of_second();
    let given = Registered::read(&claims).map_err(MintError::WrongType)?;
    if claims.get("aud") == Some(&Json::Null) {
        return Err(MintError::WrongType(WrongType::AUD));
    }
    if given.iss.is_some() && !accepts_issuer(issuer.name, issuer.aliases, given.iss, given.tid) {
        return Err(MintError::ForeignIssuer);
    }
    let iss = issuer.name.filter(|_| given.iss.is_none()).map(|name| issuer_for(name, given.tid));
    let iss = iss.map(|iss| iss.ok_or(MintError::NoTenantId)).transpose()?;
    let wanted = match (given.exp, expires_in) {
        (Some(_), Some(_)) => return Err(MintError::TwoExpiries),
        (Some(exp), None) => exp,
        (None, lifetime) => iat.after(lifetime.unwrap_or(issuer.lifetime)),
    };
    let exp = wanted.min(issuer.latest_expiry);
    let keeps_exp = given.exp == Some(exp);
    // A computed expiry this far from the epoch is a mistake, or the arithmetic has saturated.
    if !keeps_exp && exp.0.saturating_abs() > Timestamp::YEAR_10000.0 {
        return Err(MintError::ExpiryOutOfRange);
    }
    let backdated = |issued_at: Timestamp| Some(issued_at.max(UNIX_EPOCH).0.saturating_sub(iat.0));
    let iat_micros = match issuer.source {
        Source::Caller | Source::Session(_) => iat_micros(given.jti, issuer.subject_revoked_at, now),
        Source::ApiKey(_) => backdated(issuer.subject_revoked_at.map_or(UNIX_EPOCH, |revoked_at| revoked_at.plus(1))),
        Source::Exchange(first) => backdated(first.issued_at),
    };
    let header = header(headers, issuer, iat_micros)?;

    let (bound_id, id_claim) = match issuer.source {
        Source::Caller => (None, None),
        Source::Session(id) => (Some(id), Some("sid")),
        Source::ApiKey(id) => (Some(id), Some("api_key")),
        Source::Exchange(first) => (Some(first.token), None),
    };
    let new_jti = || bound_id.into_iter().fold(new_id(now), bound_to);
    let defaults = [
        ("iss", iss.map(Json::String)),
        ("aud", issuer.audience.filter(|_| given.aud.is_none()).map(Json::string)),
        ("jti", given.jti.is_none().then(|| Json::string(new_jti().to_string()))),
        ("iat", (given.iat.is_none() || !issuer.keeps_iat).then(|| Json::integer(iat.whole_seconds()))),
        ("exp", (!keeps_exp).then(|| Json::integer(exp.whole_seconds()))),
    ];
    let id_claim = id_claim.map(|name| (name, bound_id.map(|id| Json::string(id.to_string()))));
    for (name, value) in defaults.into_iter().chain(id_claim) {
        if let Some(value) = value {
            claims.set(name, value);
        }
    }
    let mut payload = Vec::with_capacity(512);
    claims.write(&mut payload);

    let token = compact::sign(&header, &payload, issuer.signer).map_err(MintError::Key)?;
    if token.len() > MAX_TOKEN_BYTES {
        return Err(MintError::TooLarge);
    }
    Ok(Minted {
        token,
        expires_at: if keeps_exp { exp } else { exp.start_of_second() },
        clamped_to: (exp < wanted).then_some(exp),
    })
}

/// Returns the value for the header [`IAT_MICROS`], or `None` if the token is dated well enough without it.
fn iat_micros(callers_jti: Option<&str>, subject_revoked_at: Option<Timestamp>, now: Timestamp) -> Option<i64> {
    let iat = now.start_of_second();
    let issued_at = subject_revoked_at.map_or(now, |revoked_at| now.max(revoked_at.plus(1)));
    let is_needed = match callers_jti {
        // A version 7 `jti` from the caller holds another clock's time, which must not be read as the time of minting.
        Some(jti) => subject_revoked_at.is_some() || time_within(jti, iat).is_some(),
        None => issued_at != now,
    };
    is_needed.then(|| issued_at.0.saturating_sub(iat.0))
}

fn header<'a>(extra: Object<'a>, issuer: &Issuer<'a>, iat_micros: Option<i64>) -> Result<Vec<u8>, MintError> {
    // A key with no id of its own leaves `kid` to the caller.
    let mut reserved = ["alg", "crit", "b64", IAT_MICROS].into_iter().chain(issuer.kid.map(|_| "kid"));
    if let Some(name) = reserved.find(|name| extra.get(name).is_some()) {
        return Err(MintError::ReservedHeader(name));
    }
    let not_text = |name: &&str| extra.get(name).is_some_and(|value| value.as_str().is_none());
    if let Some(name) = ["typ", "kid"].into_iter().find(not_text) {
        return Err(MintError::HeaderNotText(name));
    }
    let mut header = Object(Vec::with_capacity(4));
    header.set("alg", Json::string(issuer.signer.algorithm().name()));
    if let Some(kid) = issuer.kid {
        header.set("kid", Json::string(kid));
    }
    if extra.get("typ").is_none() {
        header.set("typ", Json::string("JWT"));
    }
    if let Some(micros) = iat_micros {
        header.set(IAT_MICROS, Json::integer(micros));
    }
    if let Source::Exchange(first) = issuer.source {
        header.set(EXCHANGED_FROM, first.lineage.parameter_after(first.token));
    }
    header.0.extend(extra.0);
    let mut text = Vec::with_capacity(128);
    header.write(&mut text);
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jose::compact::Unverified;
    use crate::jose::keys::Key;
    use crate::jose::{Algorithm, SECOND};

    const NOW: Timestamp = Timestamp(1000 * SECOND + 250);

    /// By an issuer whose tokens last a minute, and until second 5000 at the latest.
    fn minted(claims: &str, headers: &str, expires_in: Option<Interval>) -> Result<Minted, MintError> {
        let signer = Signer::new(&Key::from_secret(&[7; 32], Some(Algorithm::HS256)).unwrap()).unwrap();
        let issuer = Issuer {
            signer: &signer,
            kid: Some("k"),
            name: Some("me"),
            aliases: &[],
            audience: Some("api"),
            lifetime: Interval::seconds(60),
            latest_expiry: Timestamp(5000 * SECOND),
            subject_revoked_at: None,
            keeps_iat: false,
            source: Source::Caller,
        };
        let [claims, headers] = [claims, headers].map(|text| Object::parse(text.as_bytes()).unwrap());
        mint(Request { claims, headers, expires_in }, &issuer, NOW)
    }

    fn has_claim(minted: &Minted, name: &str, value: Json) -> bool {
        Unverified::decode(minted.token.as_bytes()).unwrap().claims_json().unwrap().get(name) == Some(&value)
    }

    #[test]
    fn defaults_fill_what_the_caller_left_out_but_iat_is_always_the_true_time() {
        let token = minted(r#"{"aud": "other", "iat": 1}"#, "{}", None).unwrap();
        assert!(has_claim(&token, "iss", Json::string("me")) && has_claim(&token, "aud", Json::string("other")));
        assert!(has_claim(&token, "iat", Json::integer(1000)) && has_claim(&token, "exp", Json::integer(1060)));
    }

    #[test]
    fn an_expiry_past_the_latest_is_cut_and_reported() {
        assert_eq!(minted(r#"{"exp": 5000}"#, "{}", None).unwrap().clamped_to, None);
        for (claims, expires_in) in [(r#"{"exp": 5001}"#, None), ("{}", Some(Interval::days(1)))] {
            let token = minted(claims, "{}", expires_in).unwrap();
            assert!(has_claim(&token, "exp", Json::integer(5000)));
            assert_eq!(token.clamped_to, Some(Timestamp(5000 * SECOND)));
        }
    }

    #[test]
    fn a_token_that_the_issuer_would_refuse_is_not_minted() {
        assert_eq!(minted(r#"{"iss": "you"}"#, "{}", None).err(), Some(MintError::ForeignIssuer));
        assert_eq!(minted(r#"{"exp": 1}"#, "{}", Some(Interval::days(1))).err(), Some(MintError::TwoExpiries));
        assert_eq!(minted("{}", r#"{"kid": "x"}"#, None).err(), Some(MintError::ReservedHeader("kid")));
        assert_eq!(minted("{}", r#"{"typ": 1}"#, None).err(), Some(MintError::HeaderNotText("typ")));
    }

    #[test]
    fn a_token_counts_as_issued_after_a_revocation_that_is_ahead_of_the_clock() {
        assert_eq!(iat_micros(None, Some(NOW.plus(-1)), NOW), None);
        assert_eq!(iat_micros(Some("own"), Some(NOW.plus(-1)), NOW), Some(250));
        assert_eq!(iat_micros(None, Some(NOW.plus(2 * SECOND)), NOW), Some(2 * SECOND + 251));
    }

    #[test]
    fn a_callers_jti_that_could_pass_for_ours_gets_the_true_microsecond_in_the_header() {
        let iat_micros = |jti: String| {
            let token = minted(&format!(r#"{{"jti": "{jti}"}}"#), "{}", None).unwrap().token;
            Unverified::decode(token.as_bytes()).unwrap().header().unwrap().iat_micros
        };
        assert_eq!(iat_micros(new_id(NOW.plus(999)).to_string()), Some(250));
        assert_eq!(iat_micros(new_id(NOW.plus(SECOND)).to_string()), None);
    }
}

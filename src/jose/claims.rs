//! The registered claims of RFC 7519, and the rules that a signed token must meet.

use std::borrow::Cow;
use std::rc::Rc;

use super::compact::{Header, Signed, Unverified};
use super::json::{Json, Object};
use super::named::named_enum;
use super::{Reason, Rejection, Timestamp};

/// The registered claims of a JSON object, with their types validated.
pub struct Registered<'a> {
    pub iss: Option<&'a str>,
    pub sub: Option<&'a str>,
    pub jti: Option<&'a str>,
    /// The session id. RFC 7519 does not register `sid`, so a value that is not a string is ignored.
    pub sid: Option<&'a str>,
    /// The id of an API key. It is not registered either.
    pub api_key: Option<&'a str>,
    /// The tenant id of Microsoft Entra. RFC 7519 does not register `tid`, so a value that is not a string is ignored.
    pub tid: Option<&'a str>,
    /// The audiences. A single string is read as a list of one, and a null `aud` as an empty list.
    pub aud: Option<Vec<&'a str>>,
    pub exp: Option<Timestamp>,
    pub nbf: Option<Timestamp>,
    pub iat: Option<Timestamp>,
}

/// A registered claim of the wrong type.
#[derive(Debug, PartialEq, Eq)]
pub struct WrongType {
    pub claim: &'static str,
    /// The type that the claim must have, in words for a message, such as "a string".
    pub expected: &'static str,
}

impl WrongType {
    /// The error for an `aud` of the wrong type.
    pub const AUD: Self = Self { claim: "aud", expected: "a string or an array of strings" };
}

impl<'a> Registered<'a> {
    /// Extracts the registered claims, and fails if one has the wrong type.
    pub fn read(claims: &'a Object<'a>) -> Result<Self, WrongType> {
        let text = |claim| {
            let read = |value: &'a Json| value.as_str().ok_or(WrongType { claim, expected: "a string" });
            claims.get(claim).map(read).transpose()
        };
        let time = |claim| {
            let read = |value| {
                numeric_date(value)
                    .ok_or(WrongType { claim, expected: "a number of seconds, within the range of a float" })
            };
            claims.get(claim).map(read).transpose()
        };
        let aud = claims.get("aud").map(|value| match value {
            Json::Null => Some(vec![]),
            Json::Array(items) => items.iter().map(Json::as_str).collect(),
            one => one.as_str().map(|one| vec![one]),
        });
        Ok(Self {
            iss: text("iss")?,
            sub: text("sub")?,
            jti: text("jti")?,
            sid: text("sid").unwrap_or(None),
            api_key: text("api_key").unwrap_or(None),
            tid: text("tid").unwrap_or(None),
            aud: aud.map(|aud| aud.ok_or(WrongType::AUD)).transpose()?,
            exp: time("exp")?,
            nbf: time("nbf")?,
            iat: time("iat")?,
        })
    }
}

fn numeric_date(value: &Json) -> Option<Timestamp> {
    let Json::Number(text) = value else { return None };
    text.parse().ok().filter(|seconds: &f64| seconds.is_finite()).map(Timestamp::from_seconds)
}

/// Returns the tenant named by the claim `tenant_claim`, if that claim is a string or an integer.
pub fn tenant_of<'a>(claims: &'a Object, tenant_claim: &str) -> Option<&'a str> {
    name_in(claims.get(tenant_claim)?)
}

/// Reads a claim as the name of a tenant or client: a string as it is, and an integer as its digits. Returns `None` for
/// any other value.
pub fn name_in<'a>(claim: &'a Json) -> Option<&'a str> {
    claim.as_str().or_else(|| integer_digits(claim))
}

fn integer_digits<'a>(value: &'a Json) -> Option<&'a str> {
    match value {
        Json::Number(number) if number.bytes().all(|b| b.is_ascii_digit() || b == b'-') => Some(number),
        _ => None,
    }
}

/// Whether `claim`, the value of the claim `name`, equals `wanted` or is an array that contains it. For `scope` and
/// `scp`, a space-separated list that contains it also counts.
pub fn has(name: &str, claim: &Json, wanted: &str) -> bool {
    let equals = |value: &Json| match value {
        Json::String(text) | Json::Number(text) => text == wanted,
        Json::Bool(truth) => wanted.parse() == Ok(*truth),
        _ => false,
    };
    match claim {
        Json::Array(items) => items.iter().any(equals),
        Json::String(words) if matches!(name, "scope" | "scp") => {
            equals(claim) || words.split(' ').any(|word| !word.is_empty() && word == wanted)
        }
        _ => equals(claim),
    }
}

/// The claims of a token whose signature has been verified.
pub struct Claims<'a>(Object<'a>);

impl<'a> Claims<'a> {
    /// Parses the payload of a token whose signature has been verified. An integer `sub` is converted to a string.
    pub fn of(token: &'a Signed) -> Result<Self, Rejection> {
        token.claims_json().map(Self::normalized)
    }

    fn normalized(mut claims: Object<'a>) -> Self {
        // Some older issuers write `sub` as a numeric user id.
        if let Some(digits) = claims.get("sub").and_then(integer_digits) {
            claims.set("sub", Json::string(digits.to_owned()));
        }
        Self(claims)
    }

    pub fn json(&self) -> &Object<'a> {
        &self.0
    }

    /// Extracts the [`Validity`] that is checked on every use of the token, and the registered claims it was built
    /// from. Fails if `exp` is missing or a registered claim has the wrong type.
    pub fn validity(&self, header: &Header) -> Result<(Validity, Registered<'_>), Rejection> {
        let registered = Registered::read(&self.0).map_err(|WrongType { claim, expected }| {
            Reason::InvalidClaim.because(format!("Claim \"{claim}\" is not {expected}."))
        })?;
        let validity = Validity {
            exp: registered.exp.ok_or_else(|| {
                Reason::InvalidClaim.because("The token has no \"exp\" claim, and so would never expire.")
            })?,
            not_before: registered.nbf.max(registered.iat),
            iss: registered.iss.map(Into::into),
            tid: registered.tid.map(Into::into),
            aud: registered.aud.iter().flatten().map(|&one| one.into()).collect(),
            typ: header.typ.clone(),
        };
        Ok((validity, registered))
    }
}

/// When, by whom and for whom a signed token says it is valid. Small and owned, so that it can be cached.
pub struct Validity {
    exp: Timestamp,
    not_before: Option<Timestamp>,
    iss: Option<Box<str>>,
    tid: Option<Box<str>>,
    aud: Vec<Box<str>>,
    typ: Option<Rc<str>>,
}

/// What a verifier requires of a token's [`Validity`].
#[derive(Clone, Copy)]
pub struct Expected<'a> {
    /// The current time, against which `nbf` and `iat` are checked.
    pub now: Timestamp,
    /// The moment at which the token must not have expired: `now`, or the start of the statement.
    pub alive_at: Timestamp,
    /// The clock skew that is allowed, in microseconds.
    pub leeway: i64,
    /// The required `iss`, which may contain [`TENANT_ID`]. With `None`, `iss` is not checked.
    pub issuer: Option<&'a str>,
    /// Other accepted values of `iss`.
    pub issuer_aliases: &'a [String],
    /// The audience that `aud` must contain. With `None`, the token must have no audience, unless an alias matches.
    pub audience: Option<&'a str>,
    /// Other accepted audiences. An empty string accepts a token with no audience.
    pub audience_aliases: &'a [String],
    /// The media type required in the header's `typ`. With `None`, `typ` is not checked.
    pub typ: Option<&'a str>,
}

named_enum! {
    /// The checks of a token's [`Validity`], in the order in which they are run. `jwt.explain` shows these names.
    ClaimCheck {
        Expiry = "expiry",
        NotBefore = "not_before",
        Issuer = "issuer",
        Audience = "audience",
        Type = "type",
    }
}

impl Validity {
    /// Reads what a token says of itself, whoever signed it. That is of use only to explain a refusal.
    pub fn of_unverified(token: &Unverified, header: &Header) -> Result<Self, Rejection> {
        Ok(Claims::normalized(token.claims_json()?).validity(header)?.0)
    }

    pub fn expires_at(&self) -> Timestamp {
        self.exp
    }

    /// Returns the later of `nbf` and `iat`, if the token has either.
    pub fn not_before(&self) -> Option<Timestamp> {
        self.not_before
    }

    pub fn issuer(&self) -> Option<&str> {
        self.iss.as_deref()
    }

    /// Returns the header's `typ`.
    pub fn typ(&self) -> Option<&str> {
        self.typ.as_deref()
    }

    pub fn audiences(&self) -> impl ExactSizeIterator<Item = &str> {
        self.aud.iter().map(|one| &**one)
    }

    /// Estimates the bytes of heap that this value holds, as its weight in a cache.
    pub fn weight(&self) -> usize {
        let texts = self.aud.iter().chain(&self.iss).chain(&self.tid);
        texts.map(|text| text.len() + 48).sum::<usize>() + self.typ.as_deref().map_or(0, str::len)
    }

    /// Runs every [`ClaimCheck`], and stops at the first that fails.
    pub fn check(&self, expected: &Expected) -> Result<(), Rejection> {
        ClaimCheck::ALL.iter().try_for_each(|&check| self.check_one(check, expected))
    }

    /// Runs one check.
    #[inline]
    pub fn check_one(&self, check: ClaimCheck, expected: &Expected) -> Result<(), Rejection> {
        match check {
            ClaimCheck::Expiry if expected.alive_at >= self.exp.plus(expected.leeway) => {
                Err(Reason::Expired.because(format!("The token expired at {}.", self.exp)))
            }
            ClaimCheck::Expiry => Ok(()),
            ClaimCheck::NotBefore => {
                match self.not_before.filter(|&start| start > expected.now.plus(expected.leeway)) {
                    Some(start) => Err(Reason::NotYetValid.because(format!("The token is not valid before {start}."))),
                    None => Ok(()),
                }
            }
            ClaimCheck::Issuer => self.check_issuer(expected.issuer, expected.issuer_aliases),
            ClaimCheck::Audience => self.check_audience(expected.audience, expected.audience_aliases),
            ClaimCheck::Type => match expected.typ {
                Some(wanted) if !self.typ.as_ref().is_some_and(|typ| same_media_type(typ, wanted)) => {
                    Err(Reason::WrongType.because("The header's \"typ\" is not the expected one."))
                }
                _ => Ok(()),
            },
        }
    }

    fn check_audience(&self, audience: Option<&str>, aliases: &[String]) -> Result<(), Rejection> {
        let names = |wanted: &str| self.aud.iter().any(|one| **one == *wanted);
        let is_alias = |alias: &String| if alias.is_empty() { self.aud.is_empty() } else { names(alias) };
        if audience.map_or(self.aud.is_empty(), names) || aliases.iter().any(is_alias) {
            return Ok(());
        }
        Err(Reason::WrongAudience.because(match (audience, aliases) {
            _ if self.aud.is_empty() => "The token has no \"aud\", but an audience is expected.",
            (None, []) => "The token has an \"aud\", but no audience is expected.",
            _ => "The token is not for the expected audience.",
        }))
    }

    /// Checks `iss` against the one issuer, if any, that the token's key is bound to.
    pub fn check_issuer_of_key(&self, issuer: Option<&str>) -> Result<(), Rejection> {
        self.require_issuer(issuer, &[], "The token's \"iss\" is not the issuer that its key is bound to.")
    }

    /// Checks that `iss` is `issuer` or one of its `aliases`. If `issuer` is `None`, any token passes.
    fn check_issuer(&self, issuer: Option<&str>, aliases: &[String]) -> Result<(), Rejection> {
        self.require_issuer(issuer, aliases, "The token's \"iss\" is absent or not the expected issuer.")
    }

    fn require_issuer(&self, issuer: Option<&str>, aliases: &[String], detail: &'static str) -> Result<(), Rejection> {
        let accepts = |iss| accepts_issuer(issuer, aliases, iss, self.tid.as_deref());
        if accepts(self.iss.as_deref()) {
            return Ok(());
        }
        let twin = self.iss.as_deref().map(|iss| iss.strip_suffix('/').map_or_else(|| format!("{iss}/"), Into::into));
        Err(Reason::WrongIssuer.because(if accepts(twin.as_deref()) {
            "The token's \"iss\" differs from the expected issuer only by a trailing slash, and must match exactly."
        } else {
            detail
        }))
    }
}

/// The placeholder in an issuer that stands for the token's `tid` claim, as Microsoft Entra publishes it.
pub const TENANT_ID: &str = "{tenantid}";

/// Replaces [`TENANT_ID`] in `issuer` by `tid`, which gives the token's `iss`. Returns `None` if the issuer has the
/// placeholder and `tid` is missing or empty.
pub(super) fn issuer_for<'a>(issuer: &'a str, tid: Option<&str>) -> Option<Cow<'a, str>> {
    if issuer.contains(TENANT_ID) {
        tid.filter(|tid| !tid.is_empty()).map(|tid| issuer.replace(TENANT_ID, tid).into())
    } else {
        Some(issuer.into())
    }
}

/// Whether `iss` equals `issuer` or one of its `aliases`, once `tid` is substituted in them. Always true if `issuer` is
/// `None`.
pub(super) fn accepts_issuer(issuer: Option<&str>, aliases: &[String], iss: Option<&str>, tid: Option<&str>) -> bool {
    let is_it = |issuer: &str| iss.is_some() && issuer_for(issuer, tid).as_deref() == iss;
    issuer.is_none_or(is_it) || aliases.iter().any(|alias| is_it(alias))
}

/// Compares two `typ` values by RFC 7515, section 4.1.9: case does not matter, and `application/` may be left out.
fn same_media_type(a: &str, b: &str) -> bool {
    fn short(typ: &str) -> &str {
        match typ.split_once('/') {
            Some((top, rest)) if top.eq_ignore_ascii_case("application") => rest,
            _ => typ,
        }
    }
    short(a).eq_ignore_ascii_case(short(b))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jose::{Algorithm, SECOND};

    const NOW: Timestamp = Timestamp(1000 * SECOND);
    const PLAIN: Expected = Expected {
        now: NOW,
        alive_at: NOW,
        leeway: 5 * SECOND,
        issuer: None,
        issuer_aliases: &[],
        audience: None,
        audience_aliases: &[],
        typ: None,
    };

    /// Why a token with these claims, and the type `at+jwt`, is refused.
    fn refusal(claims: &str, expected: Expected) -> Option<Reason> {
        let typ = Some("at+jwt".into());
        let header = Header {
            algorithm: Algorithm::HS256,
            kid: None,
            typ,
            iat_micros: None,
            exchanged_from: None,
            thumbprints: vec![],
        };
        let claims = Claims(Object::parse(claims.as_bytes()).unwrap());
        claims
            .validity(&header)
            .and_then(|(validity, _)| validity.check(&expected))
            .err()
            .map(|rejection| rejection.reason)
    }

    #[test]
    fn the_leeway_widens_a_tokens_life_at_both_ends() {
        assert_eq!(refusal(r#"{"exp": 995.5, "nbf": 1005}"#, PLAIN), None);
        assert_eq!(refusal(r#"{"exp": 995}"#, PLAIN), Some(Reason::Expired));
        assert_eq!(refusal(r#"{"exp": 2000, "nbf": 1005.5}"#, PLAIN), Some(Reason::NotYetValid));
        assert_eq!(refusal(r#"{"exp": 2000, "nbf": 0, "iat": 1006}"#, PLAIN), Some(Reason::NotYetValid));
    }

    #[test]
    fn a_token_needs_an_exp_and_registered_claims_of_the_right_types() {
        for claims in ["{}", r#"{"exp": "2000"}"#, r#"{"exp": 1e999}"#, r#"{"exp": 2000, "aud": [1]}"#] {
            assert_eq!(refusal(claims, PLAIN), Some(Reason::InvalidClaim), "{claims}");
        }
        assert_eq!(refusal(r#"{"exp": 2000, "sid": 1}"#, PLAIN), None);
    }

    #[test]
    fn an_audience_must_be_expected_and_an_empty_alias_admits_a_token_with_none() {
        let (for_api, for_none) = (r#"{"exp": 2000, "aud": ["x", "api"]}"#, r#"{"exp": 2000, "aud": []}"#);
        let api = Expected { audience: Some("api"), ..PLAIN };
        assert_eq!([refusal(for_api, api), refusal(for_none, PLAIN)], [None, None]);
        assert_eq!([refusal(for_api, PLAIN), refusal(for_none, api)], [Some(Reason::WrongAudience); 2]);
        assert_eq!(refusal(for_none, Expected { audience_aliases: &["".into()], ..api }), None);
    }

    #[test]
    fn an_issuer_with_a_tenant_id_takes_it_from_the_token() {
        let entra = Expected { issuer: Some("https://{tenantid}/v2"), ..PLAIN };
        assert_eq!(refusal(r#"{"exp": 2000, "iss": "https://a/v2", "tid": "a"}"#, entra), None);
        for rest in [r#""iss": "https://a/v2", "tid": "b""#, r#""iss": "https://{tenantid}/v2""#, r#""tid": "a""#] {
            assert_eq!(refusal(&format!(r#"{{"exp": 2000, {rest}}}"#), entra), Some(Reason::WrongIssuer), "{rest}");
        }
    }

    #[test]
    fn types_are_compared_as_media_types() {
        let with = |typ| refusal(r#"{"exp": 2000}"#, Expected { typ: Some(typ), ..PLAIN });
        assert_eq!([with("Application/AT+JWT"), with("text/at+jwt")], [None, Some(Reason::WrongType)]);
    }

    #[test]
    fn only_a_scope_is_split_into_words() {
        let words = Json::string("read  write");
        assert!(has("scope", &words, "write") && has("role", &words, "read  write"));
        assert!(!has("role", &words, "write") && !has("scope", &words, ""));
    }
}

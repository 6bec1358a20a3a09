//! Explaining an access token. Every verdict comes from the verifier's own checks, and this only words it.

use std::rc::Rc;

use super::row::{Row, as_clause};
use super::wording::{quote, quote_all, when};
use super::{pasted, revocation};
use crate::authority::tokens::key_choice::key_for;
use crate::authority::tokens::verification::{self, AppCheck, Occasion, Purpose, SignedToken, Step, VerifyOptions};
use crate::jose::claims::{ClaimCheck, Validity, name_in};
use crate::jose::compact::{self, Header, Unverified};
use crate::jose::{Reason, Rejection};
use crate::pg::error::{Error, Result};
use crate::store::app::App;

/// Gives a row for each check that `verify` makes with no further arguments.
pub fn explain(app: &App, text: &[u8], purpose: Purpose) -> Result<Vec<Row>> {
    let mut reached = Step::Format;
    let token = compact::trim(text);
    let outcome = token
        .clone()
        .map_err(Error::from)
        .and_then(|token| verification::check_signature(app, token, |step| reached = step).map(|loaded| loaded.value));
    let token = token.unwrap_or_default();
    let attempt = Attempt { app, text, token, header: header_of(token), outcome, reached };

    // What a token says is worth checking even if it is not genuine: another app's has another audience.
    let unverified = attempt
        .header
        .as_ref()
        .filter(|_| attempt.outcome.is_err())
        .and_then(|header| Some(Validity::of_unverified(&Unverified::decode(token).ok()?, header)));
    let mut rows = vec![];
    for &step in Step::ALL {
        rows.push(attempt.row(step, unverified.as_ref())?);
    }
    let signed = attempt.outcome.as_ref().ok();
    let validity = signed.map(|signed| &signed.validity).or(unverified.as_ref().and_then(|read| read.as_ref().ok()));
    let occasion = Occasion::new(app, &VerifyOptions::default(), purpose);
    for &check in ClaimCheck::ALL.iter().filter(|&&check| check != ClaimCheck::Type) {
        rows.push(match validity {
            Some(validity) => claim_row(check, validity, &occasion),
            None => Row::undecided(check.name(), "not checked, because the token's claims cannot be read"),
        });
    }
    for &check in AppCheck::ALL.iter().filter(|&&check| check != AppCheck::Require) {
        rows.push(match signed {
            Some(signed) => attempt.app_row(check, signed, &occasion, purpose)?,
            None => Row::undecided(check.name(), "not checked, because the token is not known to be genuine"),
        });
    }
    Ok(rows)
}

/// Reads the header of a token, even of one whose other parts are damaged.
fn header_of(token: &[u8]) -> Option<Header> {
    let alone = [token.split(|&byte| byte == b'.').next()?, b".."].concat();
    Unverified::decode(&alone).and_then(|alone| alone.header()).ok()
}

/// How far the verifier got with a token's signature.
struct Attempt<'a> {
    app: &'a App,
    /// The argument as it was given.
    text: &'a [u8],
    token: &'a [u8],
    header: Option<Header>,
    outcome: Result<Rc<SignedToken>>,
    /// The last step that was begun.
    reached: Step,
}

impl Attempt<'_> {
    /// `unverified` is what a token that is not genuine says of itself, if its parts could be decoded.
    fn row(&self, step: Step, unverified: Option<&Result<Validity, Rejection>>) -> Result<Row> {
        let item = step.name();
        Ok(match (&self.outcome, unverified) {
            (Err(error), _) if step == self.reached => Row::of_error(item, error, self.failure(error)?),
            (Ok(_), _) => Row::passed(item, self.success(step)?),
            (Err(_), _) if (step as u8) < self.reached as u8 => Row::passed(item, self.success(step)?),
            (Err(_), Some(Err(rejection))) if step == Step::Claims => {
                Row::of_error(item, &rejection.clone().into(), None)
            }
            (Err(_), Some(Ok(_))) if step == Step::Claims => {
                Row::undecided(item, "the claims can be read, but anyone could have written them")
            }
            (Err(_), _) => {
                Row::undecided(item, format!("not checked, because the {} check failed", self.reached.name()))
            }
        })
    }

    fn kid(&self) -> Option<String> {
        self.header.as_ref()?.kid.as_deref().map(quote)
    }

    fn success(&self, step: Step) -> Result<String> {
        let algorithm = self.header.as_ref().map_or("", |header| header.algorithm.name());
        Ok(match (step, &self.outcome) {
            (Step::Format, _) => format!("this is a JWT, signed with {algorithm}"),
            (Step::Key, _) => match self.kid() {
                Some(kid) => format!("the token names key {kid}, and this app has a key for it"),
                None => "the token names no key, and this app has one for such tokens".into(),
            },
            (Step::Signature, _) => "the signature is that key's, so the token is genuine".into(),
            (Step::Claims, signed) => {
                let subject = signed.as_ref().ok().map(|signed| signed.unchecked_claims().member("sub")).transpose()?;
                match subject.flatten().as_ref().and_then(name_in) {
                    Some(subject) => format!("the token's subject is {}", quote(subject)),
                    None => "the token has no subject".into(),
                }
            }
        })
    }

    /// Says more of the failed step than its DETAIL does, where there is more to say.
    fn failure(&self, error: &Error) -> Result<Option<String>> {
        let Error::Rejected(rejection) = error else { return Ok(None) };
        let cut_short = || pasted::cut_short(self.token, self.header.as_ref()?.algorithm);
        let said = match (self.reached, rejection.reason) {
            (Step::Format, Reason::Malformed) => {
                let said = pasted::mistake(self.text).or_else(cut_short);
                return Ok(said.or_else(|| Some(format!("this is not a well-formed JWT: {}", as_clause(rejection)))));
            }
            (Step::Signature, Reason::BadSignature) if cut_short().is_some() => return Ok(cut_short()),
            (Step::Key, Reason::UnknownKey) if let Some(kid) = self.kid() => format!("this app has no key {kid}"),
            (Step::Key | Step::Signature, _) => as_clause(rejection),
            (Step::Format | Step::Claims, _) => return Ok(None),
        };
        Ok(Some(match self.other_app()? {
            Some(other) => format!("{said}; the token belongs to app {}", quote(&other)),
            None => said,
        }))
    }

    /// Returns the name of another app of this database that has the key which signed the token.
    fn other_app(&self) -> Result<Option<String>> {
        let mut others = App::all()?.into_iter().filter(|other| other.id != self.app.id);
        Ok(others
            .find(|other| verification::check_signature(other, self.token, |_| {}).is_ok())
            .map(|other| other.name))
    }

    fn app_row(&self, check: AppCheck, token: &SignedToken, occasion: &Occasion, purpose: Purpose) -> Result<Row> {
        let outcome = token.check_one(check, occasion);
        let detail = match (check, &outcome) {
            (AppCheck::KeyScope, _) => self.key_scope(token)?,
            (AppCheck::ClaimRule, Ok(())) if self.app.settings.claim_rule.is_none() => {
                Some("this app has no claim_rule".into())
            }
            (AppCheck::ClaimRule, Ok(())) => Some("the claims meet the app's claim_rule".into()),
            (AppCheck::Revocation, _) => revocation::describe(self.app, token, purpose, outcome.is_ok())?,
            (AppCheck::ClaimRule | AppCheck::Require, _) => None,
        };
        Ok(match outcome {
            Ok(()) => Row::passed(check.name(), detail.unwrap_or_default()),
            Err(error) => Row::of_error(check.name(), &error, detail),
        })
    }

    fn key_scope(&self, token: &SignedToken) -> Result<Option<String>> {
        // The key may have been revoked a moment ago.
        let Some(Ok((key, _))) = self.header.as_ref().map(|header| key_for(self.app, header)) else { return Ok(None) };
        let or_none = |value: Option<&str>| value.map_or("none".into(), quote);
        Ok(Some(match (&key.tenant, &key.issuer) {
            (Some(tenant), _) => {
                let claim = self.app.settings.tenant_claim.as_deref().unwrap_or_default();
                let named = or_none(token.unchecked_claims().member(claim)?.as_ref().and_then(name_in));
                format!("the key signs only for tenant {}, and the token names {named}", quote(tenant))
            }
            (None, Some(issuer)) => {
                format!(
                    "the key signs only for issuer {}, and the token names {}",
                    quote(issuer),
                    or_none(token.validity.issuer())
                )
            }
            (None, None) => "the key is not limited to one tenant or issuer".into(),
        }))
    }
}

fn claim_row(check: ClaimCheck, token: &Validity, occasion: &Occasion) -> Row {
    let (expected, now) = (&occasion.expected, occasion.expected.now);
    let outcome = token.check_one(check, expected);
    let detail = match check {
        ClaimCheck::Expiry => match (token.expires_at() > now, outcome.is_ok()) {
            (true, _) => format!("the token expires {}", when(token.expires_at(), now)),
            (false, true) => format!("the token expired {}, but is still taken", when(token.expires_at(), now)),
            (false, false) => format!("the token expired {}", when(token.expires_at(), now)),
        },
        ClaimCheck::NotBefore => match token.not_before() {
            None => "the token has no time before which it is not valid".into(),
            Some(start) if outcome.is_ok() => format!("the token became valid {}", when(start, now)),
            Some(start) => format!("the token becomes valid only {}, so a clock may be wrong", when(start, now)),
        },
        ClaimCheck::Issuer => {
            let has = token.issuer().map_or("names no issuer".into(), |issuer| format!("is from {}", quote(issuer)));
            let wanted = expected.issuer.into_iter().chain(expected.issuer_aliases.iter().map(String::as_str));
            let wants = if expected.issuer.is_some() {
                format!("expects {}", quote_all(wanted, "or"))
            } else {
                "takes any".into()
            };
            let is_slash = token
                .issuer()
                .zip(expected.issuer)
                .is_some_and(|(has, wants)| has != wants && has.trim_end_matches('/') == wants.trim_end_matches('/'));
            let note = if is_slash && outcome.is_err() { "; even a trailing slash counts" } else { "" };
            format!("the token {has}, and this app {wants}{note}")
        }
        ClaimCheck::Audience => {
            let has = match token.audiences().len() {
                0 => "names no audience".into(),
                _ => format!("is for {}", quote_all(token.audiences(), "and")),
            };
            let aliases = expected.audience_aliases.iter().map(String::as_str);
            let named = quote_all(expected.audience.into_iter().chain(aliases.filter(|alias| !alias.is_empty())), "or");
            let takes_none = expected.audience.is_none() || expected.audience_aliases.iter().any(String::is_empty);
            let wants = [Some(named).filter(|named| !named.is_empty()), takes_none.then(|| "none".into())];
            format!(
                "the token {has}, and this app expects {}",
                wants.into_iter().flatten().collect::<Vec<_>>().join(" or ")
            )
        }
        ClaimCheck::Type => String::new(),
    };
    match outcome {
        Ok(()) => Row::passed(check.name(), detail),
        Err(rejection) => Row::refused(check.name(), &detail, rejection.reason.name()),
    }
}

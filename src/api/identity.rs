//! The identity of a transaction, for row-level security.

use uuid::Uuid;

use super::tokens::{VerificationRow, verification_row};
use crate::authority::api_keys::identity::verify_token_or_key;
use crate::authority::tokens::missing;
use crate::authority::tokens::verification::{self, Verified};
use crate::jose::claims::has;
use crate::jose::json::Json;
use crate::pg::arguments::RawText;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::export::sql_functions;
use crate::pg::jsonb::{AnyValue, JsonPath, Jsonb, JsonbBuffer, Text};
use crate::store::app::App;
use crate::store::{catalog, config};

sql_functions! {
    reads authenticate(app, token);
    reads try_authenticate(app, token);
    reads deauthenticate();
    accessor claims(app);
    accessor claim(app, name);
    accessor claim_uuid(app, name);
    accessor claim_bigint(app, name);
    accessor has_claim(app, name, value);
    accessor claim_as(app, path, otherwise);
    accessor claim_matches(app, predicate);
}

fn authenticate(app: &str, token: RawText) -> Result<JsonbBuffer> {
    let token = verify_token_or_key(&*App::get(app)?, token.0)?;
    token.make_identity();
    Ok(token.into_claims())
}

fn try_authenticate(app: &str, token: RawText) -> Result<VerificationRow> {
    verification_row(authenticate(app, token).inspect_err(|_| config::set_token(b"")))
}

fn deauthenticate() -> Result<()> {
    config::set_token(b"");
    Ok(())
}

fn claims(app: &str) -> Result<Option<JsonbBuffer>> {
    Ok(identity(app)?.map(Verified::into_claims))
}

fn claim(app: &str, name: Option<&str>) -> Result<Option<Text>> {
    read(app, name, |claims, name| claims.member_text(name))
}

fn claim_uuid(app: &str, name: Option<&str>) -> Result<Option<Uuid>> {
    typed(app, name, "a UUID", |value| Uuid::try_parse(value.as_str()?).ok())
}

/// Takes a string too, because `sub` is always one; but only in the one spelling that the number has.
fn claim_bigint(app: &str, name: Option<&str>) -> Result<Option<i64>> {
    typed(app, name, "a bigint", |value| match value {
        Json::Number(digits) | Json::String(digits) => digits.parse().ok().filter(|n: &i64| n.to_string() == *digits),
        _ => None,
    })
}

fn has_claim(app: &str, name: Option<&str>, value: Option<&str>) -> Result<bool> {
    let found = read(app, name, |claims, name| {
        Ok(claims.member(name)?.zip(value).map(|(claim, value)| has(name, &claim, value)))
    })?;
    Ok(found.unwrap_or(false))
}

fn claim_as<'a>(app: &str, path: Option<JsonPath>, otherwise: AnyValue<'a>) -> Result<AnyValue<'a>> {
    let Some((token, path)) = identity(app)?.zip(path) else { return Ok(otherwise) };
    let Some(matches) = path.matches(token.claims())? else { return Ok(otherwise) };
    otherwise.replaced_by(matches.get(), &path.text()?)
}

fn claim_matches(app: &str, predicate: Option<JsonPath>) -> Result<bool> {
    identity(app)?.zip(predicate).map_or(Ok(false), |(token, predicate)| predicate.holds_for(token.claims()))
}

fn identity(app: &str) -> Result<Option<Verified>> {
    // An event trigger that reads a claim must not make the update fail.
    if catalog::is_being_updated() {
        return Ok(None);
    }
    let app = App::get(app)?;
    let identity = verification::identity(&app)?;
    if identity.is_none() {
        missing::report_if_no_token(&app)?;
    }
    Ok(identity)
}

fn read<T>(app: &str, name: Option<&str>, get: impl FnOnce(Jsonb, &str) -> Result<Option<T>>) -> Result<Option<T>> {
    identity(app)?.zip(name).map_or(Ok(None), |(token, name)| get(token.claims(), name))
}

fn typed<T>(app: &str, name: Option<&str>, expected: &str, convert: fn(&Json) -> Option<T>) -> Result<Option<T>> {
    read(app, name, |claims, name| {
        let wrong_type = || Error::bad_argument(format!("claim {} is not {expected}", quoted(name)));
        let value = claims.member(name)?.filter(|value| *value != Json::Null);
        value.map(|value| convert(&value).ok_or_else(wrong_type)).transpose()
    })
}

//! Explaining an API key, without noting a use or calling the claims function.

use super::row::Row;
use super::wording::{at, quote, when};
use crate::authority::api_keys::identity;
use crate::lifecycle::api_key::hash_of;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::store::api_key::{self, ApiKey, KeyRevocation};
use crate::store::app::App;
use crate::store::permitted::{Inspect, Permitted};

const FORMAT: &str = "format";
const API_KEY: &str = "api_key";
const REVOCATION: &str = "revocation";
const EXPIRY: &str = "expiry";
const CLAIMS: &str = "claims";

/// Says what `authenticate` would make of a text that starts as a key does. Without `inspect` it says no more than a
/// refusal would.
pub fn explain(app: &App, text: &[u8]) -> Result<Vec<Row>> {
    let may_inspect = Permitted::<Inspect>::if_held(&app.name)?.is_some();
    let format = Row::passed(FORMAT, "this is an API key, which authenticate and exchange take, but not verify");
    let mut rows = match identity::find(app, text) {
        Ok(key) => return Ok([format].into_iter().chain(of_known_key(app, &key, may_inspect)).collect()),
        Err(error) if hash_of(text).is_none() => vec![Row::of_error(FORMAT, &error, None)],
        Err(error) => vec![format, Row::of_error(API_KEY, &error, unknown(text, may_inspect)?)],
    };
    let rest = [FORMAT, API_KEY, REVOCATION, EXPIRY, CLAIMS].into_iter().skip(rows.len());
    rows.extend(rest.map(|item| Row::undecided(item, "not checked, because the key is not known")));
    Ok(rows)
}

fn of_known_key(app: &App, key: &ApiKey, may_inspect: bool) -> [Row; 4] {
    let now = backend::now();
    let row =
        |item, outcome: Result<()>, passed: &str, more: Option<String>| match (outcome, more.filter(|_| may_inspect)) {
            (Ok(()), more) => Row::passed(item, more.unwrap_or_else(|| passed.into())),
            (Err(error), more) => Row::of_error(item, &error, more),
        };
    let last_use =
        key.last_used_at.map_or("has no use on record".into(), |time| format!("was last used {}", when(time, now)));
    let whose = format!(
        "key {} is named {}, belongs to subject {}, and {last_use}",
        key.id,
        quote(&key.name),
        quote(&key.subject)
    );
    let revoked = key.revocation.as_ref().map(|KeyRevocation { at: time, cause, role }| {
        format!("jwt.{cause} revoked the key {}; the call came from role {}", at(*time), quote(role))
    });
    let expiry = key
        .expires_at
        .map(|time| format!("the key {} {}", if time > now { "expires" } else { "expired" }, when(time, now)));
    [
        row(API_KEY, Ok(()), "this app has the key", Some(whose)),
        row(REVOCATION, identity::check_revocation(key).map_err(Error::from), "the key has not been revoked", revoked),
        row(EXPIRY, identity::check_expiry(key, now).map_err(Error::from), "the key has not expired", expiry),
        Row::undecided(CLAIMS, claims_note(app)),
    ]
}

fn claims_note(app: &App) -> &'static str {
    match app.settings.claims_function {
        Some(_) => "not checked: the app's claims function gives them at each request, and may deny it",
        None => "not checked: each request signs the stored claims, and verifies that token as any other",
    }
}

fn unknown(text: &[u8], may_inspect: bool) -> Result<Option<String>> {
    let Some(hash) = hash_of(text).filter(|_| may_inspect) else { return Ok(None) };
    for other in App::all()? {
        if Permitted::<Inspect>::if_held(&other.name)?.is_some() && api_key::find_by_hash(other.id, &hash)?.is_some() {
            return Ok(Some(format!("this app has no such API key; it belongs to app {}", quote(&other.name))));
        }
    }
    let why = "it ended before ended_session_retention, was erased, or is from another database or from before a reset";
    Ok(Some(format!("this app has no such API key: {why}")))
}

//! The rules for the claims that a session or an API key stores.

use crate::jose::json::{Json, Object};
use crate::pg::error::{Error, Result, quoted};
use crate::store::app::App;

/// The claims that only signing sets, besides `sid`.
pub(in crate::authority) const SET_BY_SIGNING: [&str; 4] = ["exp", "nbf", "iat", "jti"];
/// The subject has to fit in an index entry.
const MAX_SUBJECT_BYTES: usize = 1024;

/// Checks the claims and returns their subject. `holder` is "a session" or "an API key", for the message.
pub(in crate::authority) fn checked_subject<'a>(claims: &'a Object, holder: &str) -> Result<&'a str> {
    if let Some(name) = ["sid"].into_iter().chain(SET_BY_SIGNING).find(|name| claims.get(name).is_some()) {
        return Err(Error::bad_argument(format!("claims of {holder} must not have \"{name}\""))
            .detail("The claims sid, exp, nbf, iat and jti belong to each access token."));
    }
    let subject = claims.get("sub").and_then(Json::as_str).filter(|sub| (1..=MAX_SUBJECT_BYTES).contains(&sub.len()));
    subject.ok_or_else(|| {
        Error::bad_argument(format!("claims of {holder} must have a \"sub\" that is a string of 1 to 1024 bytes"))
    })
}

/// Makes the error for claims whose tokens would fail the app's `claim_rule`.
pub(in crate::authority) fn fails_rule(app: &App) -> Error {
    Error::bad_argument(format!("claims do not meet the claim_rule of app {}", quoted(&app.name)))
        .detail("Their access tokens would never verify.")
}

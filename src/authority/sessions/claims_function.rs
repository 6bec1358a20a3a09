//! The application's own function that gives each access token of a session or an API key its claims.
//!
//! Whoever writes it can mint any claims. So it must run as its owner, and that owner must have `sign`.

use super::access_tokens;
use super::stored_claims::SET_BY_SIGNING;
use crate::jose::Reason;
use crate::jose::identity::subject_revocation_id;
use crate::jose::json::{Json, Object};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::function::{JsonbFunction, LookupError};
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::pg::role;
use crate::store::app::App;
use crate::store::config;
use crate::store::grant::{self, Privilege};
use uuid::Uuid;

/// Why an app's `claims_function` cannot be called, and a hint on how to fix it.
pub(in crate::authority) struct Fault {
    pub problem: String,
    pub hint: &'static str,
}

/// Looks up a claims function by name. Gives a [`Fault`] unless it has the right signature, is `SECURITY DEFINER`, and
/// has an owner with the `sign` privilege on the app.
pub(in crate::authority) fn find(app: &App, name: &str) -> Result<Result<JsonbFunction, Fault>> {
    const SHAPE: &str = "It must be a function (claims jsonb) RETURNS jsonb, and not a temporary one.";
    let (problem, hint) = match JsonbFunction::find(name) {
        Err(LookupError::NotQualified) => ("is not a schema-qualified name".into(), "Write it as in: auth.claims_for"),
        Err(LookupError::Missing) => ("does not exist with one jsonb argument".into(), SHAPE),
        Err(LookupError::WrongResult) => ("does not return a single jsonb value".into(), SHAPE),
        Ok(function) if !function.is_security_definer => {
            ("is not SECURITY DEFINER".into(), "Make it so with ALTER FUNCTION.")
        }
        Ok(function) if !grant::role_has(function.owner, app.id, Privilege::Sign)? => (
            format!("belongs to role {}, which does not have the sign privilege", quoted(&role::name(function.owner))),
            "Give it an owner that may sign for the app.",
        ),
        Ok(function) => return Ok(Ok(function)),
    };
    Ok(Err(Fault { problem: format!("claims_function {} {problem}", quoted(name)), hint }))
}

/// Validates a function that an admin is about to set as `claims_function`. The admin must already be allowed to call
/// it, so that setting it gives no new way to do so.
pub(in crate::authority) fn check_choice(app: &App, name: &str) -> Result<()> {
    let function = find(app, name)?.map_err(|fault| Error::bad_argument(fault.problem).hint(fault.hint))?;
    if !function.is_callable_by_current_user()? {
        return Err(Error::denied(format!("permission denied for claims_function {}", quoted(name)))
            .detail("Whoever sets it needs EXECUTE on it, and USAGE on its schema."));
    }
    Ok(())
}

/// The claims for the next access token of a session or an API key.
#[derive(PartialEq, Eq)]
pub(in crate::authority) enum TokenClaims {
    /// The stored claims, because the app has no claims function.
    Stored,
    FromFunction(JsonbBuffer),
}

impl TokenClaims {
    /// Returns the bytes allocated, as the weight in a cache.
    pub fn weight(&self) -> usize {
        match self {
            Self::Stored => 0,
            Self::FromFunction(claims) => claims.weight(),
        }
    }

    /// Reads the claims into the JSON tree.
    pub fn to_object<'a>(&'a self, stored: Jsonb<'a>) -> Result<Object<'a>> {
        match self {
            Self::Stored => stored.to_object("claims"),
            Self::FromFunction(claims) => claims.get().to_object("claims"),
        }
    }
}

/// Returns the claims for the next access token, calling the app's `claims_function` if it has one. That gets the
/// `stored` claims with the session's or key's `id` as the claim `id_claim`. Returns `None` if it denies the token by
/// returning null.
pub(in crate::authority) fn claims_for(
    app: &App,
    stored: Jsonb,
    id_claim: &str,
    id: Uuid,
) -> Result<Option<TokenClaims>> {
    let Some(name) = &app.settings.claims_function else { return Ok(Some(TokenClaims::Stored)) };
    let function = find(app, name)?.map_err(|fault| Error::wrong_state(fault.problem).hint(fault.hint))?;
    let mut given = stored.to_object("claims")?;
    given.set(id_claim, Json::string(id.to_string()));
    let subject = given.get("sub").and_then(Json::as_str).unwrap_or_default();
    access_tokens::require_fresh_snapshot(app, subject_revocation_id(subject))?;
    let result = function.call(JsonbBuffer::of(&given)?.get(), &config::NO_IDENTITY)?;
    let Some(claims) = result.filter(|claims| !claims.get().is_null()) else { return Ok(None) };
    check_result(claims.get().object("the result of claims_function")?, &given, id_claim)?;
    Ok(Some(TokenClaims::FromFunction(claims)))
}

fn check_result(result: Jsonb, given: &Object, id_claim: &str) -> Result<()> {
    if result.member("sub")?.as_ref() != given.get("sub") {
        return Err(Error::bad_argument("claims_function must keep the claim \"sub\" as it is"));
    }
    for name in ["sid", id_claim] {
        if result.member(name)?.is_some_and(|id| Some(&id) != given.get(name)) {
            return Err(Error::bad_argument(format!("claims_function must not change the claim \"{name}\"")));
        }
    }
    for name in SET_BY_SIGNING {
        if result.member(name)?.is_some() {
            return Err(Error::bad_argument(format!("claims_function must not set the claim \"{name}\"")));
        }
    }
    Ok(())
}

/// Makes the refusal for a login or an API key to which the claims function gave no claims.
pub(in crate::authority) fn denied() -> Error {
    Reason::Denied.because("The app's claims_function gave no claims.").into()
}

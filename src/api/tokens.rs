//! Minting and verifying.

use crate::authority::explain;
use crate::authority::tokens::signing;
use crate::authority::tokens::verification::{self, Verified, VerifyOptions};
use crate::jose::compact::{self, Unverified};
use crate::jose::json::Object;
use crate::jose::mint::Request;
use crate::jose::{Algorithm, Interval, Rejection};
use crate::pg::arguments::{OptionalRawText, RawText, argument_group};
use crate::pg::error::{Error, Result};
use crate::pg::export::sql_functions;
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::store::app::App;
use crate::store::permitted::Permitted;

sql_functions! {
    reads sign(app, claims, expires_in, algorithm, static_key, headers);
    reads verify(app, token, options);
    reads try_verify(app, token, options);
    reads decode_unverified(token);
    reads explain(app, token);
}

/// Builds a minting request from the SQL arguments. Fails unless `claims` and any `headers` are JSON objects.
pub fn request<'a>(claims: Jsonb<'a>, expires_in: Option<Interval>, headers: Option<Jsonb<'a>>) -> Result<Request<'a>> {
    let headers = headers.map_or(Ok(Object::default()), |headers| headers.to_object("headers"))?;
    Ok(Request { claims: claims.to_object("claims")?, headers, expires_in })
}

argument_group!('a, VerifyOptions<'a> { audience, require, typ });

fn sign(
    app: &str,
    claims: Jsonb,
    expires_in: Option<Interval>,
    algorithm: Option<Algorithm>,
    static_key: bool,
    headers: Option<Jsonb>,
) -> Result<String> {
    signing::sign(&Permitted::check(app)?, request(claims, expires_in, headers)?, algorithm, static_key)
}

fn verify(app: &str, token: RawText, options: VerifyOptions) -> Result<JsonbBuffer> {
    verification::verify(&*App::get(app)?, token.0, &options).map(Verified::into_claims)
}

fn try_verify(app: &str, token: RawText, options: VerifyOptions) -> Result<VerificationRow> {
    verification_row(verify(app, token, options))
}

/// The result of `try_verify` and `try_authenticate`: `valid`, `reason` and `claims`.
pub type VerificationRow = (bool, Option<&'static str>, Option<JsonbBuffer>);

/// Converts the outcome of a verification to a result row. A rejection becomes a row with its reason, and any other
/// error is returned as an error.
pub fn verification_row(outcome: Result<JsonbBuffer>) -> Result<VerificationRow> {
    match outcome {
        Ok(claims) => Ok((true, None, Some(claims))),
        Err(Error::Rejected(rejection)) => Ok((false, Some(rejection.reason.name()), None)),
        Err(error) => Err(error),
    }
}

fn decode_unverified(token: RawText) -> Result<(JsonbBuffer, JsonbBuffer)> {
    let token = Unverified::decode(compact::trim(token.0)?)?;
    let jsonb = |part: &Object| JsonbBuffer::build(part).map_err(Rejection::from);
    Ok((token.with_header_json(jsonb)?, jsonb(&token.claims_json()?)?))
}

fn explain(app: &str, token: OptionalRawText) -> Result<Vec<(&'static str, Option<bool>, String)>> {
    let rows = explain::explain(&*App::get(app)?, token.0)?;
    Ok(rows.into_iter().map(|row| (row.item, row.ok, row.detail)).collect())
}

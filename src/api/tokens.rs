//! Minting and verifying.

use pgrx::pg_sys::Datum;

use crate::authority::signing;
use crate::authority::verification::{self, Demands, Verified};
use crate::jose::compact::{self, Unverified};
use crate::jose::json::Object;
use crate::jose::mint::Request;
use crate::jose::{Algorithm, Rejection, Span};
use crate::pg::call::{Arguments, Record, sql_functions};
use crate::pg::datum::ToSql;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::store::app::App;

sql_functions! {
    sign(app, claims, expires_in, algorithm, static_key, headers);
    verify(app, token; demands);
    try_verify(app, token; demands);
    decode_unverified(token);
}

/// A token argument. NULL is refused as `missing`, like an empty one.
pub type Token<'a> = Option<&'a [u8]>;

pub fn request<'a>(claims: Jsonb<'a>, expires_in: Option<Span>, headers: Option<Jsonb<'a>>) -> Result<Request<'a>> {
    let headers = headers.map_or(Ok(Object::default()), |headers| headers.to_object("headers"))?;
    Ok(Request { claims: claims.to_object("claims")?, headers, expires_in })
}

pub fn demands<'a>(arguments: &mut Arguments<'a>) -> Result<Demands<'a>> {
    Ok(Demands {
        audience: arguments.take("audience")?,
        require: arguments.take("require")?,
        typ: arguments.take("typ")?,
    })
}

impl ToSql for Verified {
    fn to_datum(&self) -> Result<Option<Datum>> {
        self.claims().to_datum()
    }
}

fn sign(
    app: &str,
    claims: Jsonb,
    expires_in: Option<Span>,
    algorithm: Option<Algorithm>,
    static_key: bool,
    headers: Option<Jsonb>,
) -> Result<String> {
    signing::sign(&*App::get(app)?, request(claims, expires_in, headers)?, algorithm, static_key)
}

fn verify(app: &str, token: Token, demands: Demands) -> Result<Verified> {
    verification::verify(&*App::get(app)?, token.unwrap_or_default(), &demands)
}

fn try_verify(app: &str, token: Token, demands: Demands) -> Result<Record> {
    match verify(app, token, demands) {
        Ok(claims) => Record::of(&[&true, &None::<&str>, &claims]),
        Err(Error::Rejected(rejection)) => Record::of(&[&false, &rejection.reason.name(), &None::<Jsonb>]),
        Err(error) => Err(error),
    }
}

fn decode_unverified(token: Token) -> Result<Record> {
    let token = Unverified::decode(compact::trim(token.unwrap_or_default())?)?;
    let jsonb = |part: &Object| JsonbBuffer::build(part).map_err(Rejection::from);
    Record::of(&[&token.with_header_json(jsonb)?, &jsonb(&token.claims_json()?)?])
}

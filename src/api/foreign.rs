//! Importing, exporting and trusting keys, and signing and verifying with a key that the caller passes.

use zeroize::Zeroizing;

use super::tokens::request;
use crate::authority::keys::import::{self, ImportOptions};
use crate::authority::keys::trust;
use crate::authority::tokens::given_key::{GivenKey, Source};
use crate::jose::claims::Expected;
use crate::jose::keys::{Key, read_key, read_keystore};
use crate::jose::{Algorithm, Interval, Timestamp};
use crate::lifecycle::Settings;
use crate::pg::arguments::{RawText, argument_group};
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::export::sql_functions;
use crate::pg::jsonb::{Jsonb, JsonbBuffer};
use crate::store::permitted::Permitted;

sql_functions! {
    writes import_key(app, key, state, kid, algorithm, password, matches_no_kid);
    writes import_key_file(app, key, state, kid, algorithm, password, matches_no_kid);
    writes import_keystore(app, keystore, password, alias, entry);
    writes import_secret(app, secret, state, kid, algorithm, matches_no_kid);
    writes export_key(app, kid, format);
    writes trust_jwks(app, jwks, algorithm);
    reads sign_with(claims, key, algorithm, expires_in, headers);
    reads sign_with_secret(claims, key, algorithm, expires_in, headers);
    reads verify_with(token, key, algorithm, wanted);
    reads verify_with_secret(token, key, algorithm, wanted);
}

fn import_key(
    app: &str,
    key: &str,
    state: &str,
    kid: Option<&str>,
    algorithm: Option<Algorithm>,
    password: Option<&str>,
    matches_no_kid: bool,
) -> Result<String> {
    import_key_file(app, key.as_bytes(), state, kid, algorithm, password, matches_no_kid)
}

fn import_key_file(
    app: &str,
    key: &[u8],
    state: &str,
    kid: Option<&str>,
    algorithm: Option<Algorithm>,
    password: Option<&str>,
    matches_no_kid: bool,
) -> Result<String> {
    let app = Permitted::check(app)?;
    let options = ImportOptions { action: "import_key", state, kid, matches_no_kid };
    import::import(&app, read_key(key, algorithm, password)?, &options)
}

struct Entry<'a> {
    state: &'a str,
    kid: Option<&'a str>,
    algorithm: Option<Algorithm>,
    matches_no_kid: Option<bool>,
}

argument_group!('a, Entry<'a> { state, kid, algorithm, matches_no_kid });

fn import_keystore(app: &str, keystore: &[u8], password: &str, alias: Option<&str>, entry: Entry) -> Result<String> {
    let Entry { state, kid, algorithm, matches_no_kid } = entry;
    let app = Permitted::check(app)?;
    let options =
        ImportOptions { action: "import_keystore", state, kid, matches_no_kid: matches_no_kid.unwrap_or(false) };
    import::import(&app, read_keystore(keystore, password, alias, algorithm)?, &options)
}

fn import_secret(
    app: &str,
    secret: &[u8],
    state: &str,
    kid: Option<&str>,
    algorithm: Option<Algorithm>,
    matches_no_kid: bool,
) -> Result<String> {
    let app = Permitted::check(app)?;
    let options = ImportOptions { action: "import_secret", state, kid, matches_no_kid };
    import::import(&app, Key::from_secret(secret, algorithm)?.into(), &options)
}

fn export_key(app: &str, kid: &str, format: &str) -> Result<Zeroizing<String>> {
    let secret = import::export(&Permitted::check(app)?, kid, format)?;
    Ok(Zeroizing::new(str::from_utf8(&secret).map_err(|_| Error::not_utf8())?.into()))
}

/// `kid`, `action` and `reason`.
type Trusted = (Option<String>, &'static str, Option<String>);

fn trust_jwks(app: &str, jwks: &str, algorithm: Option<Algorithm>) -> Result<Vec<Trusted>> {
    let outcomes = trust::trust(&Permitted::check(app)?, jwks, algorithm)?;
    Ok(outcomes.into_iter().map(|outcome| (outcome.kid, outcome.action, outcome.reason)).collect())
}

fn sign_with(
    claims: Jsonb,
    key: &str,
    algorithm: Option<Algorithm>,
    expires_in: Option<Interval>,
    headers: Option<Jsonb>,
) -> Result<String> {
    GivenKey { source: Source::Text(key), algorithm }.sign(request(claims, expires_in, headers)?)
}

fn sign_with_secret(
    claims: Jsonb,
    key: &[u8],
    algorithm: Option<Algorithm>,
    expires_in: Option<Interval>,
    headers: Option<Jsonb>,
) -> Result<String> {
    GivenKey { source: Source::Secret(key), algorithm }.sign(request(claims, expires_in, headers)?)
}

struct VerifyWithOptions<'a> {
    issuer: Option<&'a str>,
    audience: Option<&'a str>,
    as_of: Option<Timestamp>,
}

argument_group!('a, VerifyWithOptions<'a> { issuer, audience, as_of });

impl<'a> From<VerifyWithOptions<'a>> for Expected<'a> {
    fn from(VerifyWithOptions { issuer, audience, as_of }: VerifyWithOptions<'a>) -> Self {
        let (now, leeway) = (as_of.unwrap_or_else(backend::now), Settings::DEFAULT_LEEWAY.micros);
        Self { now, alive_at: now, leeway, issuer, issuer_aliases: &[], audience, audience_aliases: &[], typ: None }
    }
}

fn verify_with(
    token: RawText,
    key: &str,
    algorithm: Option<Algorithm>,
    wanted: VerifyWithOptions,
) -> Result<JsonbBuffer> {
    GivenKey { source: Source::Text(key), algorithm }.verify(token.0, &wanted.into())
}

fn verify_with_secret(
    token: RawText,
    key: &[u8],
    algorithm: Option<Algorithm>,
    wanted: VerifyWithOptions,
) -> Result<JsonbBuffer> {
    GivenKey { source: Source::Secret(key), algorithm }.verify(token.0, &wanted.into())
}

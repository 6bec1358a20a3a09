//! The compact serialization of RFC 7515: three base64url parts.

use std::rc::Rc;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::engine::{Signer, Verifier};
use super::json::{Json, JsonError, Object};
use super::keys::{KeyError, stated_thumbprints};
use super::lineage::{EXCHANGED_FROM, Lineage};
use super::shared::SharedSignatures;
use super::{Algorithm, Reason, Rejection};

/// The length of the longest token that is minted or verified.
pub const MAX_TOKEN_BYTES: usize = 256 * 1024;

/// The name of our private header parameter that holds the microseconds from `iat` to the moment at which a token
/// counts as issued. See the `identity` module.
pub const IAT_MICROS: &str = "iat_us";

/// Strips what a file may have around its text: ASCII white space, and a leading UTF-8 byte-order mark.
pub fn trim_whitespace_and_bom(input: &[u8]) -> &[u8] {
    let input = input.trim_ascii();
    input.strip_prefix("\u{feff}".as_bytes()).map_or(input, <[u8]>::trim_ascii_start)
}

/// Extracts the token from the input by stripping white space, a byte-order mark and a `Bearer ` prefix. Rejects a
/// token that is empty or too long, and the authorization schemes `DPoP` and `Basic`.
pub fn trim(input: &[u8]) -> Result<&[u8], Rejection> {
    let input = trim_whitespace_and_bom(input);
    let token = after_scheme(input, "Bearer").unwrap_or(input);
    if let Some(scheme) = ["DPoP", "Basic"].into_iter().find(|scheme| after_scheme(input, scheme).is_some()) {
        return Err(Reason::Malformed.because(format!("The authorization scheme is \"{scheme}\", and not \"Bearer\".")));
    }
    match token.len() {
        0 => Err(Reason::Missing.because("No token was given.")),
        1..=MAX_TOKEN_BYTES => Ok(token),
        _ => Err(Reason::TooLarge.because("The token is longer than 256 KiB.")),
    }
}

/// What follows an HTTP authorization scheme, if the input starts with that one.
fn after_scheme<'a>(input: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (start, rest) = input.split_at_checked(scheme.len())?;
    (rest.first().is_none_or(|&b| b == b' ') && start.eq_ignore_ascii_case(scheme.as_bytes()))
        .then(|| trim_whitespace_and_bom(rest))
}

/// Signs a serialized header and payload, and returns the token in compact serialization.
pub fn sign(header: &[u8], payload: &[u8], signer: &Signer) -> Result<String, KeyError> {
    let likely_signature = signer.algorithm().scheme().signature_bytes().unwrap_or(256);
    let mut token = String::with_capacity((header.len() + payload.len() + likely_signature) * 4 / 3 + 8);
    URL_SAFE_NO_PAD.encode_string(header, &mut token);
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(payload, &mut token);
    let signature = signer.sign(token.as_bytes())?;
    token.push('.');
    URL_SAFE_NO_PAD.encode_string(signature, &mut token);
    Ok(token)
}

/// A decoded token whose signature has not been verified. Nothing in it can be trusted.
pub struct Unverified<'a> {
    signing_input: &'a [u8],
    encoded_header: &'a [u8],
    payload: Vec<u8>,
    signature: Vec<u8>,
}

/// The JOSE header parameters that verification uses. Those that carry or point at a key (`jwk`, `jku`, `x5u`, `x5c`)
/// are never used.
#[derive(Debug)]
pub struct Header {
    pub algorithm: Algorithm,
    pub kid: Option<Rc<str>>,
    pub typ: Option<Rc<str>>,
    /// The value of [`IAT_MICROS`], if it is an integer.
    pub iat_micros: Option<i64>,
    /// The value of [`EXCHANGED_FROM`], if it has that shape.
    pub exchanged_from: Option<Lineage>,
    /// The certificate thumbprints in `x5t` and `x5t#S256`, with base64 padding removed.
    pub thumbprints: Vec<String>,
}

impl Header {
    fn read(header: &Object) -> Result<Self, Rejection> {
        let text = |name: &str| match header.get(name) {
            None => Ok(None),
            Some(Json::String(text)) => Ok(Some(text.as_ref())),
            Some(_) => Err(Reason::Malformed.because(format!("Header parameter \"{name}\" is not a string."))),
        };
        let alg = text("alg")?.ok_or_else(|| Reason::Malformed.because("The header has no \"alg\"."))?;
        let algorithm = Algorithm::from_name(alg).ok_or_else(|| {
            let name = Algorithm::quote(alg).map_or(String::new(), |name| format!(", {name},"));
            Reason::UnsupportedAlgorithm
                .because(format!("The header's \"alg\"{name} is not a supported signature algorithm."))
        })?;
        if header.get("crit").is_some() || header.get("b64").is_some() {
            return Err(Reason::Malformed.because("Header extensions (\"crit\", \"b64\") are not supported."));
        }
        let iat_micros = match header.get(IAT_MICROS) {
            Some(Json::Number(micros)) => micros.parse().ok(),
            _ => None,
        };
        let (kid, typ) = (text("kid")?.map(Into::into), text("typ")?.map(Into::into));
        let exchanged_from = header.get(EXCHANGED_FROM).and_then(Lineage::read);
        Ok(Self { algorithm, kid, typ, iat_micros, exchanged_from, thumbprints: stated_thumbprints(header) })
    }
}

/// A token whose signature has been verified. Only [`Unverified`] can make one.
pub struct Signed<'a>(Unverified<'a>);

impl<'a> Unverified<'a> {
    /// Splits a token into its three parts, and decodes the payload and signature from base64url. The token must
    /// already have passed through [`trim`].
    pub fn decode(token: &'a [u8]) -> Result<Self, Rejection> {
        let mut dots = memchr::memchr_iter(b'.', token);
        let (Some(first), Some(second), None) = (dots.next(), dots.next(), dots.next()) else {
            return Err(Reason::Malformed.because("A token has three parts, separated by dots."));
        };
        Ok(Self {
            signing_input: &token[..second],
            encoded_header: &token[..first],
            payload: decode(&token[first + 1..second])?,
            signature: decode(&token[second + 1..])?,
        })
    }

    /// Returns the header, still in base64url. Tokens from one key mostly have the same header, so a caller may cache
    /// the parsed [`Header`] under these bytes.
    pub fn encoded_header(&self) -> &'a [u8] {
        self.encoded_header
    }

    /// Decodes and parses the header, and passes the JSON object to `read`.
    pub fn with_header_json<T>(&self, read: impl FnOnce(&Object) -> Result<T, Rejection>) -> Result<T, Rejection> {
        read(&parse_part("header", &decode(self.encoded_header)?)?)
    }

    /// Parses the unverified payload as a JSON object.
    pub fn claims_json(&self) -> Result<Object<'_>, Rejection> {
        parse_part("payload", &self.payload)
    }

    /// Parses and validates the header. Rejects an unsupported `alg`, and the extensions `crit` and `b64`.
    pub fn header(&self) -> Result<Header, Rejection> {
        self.with_header_json(Header::read)
    }

    /// Verifies the signature with `key`. The key fixes the algorithm, and the header's `alg` must only agree with it.
    pub fn verify(self, header: &Header, key: &Verifier) -> Result<Signed<'a>, Rejection> {
        self.verify_sharing(header, key, None)
    }

    /// Verifies the signature with `key`, as [`Self::verify`] does, through the `shared` cache if one is given. A
    /// signature that any process has cached there is not checked again.
    pub fn verify_sharing(
        self,
        header: &Header,
        key: &Verifier,
        shared: Option<&SharedSignatures>,
    ) -> Result<Signed<'a>, Rejection> {
        if header.algorithm != key.algorithm() {
            let detail =
                format!("The token's \"alg\" is {}, but its key is for {}.", header.algorithm, key.algorithm());
            return Err(Reason::AlgorithmMismatch.because(detail));
        }
        let (message, signature) = (self.signing_input, &self.signature);
        let holds = match shared {
            Some(shared) => shared.verify(key, message, signature),
            None => key.verify(message, signature),
        };
        if holds { Ok(Signed(self)) } else { Err(bad_signature(header.algorithm, signature.len())) }
    }
}

impl Signed<'_> {
    /// Returns the JWS signing input: the encoded header and payload, with the dot between them.
    pub fn signing_input(&self) -> &[u8] {
        self.0.signing_input
    }

    /// Parses the verified payload as a JSON object.
    pub fn claims_json(&self) -> Result<Object<'_>, Rejection> {
        self.0.claims_json()
    }
}

fn bad_signature(algorithm: Algorithm, found: usize) -> Rejection {
    match algorithm.scheme().signature_bytes() {
        Some(needed) if found != needed => {
            Reason::BadSignature.because(format!("The signature has {found} bytes, but {algorithm} requires {needed}."))
        }
        _ => Reason::BadSignature.because("The signature does not match the header and payload."),
    }
}

fn decode(part: &[u8]) -> Result<Vec<u8>, Rejection> {
    URL_SAFE_NO_PAD.decode(part).map_err(|_| {
        Reason::Malformed.because(if part.ends_with(b"=") {
            "A part of the token is padded with \"=\", which RFC 7515 forbids."
        } else {
            "A part of the token is not unpadded base64url."
        })
    })
}

fn parse_part<'a>(part: &str, text: &'a [u8]) -> Result<Object<'a>, Rejection> {
    Object::parse(text).map_err(|error| match error {
        JsonError::NotAnObject => Reason::Malformed.because(format!("The {part} is not a JSON object in UTF-8.")),
        JsonError::DuplicateMember => Reason::Malformed.because(format!("The {part} has a duplicate member name.")),
        JsonError::TooDeep => Reason::TooLarge.because(format!("The {part} nests deeper than 64 levels.")),
    })
}

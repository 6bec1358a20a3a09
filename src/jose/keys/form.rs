//! Strips the encodings that a key comes in, and detects the format underneath.
//!
//! Parsing a key, and refusing to use a key as an HMAC secret, both start here. So no format can be parsed as a key and
//! yet be accepted as a secret.

use base64::Engine as _;
use base64::alphabet::URL_SAFE;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD, STANDARD, URL_SAFE_NO_PAD};
use zeroize::Zeroizing;

use super::der::{Structure, first_value};
use super::ml_dsa::is_as_long_as_a_public_key;
use super::{KeyError, Secret, check_size, pem};
use crate::jose::json::{Json, Object};

/// How many layers of base64 or hexadecimal may be wrapped around a key.
const MAX_WRAPPINGS: usize = 3;
/// The magic numbers that start Java's JKS and JCEKS keystores.
pub const JAVA_KEYSTORES: [[u8; 4]; 2] = [[0xfe, 0xed, 0xfe, 0xed], [0xce; 4]];

/// Key input with its outer encodings stripped: JSON text, or DER values.
pub enum Form {
    Json(Zeroizing<String>),
    Der(Vec<(Structure, Secret)>),
}

/// Which part of a key pair some bytes hold: the public key or the private key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyPart {
    Public,
    Private,
}

impl Form {
    /// Detects the format of key input, after stripping any quotes, UTF-16, PEM, base64 or hexadecimal around it.
    pub fn of(input: &[u8]) -> Result<Self, KeyError> {
        check_size(input)?;
        if input.trim_ascii().is_empty() {
            return Err(KeyError::Empty);
        }
        Self::within(input, MAX_WRAPPINGS)
    }

    fn within(input: &[u8], wrappings: usize) -> Result<Self, KeyError> {
        if let Some(block) = der_block(input) {
            return Ok(Self::Der(vec![block]));
        }
        if JAVA_KEYSTORES.iter().any(|magic| input.starts_with(magic)) {
            return Err(KeyError::JavaKeystore);
        }
        let text = unwrapped(&decoded(input).ok_or(KeyError::NotAKey)?);
        if text.starts_with('{') {
            return Ok(Self::Json(text));
        }
        // The JSON may follow a comment or a code fence. Look for it before PEM, or a service account file would be
        // parsed as its PEM alone, and lose its key id.
        if let Some(json) =
            text.find("\n{").map(|at| &text[at + 1..]).filter(|json| Object::parse(json.as_bytes()).is_ok())
        {
            return Ok(Self::Json(Zeroizing::new(json.into())));
        }
        if text.contains("-----BEGIN") {
            return pem::blocks(&text).map(Self::Der);
        }
        if let Some(error) = openssh_public(&text) {
            return Err(error);
        }
        // SuperTokens stores `base64(SPKI)|base64(PKCS#8)`, with `;` in older rows.
        if let Some((public, private)) = text.split_once(['|', ';']) {
            let halves = [public, private].map(|half| der_block(&from_base64(half)?));
            return halves.into_iter().collect::<Option<_>>().map(Self::Der).ok_or(KeyError::NotAKey);
        }
        let (hex, base64) = (from_hex(&text), from_base64(&text));
        for inner in hex.iter().chain(&base64).filter(|_| wrappings > 0) {
            match Self::within(inner, wrappings - 1) {
                Err(KeyError::NotAKey | KeyError::EncodedSecret(_) | KeyError::BareKey) => {}
                // Random bytes may start like JSON.
                Ok(Self::Json(json)) if Object::parse(json.as_bytes()).is_err() => {}
                recognised => return recognised,
            }
        }
        Err(match text.len() {
            ..32 => KeyError::NotAKey,
            _ if hex.as_ref().or(base64.as_ref()).is_some_and(|bytes| is_as_long_as_a_public_key(bytes)) => {
                KeyError::BareKey
            }
            _ if hex.is_some() && !text.starts_with('\\') => KeyError::EncodedSecret("hex"),
            _ if STANDARD.decode(text.as_bytes()).map(Zeroizing::new).is_ok() => KeyError::EncodedSecret("base64"),
            _ => KeyError::NotAKey,
        })
    }
}

impl KeyPart {
    /// Detects whether the input holds a public key, a private key or neither. If it holds both, the result is
    /// `Private`. Only the structure is examined, so a key counts even if it is too weak or of an unsupported type.
    pub fn of(input: &[u8]) -> Option<Self> {
        match Form::of(input) {
            Ok(Form::Der(blocks)) => {
                blocks.iter().map(|(block, _)| if block.is_public() { Self::Public } else { Self::Private }).max()
            }
            Ok(Form::Json(text)) => Self::in_json(&Json::Object(Object::parse(text.as_bytes()).ok()?)),
            Err(KeyError::OpenSshPublic { .. } | KeyError::Ssh2Public) => Some(Self::Public),
            Err(KeyError::OpenSshPrivate { .. } | KeyError::JavaKeystore | KeyError::UnsupportedEncryption) => {
                Some(Self::Private)
            }
            Err(_) => None,
        }
    }

    /// Detects a public or private key anywhere in a JWK, a key set, a map of certificates or a service account file.
    fn in_json(json: &Json) -> Option<Self> {
        match json {
            Json::Object(jwk) if jwk.get("kty").is_some() => {
                let has = |name| jwk.get(name).and_then(Json::as_str).is_some();
                let is_private = has(if is_akp(jwk) { "priv" } else { "d" });
                (has("n") || has("x") || (is_akp(jwk) && has("pub"))).then_some(if is_private {
                    Self::Private
                } else {
                    Self::Public
                })
            }
            Json::Object(Object(members)) => members.iter().filter_map(|(_, value)| Self::in_json(value)).max(),
            Json::Array(items) => items.iter().filter_map(Self::in_json).max(),
            Json::String(text) if text.contains("-----BEGIN") => Self::of(text.as_bytes()),
            _ => None,
        }
    }
}

/// Whether the JWK has the key type `AKP`, whose key members are `pub` and `priv` (RFC 9964).
pub fn is_akp(jwk: &Object) -> bool {
    jwk.get("kty").and_then(Json::as_str) == Some("AKP")
}

fn der_block(bytes: &[u8]) -> Option<(Structure, Secret)> {
    let der = first_value(bytes).filter(|der| bytes[der.len()..].trim_ascii().is_empty())?;
    Some((Structure::of(der)?, Zeroizing::new(der.into())))
}

/// Decodes UTF-8 or UTF-16. Every text form starts with ASCII, which shows the byte order where there is no mark.
fn decoded(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => u16::from_be_bytes,
        // The text around PEM blocks may be in any code page.
        _ if !bytes.starts_with(b"{") && memchr::memmem::find(bytes, b"-----BEGIN").is_some() => {
            return Some(Zeroizing::new(String::from_utf8_lossy(bytes).into()));
        }
        _ => return str::from_utf8(bytes).ok().map(|text| Zeroizing::new(text.into())),
    };
    let units = Zeroizing::new(bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>());
    String::from_utf16(&units).ok().map(Zeroizing::new)
}

/// Strips a byte-order mark, white space and quotes, and undoes what quoting or a lost line break did to JSON.
fn unwrapped(text: &str) -> Zeroizing<String> {
    let is_blank = |char: char| char.is_whitespace() || char == '\u{feff}';
    let text = text.trim_matches(is_blank);
    let unquoted = serde_json::from_str::<String>(text).ok().map(Zeroizing::new);
    let text = unquoted.as_ref().map_or(text, |text| text.as_str());
    let text = text.trim_matches(|char| is_blank(char) || matches!(char, '"' | '\'' | '`'));
    if text.starts_with('{') && Object::parse(text.as_bytes()).is_err() {
        let text = Zeroizing::new(text.replace("\\r", " "));
        return Zeroizing::new(Zeroizing::new(text.replace("\\n", " ")).replace(char::is_whitespace, " "));
    }
    Zeroizing::new(text.into())
}

fn openssh_public(text: &str) -> Option<KeyError> {
    if text.starts_with("---- BEGIN SSH2 PUBLIC KEY ----") && text.contains("AAAA") {
        return Some(KeyError::Ssh2Public);
    }
    // The encoded key starts with its type again.
    let mut words = text.split_whitespace();
    let (kind, key) = (words.next()?, from_base64(words.next()?)?);
    let is_key = (kind.starts_with("ssh-") || kind.starts_with("ecdsa-")) && key.get(4..)?.starts_with(kind.as_bytes());
    is_key.then_some(KeyError::OpenSshPublic { ed25519: kind == "ssh-ed25519" })
}

/// Decodes base64 in either alphabet, padded or not, with any line breaks.
pub fn from_base64(text: &str) -> Option<Secret> {
    decode_base64(&URL_SAFE_NO_PAD, text)
}

/// Decodes base64 as [`from_base64`] does, but ignores non-zero trailing bits in the last character, which a secret
/// that was typed by hand may have.
pub fn from_typed_base64(text: &str) -> Option<Secret> {
    decode_base64(&GeneralPurpose::new(&URL_SAFE, NO_PAD.with_decode_allow_trailing_bits(true)), text)
}

fn decode_base64(engine: &GeneralPurpose, text: &str) -> Option<Secret> {
    let line = pem::on_one_line(text);
    let unpadded = line.iter().rposition(|byte| !b"= ".contains(byte)).map_or(&[][..], |last| &line[..=last]);
    let url_safe = unpadded.iter().filter(|&&byte| byte != b' ').map(|&byte| match byte {
        b'+' => b'-',
        b'/' => b'_',
        other => other,
    });
    engine.decode(Zeroizing::new(url_safe.collect::<Vec<u8>>())).ok().map(Zeroizing::new)
}

/// Decodes hexadecimal, also with the `\x` of a `bytea` that was cast to text.
fn from_hex(text: &str) -> Option<Secret> {
    let digits = text.strip_prefix("\\x").unwrap_or(text);
    let mut bytes = Zeroizing::new(vec![0; digits.len() / 2]);
    base16ct::mixed::decode(digits, &mut bytes).ok()?;
    Some(bytes)
}

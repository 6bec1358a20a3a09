//! What people pass by mistake in place of a token. No sentence here quotes more of the text than its scheme.

use super::wording::JWT_START;
use crate::jose::Algorithm;
use crate::jose::compact::{self, trim_whitespace_and_bom};
use crate::lifecycle::api_key;
use crate::lifecycle::refresh_token::{self, RefreshToken};

const MAX_SCHEME_BYTES: usize = 16;
const CUT_SHORT: &str = "it was probably cut short: copy the whole token";

/// Says what a text that is no well-formed token seems to be, if it is a common mistake.
pub fn mistake(text: &[u8]) -> Option<String> {
    let whole = String::from_utf8_lossy(trim_whitespace_and_bom(text));
    if let Some((scheme, _)) = whole.split_once(' ')
        && (1..=MAX_SCHEME_BYTES).contains(&scheme.len())
        && scheme.bytes().all(|byte| byte.is_ascii_alphabetic())
        && !scheme.starts_with(JWT_START)
        && !scheme.eq_ignore_ascii_case("Bearer")
    {
        return Some(format!("the text starts with the scheme \"{scheme}\", and only \"Bearer\" is taken"));
    }
    let token = compact::trim(text).ok()?;
    if RefreshToken::parse(token).is_some() {
        return Some("this is a refresh token after \"Bearer\", and a request needs the access token".into());
    }
    wrapping(&String::from_utf8_lossy(token)).map(Into::into)
}

fn wrapping(text: &str) -> Option<&'static str> {
    let start = [JWT_START, refresh_token::PREFIX, api_key::PREFIX].iter().filter_map(|start| text.find(start)).min();
    let before = start.map_or("", |start| &text[..start]).to_ascii_lowercase();
    Some(if text.starts_with('{') {
        "the text is a JSON object: pass only the token in it"
    } else if before.contains('=') {
        "the text is a whole cookie or query string: pass only the token's value"
    } else if before.contains(':') {
        "the text is a whole header line: pass only its value"
    } else if text.starts_with(['"', '\'', '`']) || text.ends_with(['"', '\'', '`']) {
        "the token is in quotes: remove them"
    } else if before.starts_with("bearer") {
        "the text has \"Bearer\" twice, or with no space after it"
    } else if ["undefined", "null", "None"].contains(&text) {
        "the text is a program's word for a missing value: the client has no token"
    } else if start != Some(0) {
        return None;
    } else if text.contains(char::is_whitespace) {
        "the token has a space or a line break in it"
    } else if text.starts_with(api_key::PREFIX) {
        "this is an API key, which only authenticate can make a transaction's identity"
    } else if text.starts_with(refresh_token::PREFIX) {
        "this starts as a refresh token does, but it is damaged or cut short"
    } else if text.ends_with("...") || text.ends_with('\u{2026}') || text.matches('.').count() < 2 {
        "the token lacks its last part, so it was probably cut short: copy the whole token"
    } else if text.matches('.').count() == 4 {
        "this is an encrypted token (JWE), and only signed ones are taken"
    } else {
        return None;
    })
}

/// Says that the token was cut short, if its last part is not as long as a signature of this algorithm.
pub fn cut_short(token: &[u8], algorithm: Algorithm) -> Option<String> {
    let characters = token.rsplit(|&byte| byte == b'.').next()?.len();
    // An RSA signature is as long as its key, which has at least 2048 bits.
    let least = algorithm.scheme().signature_bytes().unwrap_or(256);
    (characters < (least * 4).div_ceil(3))
        .then(|| format!("the signature is too short for {algorithm}, so {CUT_SHORT}"))
}

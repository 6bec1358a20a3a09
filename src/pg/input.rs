//! Reading a value of a built-in type from its text.

use pgrx::pg_sys::{self, Oid};

use super::datum::{FromSql, cstring};
use super::error::{Error, Result};
use super::unguarded::OidInputFunctionCall;
use super::{encoding, raised};

/// A data exception, a syntax error, a form that is not supported, and one that nests too deeply.
const INVALID_INPUT: [&str; 4] = ["22", "42601", "0A000", "54001"];

/// Parses text with the input function of `T`. Returns `None` if the text is not valid input.
pub(super) fn parse<T: for<'any> FromSql<'any>>(text: &str) -> Result<Option<T>> {
    read(text, &INVALID_INPUT)
}

/// Parses text with the input function of `T`, and lets that function's error propagate.
pub(super) fn parse_or_fail<T: for<'any> FromSql<'any>>(text: &str) -> Result<T> {
    read(text, &[])?.ok_or_else(Error::not_utf8)
}

/// `None` after one of the expected errors, or if the database's encoding cannot hold the text.
fn read<T: for<'any> FromSql<'any>>(text: &str, expected_errors: &[&str]) -> Result<Option<T>> {
    let Some(stored) = encoding::to_database(text) else { return Ok(None) };
    let (text, mut function, mut parameter) = (cstring(&stored), Oid::INVALID, Oid::INVALID);
    // SAFETY: the type's own input function gives a datum of the type. Every `FromSql` stands for a built-in type,
    // whose input function holds nothing that needs cleaning up when it refuses a text.
    unsafe {
        pg_sys::getTypeInputInfo(T::OID, &mut function, &mut parameter);
        let datum = raised::catch_expected(expected_errors, || OidInputFunctionCall(function, text, parameter, -1));
        datum.map(|datum| T::from_datum(datum)).transpose()
    }
}

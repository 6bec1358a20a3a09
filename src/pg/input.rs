//! Reading a value of a built-in type from its text.

use pgrx::pg_sys::{self, Oid};

use super::datum::{FromSql, cstring};
use super::encoding;
use super::error::Result;
use super::raised;
use super::unguarded::OidInputFunctionCall;

/// A data exception, a syntax error, a form that is not supported, and one that nests too deeply.
const INVALID_INPUT: [&str; 4] = ["22", "42601", "0A000", "54001"];

/// `None` if the type's input function refuses the text.
pub(super) fn parse<T: for<'any> FromSql<'any>>(text: &str) -> Result<Option<T>> {
    let Some(stored) = encoding::to_database(text) else { return Ok(None) };
    let (text, mut function, mut parameter) = (cstring(&stored), Oid::INVALID, Oid::INVALID);
    // SAFETY: the type's own input function gives a datum of the type. Every `FromSql` stands for a built-in type,
    // whose input function holds nothing that needs cleaning up when it refuses a text.
    unsafe {
        pg_sys::getTypeInputInfo(T::OID, &mut function, &mut parameter);
        let datum = raised::catch_expected(&INVALID_INPUT, || OidInputFunctionCall(function, text, parameter, -1));
        datum.map(|datum| T::from_datum(datum)).transpose()
    }
}

//! Between the database's encoding and the UTF-8 of Rust and of tokens.
//!
//! SQL_ASCII declares no encoding, so its text is taken and given as UTF-8.

use std::borrow::Cow;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary, pg_enc};

use super::safe;
use super::unguarded::FindDefaultConversion;

const UTF8: i32 = pg_enc::PG_UTF8 as i32;

/// Converts text from the database's encoding to UTF-8. Returns `None` if it has no UTF-8 form.
#[inline]
pub fn to_utf8(text: &[u8]) -> Option<Cow<'_, str>> {
    if text.is_ascii() {
        // SAFETY: ASCII is UTF-8.
        return Some(unsafe { str::from_utf8_unchecked(text) }.into());
    }
    match convert(text, |database| (database, UTF8))? {
        Cow::Borrowed(same) => str::from_utf8(same).ok().map(Into::into),
        Cow::Owned(converted) => String::from_utf8(converted).ok().map(Into::into),
    }
}

/// Converts text from the database's encoding to UTF-8 for a message. It never fails: invalid bytes are replaced.
pub fn readable(text: &CStr) -> String {
    to_utf8(text.to_bytes()).unwrap_or_else(|| text.to_string_lossy()).into()
}

/// Converts a string to the database's encoding. Returns `None` if it has a NUL, or a character that the encoding
/// lacks.
#[inline]
pub fn to_database(text: &str) -> Option<Cow<'_, [u8]>> {
    let text = text.as_bytes();
    // With no early exit, this is one vectorised pass.
    if text.iter().fold(true, |plain, byte| plain & (1..128).contains(byte)) {
        return Some(text.into());
    }
    convert(text, |database| (UTF8, database)).filter(|_| !text.contains(&0))
}

/// Whether text is sure to reach the client, which it does not if the database's or the client's encoding lacks one of
/// its characters.
pub fn is_sure_to_reach_client(text: &str) -> bool {
    let is_converted_again = ![UTF8, safe::GetDatabaseEncoding()].contains(&safe::pg_get_client_encoding());
    to_database(text).is_some() && (text.is_ascii() || !is_converted_again)
}

#[cold]
fn convert(text: &[u8], direction: fn(i32) -> (i32, i32)) -> Option<Cow<'_, [u8]>> {
    let database = safe::GetDatabaseEncoding();
    if database == UTF8 || database == pg_enc::PG_SQL_ASCII as i32 {
        return Some(text.into());
    }
    let (from, to) = direction(database);
    let length = i32::try_from(text.len()).ok()?;
    let room = length.checked_mul(pg_sys::MAX_CONVERSION_GROWTH as i32)?.checked_add(1)?;
    // SAFETY: the output has the room that any conversion can need, and is left terminated. The source is only read.
    unsafe {
        // From pg_catalog, not from the search path: a user's own conversion must not rewrite claims.
        let function = pg_guard_ffi_boundary(|| FindDefaultConversion(pg_sys::PG_CATALOG_NAMESPACE.into(), from, to));
        if function == Oid::INVALID {
            return None;
        }
        let output = pg_sys::MemoryContextAllocHuge(pg_sys::CurrentMemoryContext, room as usize).cast::<u8>();
        let source = text.as_ptr().cast_mut();
        let converted = pg_sys::pg_do_encoding_conversion_buf(function, from, to, source, length, output, room, true);
        let result = (converted == length).then(|| CStr::from_ptr(output.cast()).to_bytes().to_vec());
        pg_sys::pfree(output.cast());
        result.map(Cow::Owned)
    }
}

//! The strings and numbers of a `jsonb`, as this server stores them.

use std::borrow::Cow;

use pgrx::pg_sys;

use crate::jsonb::Scalars;
use crate::pg::{datum, encoding};

/// The server's [`Scalars`]: converts strings with the database's encoding, and numbers with the functions of
/// `numeric`. Use it only on a `jsonb` that PostgreSQL or [`crate::jsonb::build`] has made.
pub(super) struct Postgres;

impl Scalars for Postgres {
    #[inline]
    fn read_string(stored: &[u8]) -> Option<Cow<'_, str>> {
        encoding::to_utf8(stored)
    }

    #[inline]
    fn store_string(text: &str) -> Option<Cow<'_, [u8]>> {
        encoding::to_database(text)
    }

    fn read_number(stored: &[u8]) -> Option<String> {
        // SAFETY: the bytes come from a `jsonb`'s entry for a number, and are copied to where they are aligned.
        unsafe {
            let aligned = pg_sys::palloc(stored.len());
            aligned.cast::<u8>().copy_from_nonoverlapping(stored.as_ptr(), stored.len());
            datum::output_of(pg_sys::F_NUMERIC_OUT, aligned.into()).ok()
        }
    }

    fn store_number(text: &str, out: &mut Vec<u8>) -> Option<()> {
        // SAFETY: both functions give a whole numeric, with its length in front.
        out.extend_from_slice(unsafe {
            let numeric = match text.parse() {
                Ok(integer) => pg_sys::int64_to_numeric(integer).cast(),
                Err(_) => {
                    let digits = datum::cstring(within_range(text)?.as_bytes());
                    pg_sys::OidInputFunctionCall(pg_sys::F_NUMERIC_IN.into(), digits, pg_sys::Oid::INVALID, -1)
                        .cast_mut_ptr()
                }
            };
            std::slice::from_raw_parts(numeric as *const u8, pgrx::varlena::varsize_any(numeric))
        });
        Some(())
    }
}

/// Gives the number if `numeric` can hold it. It is checked here, because
/// PostgreSQL's own error could not be turned into a reason.
fn within_range(number: &str) -> Option<&str> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let mantissa = mantissa.trim_start_matches('-');
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let exponent = i64::from(exponent.parse::<i32>().ok()?);
    // The digits that numeric has before and after the point.
    let fits = whole.len() as i64 + exponent <= 131_072 && fraction.len() as i64 - exponent <= 16_383;
    fits.then_some(number)
}

//! The limit on what is copied from PostgreSQL's memory into Rust's.
//!
//! A failed allocation in Rust aborts the process, and PostgreSQL then restarts every connection. So the size of each
//! value that a caller can choose is checked first. Stored rows are not: what was stored must always open.

use std::ffi::c_char;
use std::sync::LazyLock;

use pgrx::pg_sys::{self, Datum, Oid};

use super::error::{Error, Result};
use super::unguarded;
use crate::jose::compact::MAX_TOKEN_BYTES;

/// The size limit on a value that a caller chooses. It is far above real use: the densest claims that fit in a token
/// take under half of this as `jsonb`.
pub const MAX_BYTES: usize = 4 * 1024 * 1024;

/// How a SQL type's values are measured.
#[derive(Clone, Copy)]
pub enum Layout {
    Fixed,
    Varlena,
    CString,
    /// The `StringInfo` of a receive function.
    Message,
}

impl Layout {
    /// Returns the layout of a SQL type. It is evaluated at compile time, so an argument of an unlisted type does not
    /// build.
    pub const fn of(sql_type: Oid) -> Self {
        use pg_sys::*;
        match sql_type {
            BOOLOID | INT4OID | INT8OID | INTERVALOID | REGROLEOID | TIDOID | TIMESTAMPTZOID | UUIDOID => Self::Fixed,
            BYTEAOID | JSONBOID | JSONPATHOID | TEXTARRAYOID | TEXTOID => Self::Varlena,
            CSTRINGOID => Self::CString,
            INTERNALOID => Self::Message,
            _ => panic!("this type has no layout"),
        }
    }

    /// Returns the datum, or fails if its uncompressed size is over [`MAX_BYTES`]. Nothing is detoasted. `name` is used
    /// in the error message.
    ///
    /// # Safety
    /// The datum must have this layout.
    #[inline]
    pub unsafe fn check(self, datum: Datum, name: &str) -> Result<Datum> {
        // SAFETY: the caller guarantees that the datum has this layout, and each arm reads only that layout.
        let bytes = unsafe {
            match self {
                Self::Fixed => 0,
                Self::Varlena => unguarded::toast_raw_datum_size(datum) - pg_sys::VARHDRSZ,
                Self::CString => libc::strnlen(datum.cast_mut_ptr::<c_char>(), MAX_BYTES + 1),
                Self::Message => (*datum.cast_mut_ptr::<pg_sys::StringInfoData>()).len as usize,
            }
        };
        if bytes <= MAX_BYTES { Ok(datum) } else { Err(Error::limit(format!("{name} is larger than 4 MiB"))) }
    }
}

/// Returns a stand-in for a token that is over the size limit. It is too long to be a token, so each function refuses
/// it in its usual way.
pub fn oversized_token() -> &'static [u8] {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_TOKEN_BYTES + 1]);
    &BYTES
}

//! Calls to the helper functions in `sql/`. No key or token ever passes through here.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::error::Result;
use super::unguarded::SPI_execute_with_args;
use super::{datum, encoding, raised};

/// Runs a `SELECT` through SPI, with `text` parameters. Returns its rows as text, with NULL as an empty string.
pub fn query(sql: &CStr, parameters: &[&str]) -> Result<Vec<Vec<String>>> {
    let mut values = parameters.iter().map(|text| datum::text(text)).collect::<Result<Vec<_>>>()?;
    let mut types = vec![pg_sys::TEXTOID; values.len()];
    // SAFETY: the arrays have `count` entries, and the rows are copied before `SPI_finish` frees them.
    unsafe {
        pg_sys::SPI_connect();
        let (count, types, values) = (values.len() as i32, types.as_mut_ptr(), values.as_mut_ptr());
        let status = raised::rethrow_errors(|| {
            SPI_execute_with_args(sql.as_ptr(), count, types, values, std::ptr::null(), false, 0)
        });
        assert_eq!(status, pg_sys::SPI_OK_SELECT as i32, "every helper is called by a SELECT");
        let table = &*pg_sys::SPI_tuptable;
        let cell = |row: usize, column| {
            let text = pg_sys::SPI_getvalue(*table.vals.add(row), table.tupdesc, column).as_ref()?;
            encoding::to_utf8(CStr::from_ptr(text).to_bytes()).map(String::from)
        };
        let row = |row| (1..=(*table.tupdesc).natts).map(|column| cell(row, column).unwrap_or_default()).collect();
        let rows = (0..table.numvals as usize).map(row).collect();
        pg_sys::SPI_finish();
        Ok(rows)
    }
}

/// Runs a `SELECT` through [`query`] as `role`, in a security-restricted operation. The statement must schema-qualify
/// every name.
pub fn query_as(role: Oid, sql: &CStr, parameters: &[&str]) -> Result<Vec<Vec<String>>> {
    super::role::run_as(role, || query(sql, parameters))
}

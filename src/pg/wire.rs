//! Text in the binary protocol, which is in the client's encoding.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum};

use super::datum::{FromSql, ToSql, from_sql, sql_types, varlena_of};
use super::error::Result;

/// The argument of a receive function.
pub struct Received<'a>(pub &'a CStr);

/// The result of a send function.
pub struct Sent<'a>(pub &'a CStr);

sql_types! {
    INTERNALOID: Received<'_>;
    BYTEAOID: Sent<'_>;
}

from_sql!('a, Received<'a>, |datum| {
    let buffer = datum.cast_mut_ptr::<pg_sys::StringInfoData>();
    Ok(Received(CStr::from_ptr(pg_sys::pq_getmsgtext(buffer, (*buffer).len - (*buffer).cursor, &mut 0))))
});

impl ToSql for Sent<'_> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        // SAFETY: the send function of `text`, on a text.
        Ok(Some(
            unsafe { pg_sys::OidSendFunctionCall(pg_sys::F_TEXTSEND.into(), varlena_of(self.0.to_bytes())) }.into(),
        ))
    }
}

//! Text in the binary protocol, which is in the client's encoding.

use std::ffi::{CStr, CString};

use pgrx::pg_sys;

use super::datum::{FromSql, from_sql, sql_types, to_sql, varlena_of};
use super::error::Result;

/// The argument of a receive function.
pub struct RecvText<'a>(pub &'a CStr);

/// The result of a send function.
pub struct SendText(pub CString);

sql_types! {
    INTERNALOID: RecvText<'_>;
    BYTEAOID: SendText;
}

from_sql!('a, RecvText<'a>, |datum| {
    let buffer = datum.cast_mut_ptr::<pg_sys::StringInfoData>();
    Ok(RecvText(CStr::from_ptr(pg_sys::pq_getmsgtext(buffer, (*buffer).len - (*buffer).cursor, &mut 0))))
});

to_sql!(SendText, |sent| {
    // SAFETY: the send function of `text`, on a text.
    unsafe { pg_sys::OidSendFunctionCall(pg_sys::F_TEXTSEND.into(), varlena_of(sent.0.to_bytes())) }.into()
});

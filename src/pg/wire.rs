//! Text in the binary protocol, which is in the client's encoding.

use std::ffi::{CStr, CString};

use pgrx::pg_sys;

use super::datum::{FromSql, from_sql, sql_types, to_sql, varlena_of};
use super::error::Result;

/// The argument of a type's receive function: the rest of the message, as text in the database's encoding.
pub struct RecvText<'a>(pub &'a CStr);

/// The result of a type's send function: text that is converted to the client's encoding when it is returned.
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

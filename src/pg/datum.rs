//! Conversions between datums and Rust values. pgrx's own assume a UTF-8 database, and panic on invalid input.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;
use uuid::Uuid;
use zeroize::Zeroizing;

use super::encoding;
use super::size_limit::Layout;
use crate::jose::{Algorithm, DAY, Interval, SECOND, Timestamp};
use crate::pg::error::{Error, Result, quoted};

/// PostgreSQL counts from the year 2000.
const EPOCH_2000: i64 = 946_684_800 * SECOND;
/// The earliest finite `timestamptz`, in microseconds from the year 2000.
const MIN_TIMESTAMP: i64 = -211_813_488_000_000_000;

/// A Rust type that stands for a SQL type.
pub trait SqlType {
    const OID: Oid;
}

macro_rules! sql_types {
    ($($oid:ident: $($type:ty),+;)*) => {$($(
        impl $crate::pg::datum::SqlType for $type {
            const OID: pgrx::pg_sys::Oid = pgrx::pg_sys::$oid;
        }
    )+)*};
}
pub(super) use sql_types;

sql_types! {
    VOIDOID: ();
    BOOLOID: bool;
    INT4OID: i32;
    INT8OID: i64;
    REGROLEOID: Oid;
    UUIDOID: Uuid;
    TIMESTAMPTZOID: Timestamp;
    INTERVALOID: Interval;
    BYTEAOID: [u8], Vec<u8>;
    CSTRINGOID: CStr, CString;
    TEXTOID: str, String, Zeroizing<String>, Algorithm;
    TEXTARRAYOID: Vec<String>, Vec<Algorithm>;
}

impl<T: SqlType> SqlType for Option<T> {
    const OID: Oid = T::OID;
}

impl<T: SqlType + ?Sized> SqlType for &T {
    const OID: Oid = T::OID;
}

/// A Rust type that a SQL value can be read as.
pub trait FromSql<'a>: SqlType + Sized {
    /// Converts a datum that is not NULL.
    ///
    /// # Safety
    /// The datum must have the SQL type that `Self` stands for. It and the current memory context must last for `'a`.
    unsafe fn from_datum(datum: Datum) -> Result<Self>;

    /// Returns the value that stands for NULL, or `None` if the type has none.
    fn from_null() -> Option<Self> {
        None
    }

    /// Converts a datum that PostgreSQL has computed, after checking it against the size limit. `name` is used in the
    /// error message.
    ///
    /// # Safety
    /// The datum must have the SQL type that `Self` stands for. It and the current memory context must last for `'a`.
    unsafe fn from_computed(datum: Datum, name: &str) -> Result<Self> {
        // SAFETY: the caller guarantees a live datum of type `Self::OID`, which also determines its layout.
        unsafe { Self::from_datum(const { Layout::of(Self::OID) }.check(datum, name)?) }
    }

    /// Converts a datum, where `None` is NULL. Fails with "`name` must not be null" if the type cannot stand for NULL.
    ///
    /// # Safety
    /// The datum must have the SQL type that `Self` stands for. It and the current memory context must last for `'a`.
    #[inline]
    unsafe fn from_nullable(datum: Option<Datum>, name: &str) -> Result<Self> {
        match datum {
            // SAFETY: the caller guarantees a datum of type `Self::OID` that lasts for `'a`.
            Some(datum) => unsafe { Self::from_datum(datum) },
            None => Self::from_null().ok_or_else(|| Error::bad_argument(format!("{name} must not be null"))),
        }
    }
}

/// A Rust type that can be converted to a datum.
///
/// # Safety
/// The datum must have the SQL type that `Self` stands for, and last as long as the current memory context.
pub unsafe trait ToSql: SqlType {
    /// Converts the value to a datum in the current memory context. `None` is NULL.
    fn to_datum(&self) -> Result<Option<Datum>>;
}

/// The dyn-compatible form of [`ToSql`], for lists of values of different types.
///
/// # Safety
/// The datum must have the type that [`Self::sql_type`] returns, and last as long as the current memory context.
pub unsafe trait Value {
    fn sql_type(&self) -> Oid;
    /// Converts the value to a datum in the current memory context. `None` is NULL.
    fn datum(&self) -> Result<Option<Datum>>;
}

// SAFETY: `T: ToSql` guarantees a datum of type `T::OID`, which is what `sql_type` returns.
unsafe impl<T: ToSql> Value for T {
    fn sql_type(&self) -> Oid {
        T::OID
    }

    fn datum(&self) -> Result<Option<Datum>> {
        self.to_datum()
    }
}

/// Splits nullable datums into the `values` and `isnull` arrays from which PostgreSQL forms a tuple or an array.
pub fn values_and_nulls(datums: &[Option<Datum>]) -> (Vec<Datum>, Vec<bool>) {
    datums.iter().map(|datum| (datum.unwrap_or(Datum::null()), datum.is_none())).unzip()
}

/// Implements [`FromSql`]. The body runs under that trait's safety contract.
macro_rules! from_sql {
    ($life:lifetime, $type:ty, |$datum:ident| $body:expr) => {
        impl<$life> FromSql<$life> for $type {
            #[allow(unused_unsafe)]
            unsafe fn from_datum($datum: pgrx::pg_sys::Datum) -> Result<Self> {
                // SAFETY: the caller promises a live datum of the matching SQL type.
                unsafe { $body }
            }
        }
    };
}
pub(super) use from_sql;

from_sql!('a, bool, |datum| Ok(datum.value() != 0));
from_sql!('a, i32, |datum| Ok(datum.value() as i32));
from_sql!('a, i64, |datum| Ok(datum.value() as i64));
from_sql!('a, Oid, |datum| Ok(Oid::from(datum.value() as u32)));
from_sql!('a, Uuid, |datum| Ok(Uuid::from_bytes(*datum.cast_mut_ptr())));
from_sql!('a, Timestamp, |datum| Ok(timestamp(datum.value() as i64)));
from_sql!('a, String, |datum| encoding::to_utf8(FromSql::from_datum(datum)?).map(Into::into).ok_or_else(Error::not_utf8));
from_sql!('a, Vec<u8>, |datum| <&[u8]>::from_datum(datum).map(Into::into));
from_sql!('a, Vec<String>, |datum| text_array(datum));
from_sql!('a, Vec<Algorithm>, |datum| text_array(datum));

from_sql!('a, &'a [u8], |datum| {
    let mut value = datum.cast_mut_ptr();
    if varlena::varatt_is_1b_e(value) || varlena::varatt_is_4b_c(value) {
        value = pg_sys::pg_detoast_datum_packed(value);
    }
    Ok(varlena::varlena_to_byte_slice(value))
});

from_sql!('a, &'a CStr, |datum| Ok(CStr::from_ptr(datum.cast_mut_ptr::<c_char>())));

from_sql!('a, &'a str, |datum| match encoding::to_utf8(FromSql::from_datum(datum)?).ok_or_else(Error::not_utf8)? {
    Cow::Borrowed(same) => Ok(same),
    // The copy in the current memory context is what lasts.
    Cow::Owned(converted) => Ok(str::from_utf8_unchecked(CStr::from_ptr(cstring(converted.as_bytes())).to_bytes())),
});

from_sql!('a, Algorithm, |datum| algorithm(FromSql::from_datum(datum)?));

from_sql!('a, Interval, |datum| {
    let interval = &*datum.cast_mut_ptr::<pg_sys::Interval>();
    let micros = i64::from(interval.day).saturating_mul(DAY).saturating_add(interval.time);
    Ok(Interval { months: interval.month, micros })
});

/// Parses a JWS `alg` name. The error lists the supported algorithms.
pub(super) fn algorithm(name: &str) -> Result<Algorithm> {
    Algorithm::from_name(name).ok_or_else(|| {
        // Anything longer may be a secret in the wrong argument.
        let shown = if name.len() <= 12 { format!(" {}", quoted(name)) } else { String::new() };
        Error::bad_argument(format!("unsupported algorithm{shown}"))
            .hint(format!("Supported algorithms are {}.", Algorithm::ALL.map(Algorithm::name).join(", ")))
    })
}

/// Converts a raw `timestamptz`, which counts from the year 2000, to a [`Timestamp`]. Infinities stay infinite.
pub fn timestamp(timestamptz: i64) -> Timestamp {
    match timestamptz {
        i64::MIN => Timestamp::MIN,
        finite => Timestamp(finite).plus(EPOCH_2000),
    }
}

impl<'a, T: FromSql<'a>> FromSql<'a> for Option<T> {
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: `Option<T>` stands for the SQL type of `T`, and the caller guarantees a live datum of that type.
        unsafe { T::from_datum(datum).map(Some) }
    }

    fn from_null() -> Option<Self> {
        Some(None)
    }
}

/// # Safety
/// The datum must be a `text[]`, and `T` must stand for `text`. The datum and the current memory context must last for
/// `'a`.
unsafe fn text_array<'a, T: FromSql<'a>>(datum: Datum) -> Result<Vec<T>> {
    let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: the datum is a text array, and `deconstruct_array` fills `count` values and nulls.
    unsafe {
        let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast();
        pg_sys::deconstruct_array(array, pg_sys::TEXTOID, -1, false, ALIGN_INT, &mut values, &mut nulls, &mut count);
        let elements = (0..count as usize).map(|i| (!*nulls.add(i)).then(|| *values.add(i)));
        elements.map(|element| T::from_nullable(element, "an array element")).collect()
    }
}

const ALIGN_INT: c_char = pg_sys::TYPALIGN_INT as c_char;

/// Implements [`ToSql`] for a type that is never NULL. The body must keep that trait's promise.
macro_rules! to_sql {
    ($type:ty, |$value:ident| $body:expr) => {
        // SAFETY: each use of the macro makes a datum of the type that `sql_types!` names.
        unsafe impl $crate::pg::datum::ToSql for $type {
            fn to_datum(&self) -> $crate::pg::error::Result<Option<pgrx::pg_sys::Datum>> {
                let $value = self;
                Ok(Some($body))
            }
        }
    };
}
pub(super) use to_sql;

to_sql!((), |_void| Datum::null());
to_sql!(bool, |value| Datum::from(*value));
to_sql!(i32, |value| Datum::from(*value));
to_sql!(i64, |value| Datum::from(*value));
to_sql!(Oid, |value| Datum::from(*value));
to_sql!(Uuid, |value| allocated(*value.as_bytes()));
to_sql!([u8], |value| varlena_of(value));
to_sql!(CString, |value| cstring(value.to_bytes()).into());
to_sql!(str, |value| text(value)?);
to_sql!(String, |value| text(value)?);
to_sql!(Zeroizing<String>, |value| text(value)?);
to_sql!(Algorithm, |value| text(value.name())?);

to_sql!(Timestamp, |value| Datum::from(match value.plus(-EPOCH_2000).0 {
    _ if *value == Timestamp::MAX => i64::MAX,
    ..MIN_TIMESTAMP => i64::MIN,
    finite => finite,
}));

to_sql!(Interval, |value| {
    allocated(pg_sys::Interval { month: value.months, day: (value.micros / DAY) as i32, time: value.micros % DAY })
});

// SAFETY: `Option<T>` has the SQL type of `T`, and its datum is NULL or comes from `T`.
unsafe impl<T: ToSql> ToSql for Option<T> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        self.as_ref().map_or(Ok(None), T::to_datum)
    }
}

// SAFETY: `&T` has the SQL type of `T`, and its datum comes from `T`.
unsafe impl<T: ToSql + ?Sized> ToSql for &T {
    fn to_datum(&self) -> Result<Option<Datum>> {
        T::to_datum(self)
    }
}

to_sql!(Vec<String>, |items| {
    let mut texts = items.iter().map(|item| text(item)).collect::<Result<Vec<_>>>()?;
    // SAFETY: every element is a text datum.
    unsafe { pg_sys::construct_array(texts.as_mut_ptr(), texts.len() as i32, pg_sys::TEXTOID, -1, false, ALIGN_INT) }
        .into()
});

/// Makes a `text` datum in the database's encoding. Fails if that encoding cannot represent the string.
pub(super) fn text(value: &str) -> Result<Datum> {
    let unfit = || Error::bad_argument("text has a character that the database's encoding cannot hold");
    Ok(varlena_of(&encoding::to_database(value).ok_or_else(unfit)?))
}

/// Copies the bytes into a new varlena in the current memory context.
pub(super) fn varlena_of(bytes: &[u8]) -> Datum {
    let size = bytes.len() + pg_sys::VARHDRSZ;
    // SAFETY: the allocation has room for the header and the bytes; `palloc` refuses sizes that a header cannot hold.
    unsafe {
        let value = pg_sys::palloc(size);
        varlena::set_varsize_4b(value.cast(), size as i32);
        value.cast::<u8>().add(pg_sys::VARHDRSZ).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        value.into()
    }
}

/// Returns the result of the value's output function, in the database's encoding. NULL gives an empty string.
pub(super) fn printed<T: ToSql>(value: &T) -> Result<CString> {
    let Some(datum) = value.to_datum()? else { return Ok(CString::default()) };
    let mut function = Oid::INVALID;
    // SAFETY: the type's own output function, which gives a terminated text.
    unsafe {
        pg_sys::getTypeOutputInfo(T::OID, &mut function, &mut false);
        <&CStr>::from_computed(pg_sys::OidOutputFunctionCall(function, datum).into(), "a value's text").map(Into::into)
    }
}

/// Returns the result of the value's output function, in UTF-8. NULL gives an empty string.
pub(super) fn to_text(value: &impl ToSql) -> Result<String> {
    encoding::to_utf8(printed(value)?.to_bytes()).map(Into::into).ok_or_else(Error::not_utf8)
}

/// Calls an output function on a datum whose type has no Rust type.
///
/// # Safety
/// The function must be the output function of the datum's type.
pub(super) unsafe fn output_of(function: impl Into<Oid>, datum: Datum) -> Result<String> {
    // SAFETY: an output function gives a terminated text.
    let text = unsafe {
        <&CStr>::from_computed(pg_sys::OidOutputFunctionCall(function.into(), datum).into(), "a value's text")
    }?;
    encoding::to_utf8(text.to_bytes()).map(Into::into).ok_or_else(Error::not_utf8)
}

/// Copies the bytes into a NUL-terminated string in the current memory context.
pub(super) fn cstring(bytes: &[u8]) -> *mut c_char {
    // SAFETY: reads at most `bytes.len()` bytes.
    unsafe { pg_sys::pnstrdup(bytes.as_ptr().cast(), bytes.len()) }
}

fn allocated<T>(value: T) -> Datum {
    // SAFETY: `palloc` gives room for a `T`, aligned for any SQL type.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(value);
        pointer.into()
    }
}

//! A `jsonb` in its stored form.

use pgrx::pg_sys::{self, Datum};

use crate::jose::json::Object;
use crate::pg::datum::{self, FromSql, from_sql, sql_types, to_sql};
use crate::pg::error::{Error, Result};

/// The bytes of a `jsonb` after its length word.
#[derive(Clone, Copy)]
pub struct Jsonb<'a>(pub(super) &'a [u8]);

/// A `jsonb` in Rust's own memory, which can be kept between calls.
#[derive(Clone)]
pub struct JsonbBuffer(pub(super) Vec<u8>);

/// A `text` that is already in the database's encoding.
pub struct Text(Vec<u8>);

sql_types! {
    JSONBOID: Jsonb<'_>, JsonbBuffer, Object<'_>;
    TEXTOID: Text;
}

from_sql!('a, Jsonb<'a>, |datum| FromSql::from_datum(datum).map(Jsonb));
from_sql!('a, JsonbBuffer, |datum| FromSql::from_datum(datum).map(JsonbBuffer));

to_sql!(Text, |text| datum::varlena_of(&text.0));
to_sql!(Jsonb<'_>, |value| datum::varlena_of(value.0));
to_sql!(JsonbBuffer, |value| datum::varlena_of(&value.0));
to_sql!(Object<'_>, |object| datum::varlena_of(&JsonbBuffer::of(object)?.0));

impl Jsonb<'_> {
    pub fn to_buffer(self) -> JsonbBuffer {
        JsonbBuffer(self.0.into())
    }

    /// `self @> other`.
    pub fn contains(self, other: Jsonb) -> bool {
        // SAFETY: the function takes two `jsonb`.
        unsafe { self.call(pg_sys::F_JSONB_CONTAINS, datum::varlena_of(other.0)) }.value() != 0
    }

    /// `self ->> name`, for an object.
    pub fn member_text(self, name: &str) -> Result<Option<Text>> {
        let bytes = match self.member_child(name) {
            None | Some((pg_sys::JENTRY_ISNULL, _)) => return Ok(None),
            Some((pg_sys::JENTRY_ISSTRING, bytes)) => bytes.into(),
            // SAFETY: the function takes a `jsonb` and a `text`, and gives a `text` for a member that is not null.
            Some(_) => unsafe {
                Vec::from_computed(self.call(pg_sys::F_JSONB_OBJECT_FIELD_TEXT, datum::text(name)?), "the claim's text")
            }?,
        };
        Ok(Some(Text(bytes)))
    }

    /// # Safety
    /// The function must take a `jsonb` and the argument's type.
    pub(super) unsafe fn call(self, function: u32, argument: Datum) -> Datum {
        // SAFETY: the caller's promise.
        unsafe {
            pg_sys::OidFunctionCall2Coll(function.into(), pg_sys::Oid::INVALID, datum::varlena_of(self.0), argument)
        }
    }
}

impl JsonbBuffer {
    /// Builds one of the extension's own documents, which hold only what the database gave it.
    pub fn of(json: &Object) -> Result<Self> {
        Self::build(json).map_err(|_| Error::bad_argument("the result has a value that jsonb cannot hold"))
    }

    pub fn get(&self) -> Jsonb<'_> {
        Jsonb(&self.0)
    }

    pub fn weight(&self) -> usize {
        self.0.capacity()
    }
}

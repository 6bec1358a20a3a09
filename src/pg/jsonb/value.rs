//! A `jsonb` in its stored form.

use pgrx::pg_sys::{self, Datum};

use crate::jose::json::Object;
use crate::pg::datum::{self, FromSql, ToSql, from_sql, sql_types};
use crate::pg::error::{Error, Result};

/// The bytes of a `jsonb` after its length word.
#[derive(Clone, Copy)]
pub struct Jsonb<'a>(pub(super) &'a [u8]);

/// A `jsonb` in Rust's own memory, which can be kept between calls.
#[derive(Clone)]
pub struct JsonbBuffer(pub(super) Vec<u8>);

/// A `text` that is already in the database's encoding.
pub struct Text(Datum);

sql_types! {
    JSONBOID: Jsonb<'_>, JsonbBuffer, Object<'_>;
    TEXTOID: Text;
}

from_sql!('a, Jsonb<'a>, |datum| FromSql::from_datum(datum).map(Jsonb));

impl Jsonb<'_> {
    pub fn to_buffer(self) -> JsonbBuffer {
        JsonbBuffer(self.0.into())
    }

    /// `self @> other`.
    pub fn contains(self, other: Jsonb) -> bool {
        self.call(pg_sys::F_JSONB_CONTAINS, datum::varlena_of(other.0)).value() != 0
    }

    /// `self ->> name`, for an object.
    pub fn member_text(self, name: &str) -> Result<Option<Text>> {
        Ok(match self.member_child(name) {
            None | Some((pg_sys::JENTRY_ISNULL, _)) => None,
            Some((pg_sys::JENTRY_ISSTRING, bytes)) => Some(Text(datum::varlena_of(bytes))),
            Some(_) => Some(Text(self.call(pg_sys::F_JSONB_OBJECT_FIELD_TEXT, datum::text(name)?))),
        })
    }

    pub(super) fn call(self, function: u32, argument: Datum) -> Datum {
        // SAFETY: every caller names a built-in function of a jsonb and of their argument's type.
        unsafe {
            pg_sys::OidFunctionCall2Coll(function.into(), pg_sys::Oid::INVALID, datum::varlena_of(self.0), argument)
        }
    }
}

impl JsonbBuffer {
    /// For the extension's own documents, which hold only what the database gave it.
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

impl ToSql for Text {
    fn to_datum(&self) -> Result<Option<Datum>> {
        Ok(Some(self.0))
    }
}

impl ToSql for Jsonb<'_> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        self.0.to_datum()
    }
}

impl ToSql for JsonbBuffer {
    fn to_datum(&self) -> Result<Option<Datum>> {
        self.get().to_datum()
    }
}

impl ToSql for Object<'_> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        JsonbBuffer::of(self)?.to_datum()
    }
}

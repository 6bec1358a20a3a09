//! A `jsonb` in its stored form.

use pgrx::pg_sys::{self, Oid};

use super::scalars::Postgres;
use crate::jose::compact::MAX_TOKEN_BYTES;
use crate::jose::json::{Json, Object};
use crate::jsonb::{self, BuildError, Container, Node, ReadError, Reader};
use crate::pg::datum::{self, FromSql, from_sql, sql_types, to_sql, varlena_of};
use crate::pg::encoding;
use crate::pg::error::{Error, Result};

/// A borrowed, detoasted `jsonb`: the bytes after its varlena header.
#[derive(Clone, Copy)]
pub struct Jsonb<'a>(pub(super) &'a [u8]);

/// A `jsonb` in Rust's own memory, which can be kept between calls.
#[derive(Clone, PartialEq, Eq)]
pub struct JsonbBuffer(pub(super) Vec<u8>);

/// A `text` that is already in the database's encoding.
pub struct Text(Vec<u8>);

sql_types! {
    JSONBOID: Jsonb<'_>, JsonbBuffer, Object<'_>;
    TEXTOID: Text;
}

from_sql!('a, Jsonb<'a>, |datum| FromSql::from_datum(datum).map(Jsonb));
from_sql!('a, JsonbBuffer, |datum| FromSql::from_datum(datum).map(JsonbBuffer));

to_sql!(Text, |text| varlena_of(&text.0));
to_sql!(Jsonb<'_>, |value| varlena_of(value.0));
to_sql!(JsonbBuffer, |value| varlena_of(&value.0));
to_sql!(Object<'_>, |object| varlena_of(&JsonbBuffer::of(object)?.0));

impl<'a> Jsonb<'a> {
    /// Copies the value into Rust's own memory.
    pub fn to_buffer(self) -> JsonbBuffer {
        JsonbBuffer(self.0.into())
    }

    /// Returns the value if it is a JSON object, and fails otherwise. `name` is used in the error message.
    pub fn object(self, name: &str) -> Result<Self> {
        self.as_object(name).map(|_| self)
    }

    /// Reads an object into the JSON tree. Fails for any other value, and for one that could not fit in a token.
    pub fn to_object(self, name: &str) -> Result<Object<'a>> {
        Ok(reader().object(self.as_object(name)?, 0)?)
    }

    /// Whether the value, as PostgreSQL prints it, has at most so many bytes and nests no deeper than claims may.
    pub fn fits_in(self, bytes: usize) -> bool {
        // First by a count that stops early, because the text can be vastly longer than the stored form.
        Reader::<Postgres>::with_limit(bytes).value(self.root(), 0).is_ok()
            && datum::printed(&self).is_ok_and(|text| text.count_bytes() <= bytes)
    }

    /// Whether the whole value is a JSON null.
    pub fn is_null(self) -> bool {
        matches!(self.root(), Node::Null)
    }

    /// Returns an object's member, as `self -> name` does, read into the JSON tree.
    pub fn member(self, name: &str) -> Result<Option<Json<'a>>> {
        Ok(self.member_node(name).map(|member| reader().value(member, 1)).transpose()?)
    }

    /// Returns an object's member as text, as `self ->> name` does.
    pub fn member_text(self, name: &str) -> Result<Option<Text>> {
        let bytes = match self.member_node(name) {
            None | Some(Node::Null) => return Ok(None),
            Some(Node::String(bytes)) => bytes.into(),
            Some(_) => {
                let (function, name) = (pg_sys::F_JSONB_OBJECT_FIELD_TEXT.into(), datum::text(name)?);
                // SAFETY: the function takes a `jsonb` and a `text`, and gives a `text` for a member that is not null.
                unsafe {
                    let text = pg_sys::OidFunctionCall2Coll(function, Oid::INVALID, varlena_of(self.0), name);
                    Vec::from_computed(text, "the claim's text")
                }?
            }
        };
        Ok(Some(Text(bytes)))
    }

    /// Whether this value contains the other, as `self @> other` tests.
    pub fn contains(self, other: Jsonb) -> bool {
        let (function, [this, other]) = (pg_sys::F_JSONB_CONTAINS.into(), [self.0, other.0].map(varlena_of));
        // SAFETY: the function takes two `jsonb`.
        unsafe { pg_sys::OidFunctionCall2Coll(function, Oid::INVALID, this, other) }.value() != 0
    }

    /// Returns the top-level node of the stored form.
    pub(super) fn root(self) -> Node<'a> {
        Node::root(self.0)
    }

    fn as_object(self, name: &str) -> Result<Container<'a>> {
        let Node::Object(object) = self.root() else {
            return Err(Error::bad_argument(format!("{name} must be a JSON object")));
        };
        Ok(object)
    }

    fn member_node(self, name: &str) -> Option<Node<'a>> {
        let Node::Object(object) = self.root() else { return None };
        object.member(&encoding::to_database(name)?)
    }
}

/// Returns a `jsonb` reader that fails on a value too large to fit in a token.
pub(super) fn reader() -> Reader<Postgres> {
    Reader::with_limit(MAX_TOKEN_BYTES)
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::TooLarge => Self::token_too_large(),
            ReadError::TooDeep => Self::limit("JSON nests deeper than 64 levels"),
            ReadError::NotUtf8 => Self::not_utf8(),
            ReadError::Damaged => Self::wrong_state("a jsonb value is damaged"),
        }
    }
}

impl JsonbBuffer {
    /// Builds a `jsonb` from a token's header or claims.
    pub fn build(json: &Object) -> Result<Self, BuildError> {
        jsonb::build::<Postgres>(json).map(Self)
    }

    /// Builds a `jsonb` from one of the extension's own documents, which hold only values that came from the database.
    pub fn of(json: &Object) -> Result<Self> {
        Self::build(json).map_err(|_| Error::bad_argument("the result has a value that jsonb cannot hold"))
    }

    /// Borrows the value as a [`Jsonb`].
    pub fn get(&self) -> Jsonb<'_> {
        Jsonb(&self.0)
    }

    /// Returns the bytes allocated, as the value's weight in a cache.
    pub fn weight(&self) -> usize {
        self.0.capacity()
    }
}

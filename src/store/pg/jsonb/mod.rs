//! `jsonb` values, to and from the JSON tree with no text in between, so that numbers stay exact.

mod build;
mod read;

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum};

use super::datum::{self, FromSql, ToSql, from_sql};
use crate::jose::json::Object;
use crate::store::error::{Error, Result};

/// A detoasted `jsonb`.
#[derive(Clone, Copy)]
pub struct Jsonb<'a>(*mut pg_sys::Jsonb, PhantomData<&'a ()>);

from_sql!('a, Jsonb<'a>, |datum| Ok(Jsonb(pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast(), PhantomData)));

impl<'a> Jsonb<'a> {
    /// For the extension's own documents, which hold only what the database gave it.
    pub fn of(json: &Object) -> Result<Self> {
        Self::build(json).map_err(|_| Error::bad_argument("the result has a value that jsonb cannot hold"))
    }

    fn root(self) -> *mut pg_sys::JsonbContainer {
        // SAFETY: the pointer is to a live value.
        unsafe { &raw mut (*self.0).root }
    }

    /// Fails unless the argument `name` is an object.
    pub fn object(self, name: &str) -> Result<Self> {
        // SAFETY: every container starts with its header.
        match unsafe { (*self.root()).header } & pg_sys::JB_FOBJECT {
            0 => Err(Error::bad_argument(format!("{name} must be a JSON object"))),
            _ => Ok(self),
        }
    }

    /// `self @> other`, for two objects.
    pub fn contains(self, other: Jsonb) -> bool {
        // SAFETY: both are live containers.
        unsafe {
            pg_sys::JsonbDeepContains(
                &mut pg_sys::JsonbIteratorInit(self.root()),
                &mut pg_sys::JsonbIteratorInit(other.root()),
            )
        }
    }

    /// `self ->> name`, for an object.
    pub fn member_text(self, name: &str) -> Result<Option<Text>> {
        if self.member_value(name).is_none_or(|value| value.type_ == pg_sys::jbvType::jbvNull) {
            return Ok(None);
        }
        let (function, name) = (pg_sys::F_JSONB_OBJECT_FIELD_TEXT.into(), datum::text(name)?);
        // SAFETY: the function takes a jsonb and a text, and its result is not NULL for a member that is not null.
        Ok(Some(Text(unsafe { pg_sys::OidFunctionCall2Coll(function, pg_sys::Oid::INVALID, self.0.into(), name) })))
    }

    fn content(self) -> &'a [u8] {
        // SAFETY: the pointer is to a live value.
        unsafe { pgrx::varlena::varlena_to_byte_slice(self.0.cast()) }
    }

    pub fn to_buffer(self) -> JsonbBuffer {
        let size = self.content().len() + pg_sys::VARHDRSZ;
        let mut words = vec![0u32; size.div_ceil(4)];
        // SAFETY: the value has `size` bytes, and so has the buffer.
        unsafe { words.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(self.0.cast(), size) };
        JsonbBuffer(words.into())
    }
}

/// A `jsonb` in Rust's own memory, which can be kept between calls.
pub struct JsonbBuffer(Box<[u32]>);

impl JsonbBuffer {
    pub fn get(&self) -> Jsonb<'_> {
        Jsonb(self.0.as_ptr().cast_mut().cast(), PhantomData)
    }

    pub fn weight(&self) -> usize {
        size_of_val(&*self.0)
    }
}

/// A `text` that PostgreSQL made.
pub struct Text(Datum);

impl ToSql for Text {
    fn to_datum(&self) -> Result<Option<Datum>> {
        Ok(Some(self.0))
    }
}

impl ToSql for Jsonb<'_> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        Ok(Some(datum::varlena_of(self.content())))
    }
}

impl ToSql for Object<'_> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        Ok(Some(Jsonb::of(self)?.0.into()))
    }
}

//! From `jsonb` to the JSON tree.

use std::ffi::CStr;

use pgrx::pg_sys::JsonbIteratorToken::{self as token, Type as Token};
use pgrx::pg_sys::{self, JsonbValue, jbvType};

use super::Jsonb;
use crate::jose::compact::MAX_TOKEN_BYTES;
use crate::jose::json::{Json, MAX_DEPTH, Object};
use crate::jose::mint::MintError;
use crate::store::error::{Error, Result};
use crate::store::pg::encoding;

impl<'a> Jsonb<'a> {
    /// Fails for what is not an object, or could not fit in a token.
    pub fn to_object(self, name: &str) -> Result<Object<'a>> {
        let mut reader = Reader::new(self.object(name)?.root());
        reader.next();
        reader.object(1)
    }

    /// A member of an object.
    pub fn member(self, name: &str) -> Result<Option<Json<'a>>> {
        match self.member_value(name) {
            None => Ok(None),
            Some(value) if value.type_ == jbvType::jbvBinary => {
                // SAFETY: the type says which field is set.
                let mut reader = Reader::new(unsafe { value.val.binary.data });
                let first = reader.next();
                reader.value(first, 1).map(Some)
            }
            Some(value) => Reader { iterator: std::ptr::null_mut(), value, room: usize::MAX }.scalar().map(Some),
        }
    }

    pub(super) fn member_value(self, name: &str) -> Option<JsonbValue> {
        let name = encoding::to_database(name)?;
        let mut value = JsonbValue::default();
        // SAFETY: the root is an object, and the name is read for its length only.
        let found = unsafe {
            pg_sys::getKeyJsonValueFromContainer(self.root(), name.as_ptr().cast(), name.len() as i32, &mut value)
        };
        (!found.is_null()).then_some(value)
    }
}

struct Reader {
    iterator: *mut pg_sys::JsonbIterator,
    value: JsonbValue,
    /// How many more bytes may be read. A few bytes of `jsonb` can be a number with 100,000 digits.
    room: usize,
}

impl Reader {
    fn new(container: *mut pg_sys::JsonbContainer) -> Self {
        // SAFETY: the container is live.
        let iterator = unsafe { pg_sys::JsonbIteratorInit(container) };
        Self { iterator, value: JsonbValue::default(), room: MAX_TOKEN_BYTES }
    }

    fn next(&mut self) -> Token {
        // SAFETY: the iterator came from `JsonbIteratorInit`.
        unsafe { pg_sys::JsonbIteratorNext(&mut self.iterator, &mut self.value, false) }
    }

    fn value<'a>(&mut self, first: Token, depth: usize) -> Result<Json<'a>> {
        self.spend(1)?;
        match first {
            token::WJB_BEGIN_OBJECT | token::WJB_BEGIN_ARRAY if depth == MAX_DEPTH => {
                Err(Error::limit("JSON nests deeper than 64 levels"))
            }
            token::WJB_BEGIN_OBJECT => self.object(depth + 1).map(Json::Object),
            token::WJB_BEGIN_ARRAY => {
                let mut items = vec![];
                loop {
                    match self.next() {
                        token::WJB_END_ARRAY => return Ok(Json::Array(items)),
                        first => items.push(self.value(first, depth + 1)?),
                    }
                }
            }
            _ => self.scalar(),
        }
    }

    fn object<'a>(&mut self, depth: usize) -> Result<Object<'a>> {
        let mut members = Vec::with_capacity(if depth == 1 { 16 } else { 0 });
        while self.next() == token::WJB_KEY {
            let name = self.string()?;
            let first = self.next();
            members.push((name.into(), self.value(first, depth)?));
        }
        Ok(Object(members))
    }

    fn scalar<'a>(&mut self) -> Result<Json<'a>> {
        Ok(match self.value.type_ {
            jbvType::jbvString => Json::string(self.string()?),
            // SAFETY: the type says which field is set.
            jbvType::jbvBool => Json::Bool(unsafe { self.value.val.boolean }),
            jbvType::jbvNumeric => {
                // SAFETY: likewise; and `numeric_out` gives a terminated string in the call's memory.
                let digits = unsafe {
                    CStr::from_ptr(pg_sys::OidOutputFunctionCall(
                        pg_sys::F_NUMERIC_OUT.into(),
                        self.value.val.numeric.into(),
                    ))
                };
                self.spend(digits.count_bytes())?;
                Json::Number(digits.to_string_lossy())
            }
            _ => Json::Null,
        })
    }

    fn string<'a>(&mut self) -> Result<&'a str> {
        // SAFETY: called for names and strings only, whose bytes lie in the container.
        let bytes =
            unsafe { std::slice::from_raw_parts(self.value.val.string.val.cast(), self.value.val.string.len as usize) };
        self.spend(bytes.len())?;
        encoding::to_utf8(bytes).ok_or_else(Error::not_utf8)
    }

    fn spend(&mut self, bytes: usize) -> Result<()> {
        self.room = self.room.checked_sub(bytes).ok_or(MintError::TooLarge)?;
        Ok(())
    }
}

//! A JSON tree that keeps numbers as they were written.
//!
//! `serde_json` does the parsing. Its own `Value` would round large numbers and hide duplicate members.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// How deeply objects and arrays may nest, the outermost object included.
pub const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(Cow<'a, str>),
    String(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    Object(Object<'a>),
}

/// Members with distinct names. Parsing orders them by length and then by bytes, as `jsonb` does.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object<'a>(pub Vec<(Cow<'a, str>, Json<'a>)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonError {
    NotAnObject,
    DuplicateMember,
    TooDeep,
}

impl From<serde_json::Error> for JsonError {
    fn from(_: serde_json::Error) -> Self {
        Self::NotAnObject
    }
}

impl<'a> Object<'a> {
    /// A duplicate is an error at the top level. Further in, the last one counts.
    pub fn parse(text: &'a [u8]) -> Result<Self, JsonError> {
        let text = str::from_utf8(text).map_err(|_| JsonError::NotAnObject)?;
        Self::from_text(text, true)
    }

    fn from_text(text: &'a str, outermost: bool) -> Result<Self, JsonError> {
        let RawMembers(mut raw) = serde_json::from_str(text)?;
        raw.sort_by(|(a, _), (b, _)| a.len().cmp(&b.len()).then_with(|| a.cmp(b)));
        let mut members: Vec<(Cow<str>, Json)> = Vec::with_capacity(raw.len());
        for (name, value) in raw {
            if outermost && nests_deeper_than(value.get(), MAX_DEPTH - 1) {
                return Err(JsonError::TooDeep);
            }
            if members.pop_if(|(last, _)| *last == name).is_some() && outermost {
                return Err(JsonError::DuplicateMember);
            }
            members.push((name, Json::from_raw(value)?));
        }
        Ok(Self(members))
    }

    pub fn get(&self, name: &str) -> Option<&Json<'a>> {
        self.0.iter().find(|(n, _)| n == name).map(|(_, value)| value)
    }

    pub fn set(&mut self, name: &'a str, value: Json<'a>) {
        match self.0.iter_mut().find(|(n, _)| n == name) {
            Some(member) => member.1 = value,
            None => self.0.push((name.into(), value)),
        }
    }

    /// Appends the object with no white space.
    pub fn write(&self, out: &mut Vec<u8>) {
        write_list(out, *b"{}", &self.0, |out, (name, value)| {
            write_string(out, name);
            out.push(b':');
            value.write(out);
        });
    }
}

impl<'a> Json<'a> {
    pub fn string(text: impl Into<Cow<'a, str>>) -> Self {
        Self::String(text.into())
    }

    pub fn integer(number: i64) -> Self {
        Self::Number(number.to_string().into())
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    fn from_raw(raw: &'a RawValue) -> Result<Self, JsonError> {
        let text = raw.get();
        Ok(match text.as_bytes().first() {
            Some(b'"') if text.contains('\\') => Self::string(serde_json::from_str::<String>(text)?),
            Some(b'"') => Self::string(&text[1..text.len() - 1]),
            Some(b'{') => Self::Object(Object::from_text(text, false)?),
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_str(text)?;
                Self::Array(items.into_iter().map(Self::from_raw).collect::<Result<_, _>>()?)
            }
            Some(b't') => Self::Bool(true),
            Some(b'f') => Self::Bool(false),
            Some(b'n') => Self::Null,
            _ => Self::Number(text.into()),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::Bool(true) => out.extend_from_slice(b"true"),
            Self::Bool(false) => out.extend_from_slice(b"false"),
            Self::Number(text) => out.extend_from_slice(text.as_bytes()),
            Self::String(text) => write_string(out, text),
            Self::Array(items) => write_list(out, *b"[]", items, |out, item| item.write(out)),
            Self::Object(object) => object.write(out),
        }
    }
}

fn write_string(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("writing to a Vec cannot fail");
}

fn write_list<T>(out: &mut Vec<u8>, [open, close]: [u8; 2], items: &[T], write: impl Fn(&mut Vec<u8>, &T)) {
    out.push(open);
    for (i, item) in items.iter().enumerate() {
        if i > 0 {
            out.push(b',');
        }
        write(out, item);
    }
    out.push(close);
}

/// Counts brackets in valid JSON, so that too deep a value is refused before any level of it is read.
fn nests_deeper_than(text: &str, limit: usize) -> bool {
    if text.len() <= 2 * limit {
        return false;
    }
    let (mut depth, mut in_string) = (0, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            b'{' | b'[' if !in_string && depth == limit => return true,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth -= 1,
            _ => {}
        }
    }
    false
}

/// An object's members in order, duplicates kept and values unread.
struct RawMembers<'a>(Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'de> Deserialize<'de> for RawMembers<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for RawMembers<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Name(name), value)) = map.next_entry()? {
            self.0.push((name, value));
        }
        Ok(self)
    }
}

/// A member name, borrowed unless it has an escape.
#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

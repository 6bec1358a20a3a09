//! Builds the tree from what `serde_json` reads. Its own `Value` would hide duplicate members.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::{Json, JsonError, MAX_DEPTH, Object};

impl<'a> Object<'a> {
    /// A duplicate is an error at the top level. Further in, the last one counts.
    pub fn parse(text: &'a [u8]) -> Result<Self, JsonError> {
        let source = str::from_utf8(text).map_err(|_| JsonError::NotAnObject)?;
        let failure = Cell::new(JsonError::NotAnObject);
        let mut reader = serde_json::Deserializer::from_str(source);
        match (Value { source, depth: 0, failure: &failure }.deserialize(&mut reader), reader.end()) {
            (Ok(Json::Object(object)), Ok(())) => Ok(object),
            _ => Err(failure.get()),
        }
    }
}

/// Reads one value that has `depth` containers around it.
#[derive(Clone, Copy)]
struct Value<'s> {
    source: &'s str,
    depth: usize,
    /// Why reading stopped, which a serde error can carry only as text.
    failure: &'s Cell<JsonError>,
}

impl Value<'_> {
    fn fail<T, E: de::Error>(self, failure: JsonError) -> Result<T, E> {
        self.failure.set(failure);
        Err(E::custom("refused"))
    }

    fn inner<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH { self.fail(JsonError::TooDeep) } else { Ok(Self { depth: self.depth + 1, ..self }) }
    }

    /// `serde_json` hands over a number that is no 64-bit integer as a map with one name of its own. Every real name is
    /// either unescaped into a new string or lies in the source, so no token can imitate that.
    fn is_number_marker(self, name: &Json) -> bool {
        matches!(name, Json::String(Cow::Borrowed(name)) if !self.source.as_bytes().as_ptr_range().contains(&name.as_ptr()))
    }
}

impl<'de> DeserializeSeed<'de> for Value<'_> {
    type Value = Json<'de>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Json<'de>, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Value<'_> {
    type Value = Json<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json<'de>, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Json<'de>, E> {
        Ok(Json::Bool(truth))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Json<'de>, E> {
        Ok(Json::integer(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Json<'de>, E> {
        Ok(Json::Number(number.to_string().into()))
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Json<'de>, E> {
        Ok(Json::string(text))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json<'de>, E> {
        Ok(Json::string(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Json<'de>, A::Error> {
        let (inner, mut items) = (self.inner()?, vec![]);
        while let Some(item) = array.next_element_seed(inner)? {
            items.push(item);
        }
        Ok(Json::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Json<'de>, A::Error> {
        let mut next = map.next_key_seed(self)?;
        if next.as_ref().is_some_and(|name| self.is_number_marker(name)) {
            return map.next_value::<String>().map(|digits| Json::Number(digits.into()));
        }
        let (inner, mut members) = (self.inner()?, Vec::with_capacity(if self.depth == 0 { 16 } else { 0 }));
        while let Some(Json::String(name)) = next {
            members.push((name, map.next_value_seed(inner)?));
            next = map.next_key_seed(self)?;
        }
        let count = members.len();
        members.sort_by(|(a, _), (b, _)| a.len().cmp(&b.len()).then_with(|| a.bytes().cmp(b.bytes())));
        members.dedup_by(|later, earlier| {
            let same = later.0 == earlier.0;
            if same {
                std::mem::swap(later, earlier);
            }
            same
        });
        if self.depth == 0 && members.len() < count {
            return self.fail(JsonError::DuplicateMember);
        }
        Ok(Json::Object(Object(members)))
    }
}

//! Parses JSON text into the tree.
//!
//! `serde_json` reads numbers, literals and strings with escapes. The brackets, colons and commas between them are read
//! here, because that crate's own containers would hide duplicate members, and reserve some names.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Json, JsonError, MAX_DEPTH, Object};

impl<'a> Object<'a> {
    /// Parses UTF-8 text that holds one JSON object. A duplicate member is an error at the top level. In a nested
    /// object, the last duplicate wins.
    pub fn parse(text: &'a [u8]) -> Result<Self, JsonError> {
        // With no early exit, this is one vectorised pass.
        let has_controls = text.iter().fold(false, |found, &byte| found | (byte < b' '));
        let mut reader = Reader { rest: str::from_utf8(text).map_err(|_| JsonError::NotAnObject)?, has_controls };
        let value = reader.value(0)?;
        match (value, reader.peek()) {
            (Json::Object(object), None) => Ok(object),
            _ => Err(JsonError::NotAnObject),
        }
    }
}

struct Reader<'a> {
    /// The text that has not been read yet.
    rest: &'a str,
    /// Whether the text has a control character anywhere. JSON forbids an unescaped one in a string.
    has_controls: bool,
}

impl<'a> Reader<'a> {
    /// Reads a value that has `depth` containers around it.
    fn value(&mut self, depth: usize) -> Result<Json<'a>, JsonError> {
        match self.peek() {
            Some(b'[' | b'{') if depth == MAX_DEPTH => Err(JsonError::TooDeep),
            Some(b'[') => self.array(depth).map(Json::Array),
            Some(b'{') => self.object(depth).map(Json::Object),
            Some(b'"') => self.string().map(Json::String),
            _ => Ok(match self.scalar()? {
                "null" => Json::Null,
                "true" => Json::Bool(true),
                "false" => Json::Bool(false),
                number => Json::Number(number.into()),
            }),
        }
    }

    fn array(&mut self, depth: usize) -> Result<Vec<Json<'a>>, JsonError> {
        let mut items = vec![];
        self.expect(b'[')?;
        while !self.skip(b']') {
            if !items.is_empty() {
                self.expect(b',')?;
            }
            items.push(self.value(depth + 1)?);
        }
        Ok(items)
    }

    fn object(&mut self, depth: usize) -> Result<Object<'a>, JsonError> {
        let mut members = Vec::with_capacity(if depth == 0 { 16 } else { 0 });
        self.expect(b'{')?;
        while !self.skip(b'}') {
            if !members.is_empty() {
                self.expect(b',')?;
            }
            let name = self.string()?;
            self.expect(b':')?;
            members.push((name, self.value(depth + 1)?));
        }
        let count = members.len();
        members.sort_by(|(a, _), (b, _)| a.len().cmp(&b.len()).then_with(|| a.bytes().cmp(b.bytes())));
        // The sort is stable, so duplicates are still in the order of the text. The value of the last one is kept.
        members.dedup_by(|later, kept| {
            let is_duplicate = later.0 == kept.0;
            if is_duplicate {
                std::mem::swap(later, kept);
            }
            is_duplicate
        });
        if depth == 0 && members.len() < count {
            return Err(JsonError::DuplicateMember);
        }
        Ok(Object(members))
    }

    fn string(&mut self) -> Result<Cow<'a, str>, JsonError> {
        if self.peek() != Some(b'"') {
            return Err(JsonError::NotAnObject);
        }
        // Most strings have no escape, and are just the text between their quotes.
        let inside = &self.rest[1..];
        let end = memchr::memchr2(b'"', b'\\', inside.as_bytes()).unwrap_or(inside.len());
        if let (Some(rest), false) = (inside[end..].strip_prefix('"'), self.has_controls) {
            self.rest = rest;
            return Ok(Cow::Borrowed(&inside[..end]));
        }
        serde_json::from_str(self.scalar()?).map(Cow::Owned).map_err(|_| JsonError::NotAnObject)
    }

    /// Consumes the string, number or literal whose first byte [`Self::peek`] has just seen, and returns its text.
    fn scalar(&mut self) -> Result<&'a str, JsonError> {
        let raw = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(self.rest));
        let text = raw.map_err(|_| JsonError::NotAnObject)?.get();
        self.rest = &self.rest[text.len()..];
        Ok(text)
    }

    /// Skips white space, and returns the next byte without consuming it.
    fn peek(&mut self) -> Option<u8> {
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.rest.bytes().next() {
            self.rest = &self.rest[1..];
        }
        self.rest.bytes().next()
    }

    /// Consumes this punctuation if it comes next, and returns whether it did.
    fn skip(&mut self, punctuation: u8) -> bool {
        let is_next = self.peek() == Some(punctuation);
        if is_next {
            self.rest = &self.rest[1..];
        }
        is_next
    }

    fn expect(&mut self, punctuation: u8) -> Result<(), JsonError> {
        if self.skip(punctuation) { Ok(()) } else { Err(JsonError::NotAnObject) }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};
    use serde_json::Value;

    use super::*;

    #[test]
    fn it_accepts_what_serde_json_accepts_and_reads_the_same() {
        let pieces = [
            "{", "}", "[", "]", ",", ":", " ", "\u{c}", r#""b""#, r#""\n""#, r#""b":"#, "0", "-1.5", "null", "é", "\"",
            "\\",
        ];
        let (rng, mut accepted) = (&mut StdRng::seed_from_u64(1), 0);
        for _ in 0..200_000 {
            let inner: String = (0..rng.random_range(0..6)).map(|_| *pieces.choose(rng).unwrap()).collect();
            let text = if rng.random() { format!(r#"{{"a":[{inner}]}}"#) } else { format!(r#"{{"a":{{{inner}}}}}"#) };
            let ours = Object::parse(text.as_bytes()).ok().map(|object| {
                let mut written = vec![];
                object.write(&mut written);
                serde_json::from_slice::<Value>(&written).unwrap()
            });
            assert_eq!(ours, serde_json::from_str(&text).ok(), "{text}");
            accepted += usize::from(ours.is_some());
        }
        assert!(accepted > 10_000);
    }
}

//! From the JSON tree to `jsonb`.

use std::borrow::Cow;
use std::marker::PhantomData;

use super::format::*;
use super::scalars::Scalars;
use crate::jose::json::{Json, Object};
use crate::jose::{Reason, Rejection};

/// Why `jsonb` cannot hold a valid JSON object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuildError {
    Nul,
    Number,
    Character,
    Size,
}

impl From<BuildError> for Rejection {
    fn from(unfit: BuildError) -> Self {
        match unfit {
            BuildError::Nul => Reason::Malformed.because("The token has \\u0000 in a string, which jsonb cannot hold."),
            BuildError::Number => Reason::Malformed.because("The token has a number outside the range of numeric."),
            BuildError::Size => Reason::TooLarge.because("The token is larger than jsonb can hold."),
            BuildError::Character => {
                Reason::InvalidClaim.because("The token has a character that the database's encoding cannot hold.")
            }
        }
    }
}

/// Builds the stored form of an object: the bytes that come after a `jsonb`'s length word.
pub fn build<S: Scalars>(json: &Object) -> Result<Vec<u8>, BuildError> {
    let mut builder = Builder::<S>(Vec::with_capacity(512), PhantomData);
    builder.object(json)?;
    // Beyond this, an entry's offset has run into its type.
    if builder.0.len() > JENTRY_OFFLENMASK as usize {
        return Err(BuildError::Size);
    }
    Ok(builder.0)
}

struct Builder<S>(Vec<u8>, PhantomData<S>);

impl<S: Scalars> Builder<S> {
    /// Appends a value, and gives the type for its entry.
    fn value(&mut self, json: &Json) -> Result<u32, BuildError> {
        match json {
            Json::Null => Ok(JENTRY_ISNULL),
            Json::Bool(false) => Ok(JENTRY_ISBOOL_FALSE),
            Json::Bool(true) => Ok(JENTRY_ISBOOL_TRUE),
            Json::String(text) => Ok(self.string(&stored::<S>(text)?)),
            Json::Number(text) => self.number(text),
            Json::Object(members) => self.object(members),
            Json::Array(items) => self.container(JB_FARRAY, items.len(), |buffer, i| buffer.value(&items[i])),
        }
    }

    fn object(&mut self, json: &Object) -> Result<u32, BuildError> {
        let mut members = Vec::with_capacity(json.0.len());
        for (name, value) in &json.0 {
            let name = stored::<S>(name)?;
            members.push(((name.len(), name), value));
        }
        if !members.is_sorted_by(|a, b| a.0 < b.0) {
            members.sort_unstable_by(|a, b| a.0.cmp(&b.0));
            // Some encodings map two characters to one.
            if members.windows(2).any(|two| two[0].0 == two[1].0) {
                return Err(BuildError::Character);
            }
        }
        self.container(JB_FOBJECT, members.len(), |buffer, i| match members.get(i) {
            Some(((_, name), _)) => Ok(buffer.string(name)),
            None => buffer.value(members[i - members.len()].1),
        })
    }

    fn container(
        &mut self,
        kind: u32,
        count: usize,
        child: impl Fn(&mut Self, usize) -> Result<u32, BuildError>,
    ) -> Result<u32, BuildError> {
        self.align();
        self.0.extend((kind | count as u32).to_ne_bytes());
        let (first_entry, entries) = (self.0.len(), if kind == JB_FOBJECT { 2 * count } else { count });
        let data = first_entry + 4 * entries;
        self.0.resize(data, 0);
        for i in 0..entries {
            let start = self.0.len();
            let entry = child(self, i)?
                | match i % JB_OFFSET_STRIDE {
                    0 => (self.0.len() - data) as u32 | JENTRY_HAS_OFF,
                    _ => (self.0.len() - start) as u32,
                };
            self.0[first_entry + 4 * i..][..4].copy_from_slice(&entry.to_ne_bytes());
        }
        Ok(JENTRY_ISCONTAINER)
    }

    fn string(&mut self, bytes: &[u8]) -> u32 {
        self.0.extend_from_slice(bytes);
        JENTRY_ISSTRING
    }

    fn number(&mut self, text: &str) -> Result<u32, BuildError> {
        self.align();
        S::store_number(text, &mut self.0).ok_or(BuildError::Number)?;
        Ok(JENTRY_ISNUMERIC)
    }

    fn align(&mut self) {
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }
}

fn stored<S: Scalars>(text: &str) -> Result<Cow<'_, [u8]>, BuildError> {
    S::store_string(text).ok_or_else(|| if text.contains('\0') { BuildError::Nul } else { BuildError::Character })
}

//! From the JSON tree to `jsonb`.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, JsonbPair, JsonbValue, jbvType};

use super::Jsonb;
use crate::jose::json::{Json, Object};
use crate::jose::{Reason, Rejection};
use crate::store::pg::{datum, encoding};

/// Valid JSON that `jsonb` cannot hold. It is found out here, because PostgreSQL's own error could not be caught.
#[derive(Clone, Copy)]
pub enum Unfit {
    Nul,
    Number,
    Character,
}

impl From<Unfit> for Rejection {
    fn from(unfit: Unfit) -> Self {
        match unfit {
            Unfit::Nul => Reason::Malformed.because("The token has \\u0000 in a string, which jsonb cannot hold."),
            Unfit::Number => Reason::Malformed.because("The token has a number outside the range of numeric."),
            Unfit::Character => {
                Reason::InvalidClaim.because("The token has a character that the database's encoding cannot hold.")
            }
        }
    }
}

impl Jsonb<'_> {
    pub fn build(json: &Object) -> Result<Self, Unfit> {
        let mut value = object(json)?;
        // SAFETY: the tree points into `json` and the call's memory, and its pairs are sorted and distinct.
        Ok(Self(unsafe { pg_sys::JsonbValueToJsonb(&mut value) }, PhantomData))
    }
}

fn value(json: &Json) -> Result<JsonbValue, Unfit> {
    let mut built = JsonbValue::default();
    match json {
        Json::String(text) => return string(text),
        Json::Object(members) => return object(members),
        Json::Null => built.type_ = jbvType::jbvNull,
        Json::Bool(truth) => (built.type_, built.val.boolean) = (jbvType::jbvBool, *truth),
        Json::Number(text) => (built.type_, built.val.numeric) = (jbvType::jbvNumeric, numeric(text)?),
        Json::Array(items) => {
            let elements = allocate(items.iter().map(value))?;
            built.type_ = jbvType::jbvArray;
            (built.val.array.nElems, built.val.array.elems) = (elements.len() as i32, elements.as_mut_ptr());
        }
    }
    Ok(built)
}

fn object(json: &Object) -> Result<JsonbValue, Unfit> {
    let pairs = allocate(
        json.0.iter().map(|(name, member)| Ok(JsonbPair { key: string(name)?, value: value(member)?, order: 0 })),
    )?;
    let order = |pair: &JsonbPair| {
        // SAFETY: a key was made by `string`.
        let name: &[u8] =
            unsafe { std::slice::from_raw_parts(pair.key.val.string.val.cast(), pair.key.val.string.len as usize) };
        (name.len(), name)
    };
    if !pairs.is_sorted_by(|a, b| order(a) < order(b)) {
        pairs.sort_unstable_by_key(order);
        // Some encodings map two characters to one.
        if pairs.windows(2).any(|two| order(&two[0]) == order(&two[1])) {
            return Err(Unfit::Character);
        }
    }
    let mut built = JsonbValue { type_: jbvType::jbvObject, ..Default::default() };
    (built.val.object.nPairs, built.val.object.pairs) = (pairs.len() as i32, pairs.as_mut_ptr());
    Ok(built)
}

fn string(text: &str) -> Result<JsonbValue, Unfit> {
    let bytes =
        encoding::to_database(text).ok_or_else(|| if text.contains('\0') { Unfit::Nul } else { Unfit::Character })?;
    let mut built = JsonbValue { type_: jbvType::jbvString, ..Default::default() };
    (built.val.string.len, built.val.string.val) = (bytes.len() as i32, bytes.as_ptr().cast_mut().cast());
    Ok(built)
}

fn numeric(text: &str) -> Result<pg_sys::Numeric, Unfit> {
    if let Ok(integer) = text.parse() {
        // SAFETY: takes any integer.
        return Ok(unsafe { pg_sys::int64_to_numeric(integer) });
    }
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.trim_start_matches('-').split_once('.').unwrap_or((mantissa, ""));
    let exponent = i64::from(exponent.parse::<i32>().map_err(|_| Unfit::Number)?);
    // The digits that numeric has before and after the point.
    if whole.len() as i64 + exponent > 131_072 || fraction.len() as i64 - exponent > 16_383 {
        return Err(Unfit::Number);
    }
    let (function, digits) = (pg_sys::F_NUMERIC_IN.into(), datum::cstring(text.as_bytes()));
    // SAFETY: `numeric_in` takes a terminated string, and gives a numeric.
    Ok(unsafe { pg_sys::OidInputFunctionCall(function, digits, pg_sys::Oid::INVALID, -1).cast_mut_ptr() })
}

/// Collects into the call's memory.
fn allocate<'a, T: Copy>(items: impl ExactSizeIterator<Item = Result<T, Unfit>>) -> Result<&'a mut [T], Unfit> {
    let count = items.len();
    // SAFETY: there is room for `count` items, and the slice is made only after all are written.
    unsafe {
        let start = pg_sys::palloc(count * size_of::<T>()).cast::<T>();
        for (i, item) in items.enumerate() {
            start.add(i).write(item?);
        }
        Ok(std::slice::from_raw_parts_mut(start, count))
    }
}

//! Turns one JSON value into a SQL type, or refuses it. No value is changed on the way.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, ffi::pg_guard_ffi_boundary};

use super::value::{JsonbBuffer, reader};
use crate::jose::json::Json;
use crate::jsonb::{Node, ReadError};
use crate::pg::datum::{ToSql, cstring, output_of, to_text};
use crate::pg::error::{Error, Result};
use crate::pg::raised::{self, Abort};
use crate::pg::unguarded::{OidInputFunctionCall, datumIsEqual, domain_check};
use crate::pg::{encoding, safe};

/// Errors that say nothing about the value: a deadlock or a serialization failure, a lack of resources, a lock that
/// timed out, and a cancellation.
const NOT_ABOUT_THE_VALUE: [&str; 4] = ["40", "53", "55P03", "57"];
const NO_MODIFIER: i32 = -1;
/// Their input functions cut a text short, or take any text for zero.
const LENIENT_TYPES: [Oid; 5] = [pg_sys::NAMEOID, pg_sys::CHAROID, pg_sys::XIDOID, pg_sys::XID8OID, pg_sys::CIDOID];

/// The error message for a value that cannot be converted. PostgreSQL's own would quote the claim.
pub(super) struct Unfit(pub String);

impl Unfit {
    fn error(&self) -> Error {
        Error::bad_argument(&self.0)
    }
}

/// A SQL type to convert JSON values to, with its typmod and domain constraints.
pub(super) struct Target<'a> {
    sql_type: Oid,
    /// The type under any domains.
    base: Oid,
    /// Such as the `(10,0)` of a domain over `numeric(10,0)`.
    modifier: i32,
    /// What `domain_check` keeps between calls, and where.
    domain_cache: *mut c_void,
    memory: pg_sys::MemoryContext,
    unfit: &'a Unfit,
}

impl<'a> Target<'a> {
    /// Makes a target for the type. Domain checks cache their state in `memory`, and `unfit` is the error for a value
    /// that cannot be converted.
    ///
    /// # Safety
    /// The memory context must outlast the target.
    pub unsafe fn new(sql_type: Oid, memory: pg_sys::MemoryContext, unfit: &'a Unfit) -> Self {
        Self::with_modifier(sql_type, NO_MODIFIER, memory, unfit)
    }

    fn with_modifier(sql_type: Oid, mut modifier: i32, memory: pg_sys::MemoryContext, unfit: &'a Unfit) -> Self {
        let base = safe::getBaseTypeAndTypmod(sql_type, &mut modifier);
        Self { sql_type, base, modifier, domain_cache: null_mut(), memory, unfit }
    }

    pub fn sql_type(&self) -> Oid {
        self.sql_type
    }

    /// Returns the target for the elements of an array type, or `None` for any other type. That includes `oidvector`
    /// and its like, which have elements but a layout of their own.
    pub fn elements(&self) -> Option<Self> {
        let element = safe::get_element_type(self.base);
        (safe::get_array_type(element) == self.base)
            .then(|| Self::with_modifier(element, self.modifier, self.memory, self.unfit))
    }

    /// Converts one JSON value to a datum of the target type. A JSON null gives `None`, which is NULL.
    pub fn convert(&mut self, value: Node) -> Result<Option<Datum>> {
        let as_jsonb = || value.to_root().map(JsonbBuffer).ok_or(ReadError::Damaged);
        let datum = match (value, self.base) {
            (Node::Null, _) => None,
            (_, pg_sys::JSONBOID) => as_jsonb()?.to_datum()?,
            (_, pg_sys::JSONOID) => Some(self.read(&to_text(&as_jsonb()?)?)?),
            (Node::Array(_) | Node::Object(_), _) => return Err(self.unfit.error()),
            (scalar, _) => {
                let text = text_for(&reader().value(scalar, 0)?, self.category());
                Some(self.read(&text.ok_or_else(|| self.unfit.error())?)?)
            }
        };
        // SAFETY: the datum has the base type.
        unsafe { self.check_domain(datum) };
        Ok(datum)
    }

    /// Checks the datum against the constraints of the target type, if that is a domain. A violation aborts the call
    /// with the [`Unfit`] error.
    ///
    /// # Safety
    /// The datum must have the base type.
    pub unsafe fn check_domain(&mut self, datum: Option<Datum>) {
        if self.sql_type != self.base {
            let (value, domain, cache) = (datum.unwrap_or(Datum::null()), self.sql_type, &raw mut self.domain_cache);
            // SAFETY: the caller guarantees a datum of the domain's base type. The cache's memory outlasts `self`.
            unsafe { self.unless_unfit(|| domain_check(value, datum.is_none(), domain, cache, self.memory)) };
        }
    }

    /// Reads the text with the input function of the base type.
    fn read(&self, text: &str) -> Result<Datum> {
        let stored = cstring(&encoding::to_database(text).ok_or_else(|| self.unfit.error())?);
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: the type's own input function, with a terminated text, gives datums of the type.
        unsafe {
            pg_sys::getTypeInputInfo(self.base, &mut function, &mut parameter);
            let input = |modifier| self.unless_unfit(|| OidInputFunctionCall(function, stored, parameter, modifier));
            let whole = input(NO_MODIFIER);
            // A modifier rounds a number or a time, and cuts spaces off a text.
            let fitted = if self.modifier == NO_MODIFIER { whole } else { input(self.modifier) };
            let is_same = self.stands_for(whole, text)? && (fitted == whole || self.are_equal(fitted, whole));
            if is_same { Ok(fitted) } else { Err(self.unfit.error()) }
        }
    }

    /// False if the input function has rounded, wrapped or cut the text, as those of some built-in types do.
    ///
    /// # Safety
    /// The datum must have the base type.
    unsafe fn stands_for(&self, datum: Datum, text: &str) -> Result<bool> {
        let is_text = |number: String| without_trailing_zeros(&number) == without_trailing_zeros(text);
        // A float stands for the shortest number that gives it, such as 0.1, and for itself if it is whole.
        let is_float = |float: &dyn std::fmt::Display| is_text(float.to_string()) || is_text(format!("{float:.0}"));
        // SAFETY: the caller guarantees a datum of the base type, and each function is given the type that it takes.
        unsafe {
            Ok(match self.base {
                pg_sys::FLOAT4OID => is_float(&f32::from_bits(datum.value() as u32)),
                pg_sys::FLOAT8OID => is_float(&f64::from_bits(datum.value() as u64)),
                pg_sys::MONEYOID => {
                    let amount = pg_sys::OidFunctionCall1Coll(pg_sys::F_NUMERIC_MONEY.into(), Oid::INVALID, datum);
                    is_text(output_of(pg_sys::F_NUMERIC_OUT, amount)?)
                }
                base if LENIENT_TYPES.contains(&base) => {
                    let mut function = Oid::INVALID;
                    pg_sys::getTypeOutputInfo(base, &mut function, &mut false);
                    output_of(function, datum).is_ok_and(|printed| printed == text)
                }
                // `oid`, and `regclass` and its like.
                base if base != pg_sys::INT4OID && pg_sys::IsBinaryCoercible(base, pg_sys::OIDOID) => {
                    self.category() != b'N' || is_text((datum.value() as u32).to_string())
                }
                _ => true,
            })
        }
    }

    /// Compares two values by the type's equality, or if it has none by their bytes.
    ///
    /// # Safety
    /// Both must have the base type.
    unsafe fn are_equal(&self, first: Datum, second: Datum) -> bool {
        // SAFETY: the caller guarantees two datums of the base type. An entry of the type cache is never freed.
        unsafe {
            let about = pg_sys::lookup_type_cache(self.base, pg_sys::TYPECACHE_EQ_OPR_FINFO as i32);
            if (*about).eq_opr_finfo.fn_oid == Oid::INVALID {
                return pg_guard_ffi_boundary(|| {
                    datumIsEqual(first, second, (*about).typbyval, (*about).typlen.into())
                });
            }
            pg_sys::FunctionCall2Coll(&raw mut (*about).eq_opr_finfo, pg_sys::C_COLLATION_OID, first, second).value()
                != 0
        }
    }

    fn category(&self) -> u8 {
        let mut category = 0;
        safe::get_type_category_preferred(self.base, &mut category, &mut false);
        category as u8
    }

    /// Runs `call`, and replaces any error that it raises about the value with the [`Unfit`] error.
    ///
    /// # Safety
    /// `call` must only call a function of PostgreSQL that is declared without pgrx's guard.
    unsafe fn unless_unfit<T: Copy>(&self, call: impl FnOnce() -> T + Copy) -> T {
        // SAFETY: the caller guarantees that `call` is one unguarded call into PostgreSQL, and every error unwinds.
        unsafe {
            match raised::catch(call) {
                Ok(result) => result,
                Err(error) if error.is_any_of(&NOT_ABOUT_THE_VALUE) => Abort::Raised(error).unwind(),
                Err(_) => Abort::Replaced(self.unfit.error()).unwind(),
            }
        }
    }
}

/// Input functions are lenient: to them `"yes"` is true, `" 042"` is 42, and `20260101` is a date. So a string stands
/// for a number or a boolean only in the one spelling that JSON has for it, and those stand for nothing else but text.
fn text_for(scalar: &Json, category: u8) -> Option<String> {
    match (scalar, category) {
        (Json::Bool(truth), b'B' | b'S') => Some(truth.to_string()),
        (Json::Number(text), b'N' | b'S') => Some(text.to_string()),
        (Json::String(text), b'B') => ["true", "false"].contains(&text.as_ref()).then(|| text.to_string()),
        (Json::String(text), b'N') => is_plain_number(text).then(|| text.to_string()),
        (Json::String(text), _) => Some(text.to_string()),
        _ => None,
    }
}

fn is_plain_number(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, "0"));
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    is_digits(whole) && is_digits(fraction) && (whole == "0" || !whole.starts_with('0')) && text != "-0"
}

/// Trims a plain number: 1.50 gives 1.5, and 2.0 gives 2.
fn without_trailing_zeros(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}

//! `jsonpath`, which PostgreSQL evaluates.

use pgrx::pg_sys::{self, Datum};

use super::{Jsonb, JsonbBuffer};
use crate::jose::json::{Json, Object};
use crate::lifecycle::ClaimRule;
use crate::pg::datum::{FromSql, ToSql, from_sql, output_of, sql_types, varlena_of};
use crate::pg::error::Result;

/// The bytes of a `jsonpath` after its length word.
#[derive(Clone, Copy)]
pub struct JsonPath<'a>(&'a [u8]);

sql_types!(JSONPATHOID: JsonPath<'_>, ClaimRule;);

from_sql!('a, JsonPath<'a>, |datum| FromSql::from_datum(datum).map(JsonPath));

from_sql!('a, ClaimRule, |datum| {
    let path = JsonPath::from_datum(datum)?;
    Ok(ClaimRule { text: path.text()?, compiled: path.0.into() })
});

impl<'a> From<&'a ClaimRule> for JsonPath<'a> {
    fn from(rule: &'a ClaimRule) -> Self {
        Self(&rule.compiled)
    }
}

impl JsonPath<'_> {
    /// An array of all that the path finds. Where the value has another shape than the path expects, it finds nothing.
    pub fn matches<'r>(self, value: Jsonb) -> Result<Jsonb<'r>> {
        let no_variables = varlena_of(JsonbBuffer::of(&Object::default())?.get().0);
        let (function, collation) = (pg_sys::F_JSONB_PATH_QUERY_ARRAY.into(), pg_sys::Oid::INVALID);
        // SAFETY: the function takes these types, and gives a `jsonb` in the call's memory.
        unsafe {
            let (value, path, silent) = (varlena_of(value.0), varlena_of(self.0), true.into());
            Jsonb::from_datum(pg_sys::OidFunctionCall4Coll(function, collation, value, path, no_variables, silent))
        }
    }

    /// Only if it gives exactly one value, and that is `true`.
    pub fn holds_for(self, value: Jsonb) -> Result<bool> {
        let matches = self.matches(value)?;
        Ok(matches.count() == 1 && matches.scalars().next().transpose()? == Some(Some(Json::Bool(true))))
    }

    pub fn text(self) -> Result<String> {
        // SAFETY: the output function of this type.
        unsafe { output_of(pg_sys::F_JSONPATH_OUT, varlena_of(self.0)) }
    }
}

impl ToSql for ClaimRule {
    fn to_datum(&self) -> Result<Option<Datum>> {
        self.compiled.to_datum()
    }
}

//! `jsonpath`, which PostgreSQL evaluates.

use pgrx::pg_sys::{self, Oid};

use super::{Jsonb, JsonbBuffer};
use crate::jsonb::Node;
use crate::lifecycle::ClaimRule;
use crate::pg::datum::{FromSql, from_sql, sql_types, to_sql, to_text, varlena_of};
use crate::pg::error::Result;
use crate::pg::unguarded::OidFunctionCall4Coll;
use crate::pg::{input, raised};

/// The SQLSTATE class of a value that has another shape or type than a path expects.
const DATA_EXCEPTION: &str = "22";
/// A variable, and a comparison of times that would need a time zone.
const INVALID_PATH: [&str; 2] = ["42704", "0A000"];

/// The stored form of `{}`.
const NO_VARIABLES: [u8; 4] = pg_sys::JB_FOBJECT.to_ne_bytes();

/// A parsed `jsonpath`: the bytes after its varlena header. Only PostgreSQL makes them.
pub struct JsonPath(Vec<u8>);

sql_types!(JSONPATHOID: JsonPath, ClaimRule;);

from_sql!('a, JsonPath, |datum| FromSql::from_datum(datum).map(JsonPath));
from_sql!('a, ClaimRule, |datum| JsonPath::from_datum(datum)?.text().map(ClaimRule));

to_sql!(JsonPath, |path| varlena_of(&path.0));
to_sql!(ClaimRule, |rule| varlena_of(&JsonPath::parse(&rule.0)?.0));

impl JsonPath {
    /// Parses a path with the input function of `jsonpath`, and lets that function's error propagate.
    pub fn parse(text: &str) -> Result<Self> {
        input::parse_or_fail(text)
    }

    /// Returns an array of all the path's matches, as `jsonb_path_query_array` does. Returns `None` after a data
    /// exception, even if a part of the value matched.
    pub fn matches(&self, value: Jsonb) -> Result<Option<JsonbBuffer>> {
        self.evaluate(value, &[DATA_EXCEPTION])
    }

    /// Whether the path gives exactly one value, and that is `true`. An invalid path, such as one with a variable,
    /// raises an error.
    pub fn holds_for(&self, value: Jsonb) -> Result<bool> {
        self.matches(value).map(is_true)
    }

    /// Whether the path gives exactly one value, and that is `true`. An invalid path, such as one with a variable,
    /// gives `false`.
    pub fn surely_holds_for(&self, value: Jsonb) -> Result<bool> {
        let [variable, time_zone] = INVALID_PATH;
        self.evaluate(value, &[DATA_EXCEPTION, variable, time_zone]).map(is_true)
    }

    /// `None` after one of the expected errors. PostgreSQL's own silent mode would give what it had found until then.
    fn evaluate(&self, value: Jsonb, expected_errors: &[&str]) -> Result<Option<JsonbBuffer>> {
        let (function, silent) = (pg_sys::F_JSONB_PATH_QUERY_ARRAY.into(), false.into());
        let [value, path, variables] = [value.0, &self.0, &NO_VARIABLES].map(varlena_of);
        // SAFETY: the function takes these types, and gives a `jsonb`. It only computes, so after an error there is
        // nothing to clean up.
        unsafe {
            let call = || OidFunctionCall4Coll(function, Oid::INVALID, value, path, variables, silent);
            let matches = raised::catch_expected(expected_errors, call);
            matches.map(|matches| JsonbBuffer::from_computed(matches, "what the path matches")).transpose()
        }
    }

    /// Returns the path as PostgreSQL prints it.
    pub fn text(&self) -> Result<String> {
        to_text(self)
    }
}

fn is_true(matches: Option<JsonbBuffer>) -> bool {
    let Some(Node::Array(matches)) = matches.as_ref().map(|matches| matches.get().root()) else { return false };
    matches!(matches.only_element(), Some(Node::Bool(true)))
}

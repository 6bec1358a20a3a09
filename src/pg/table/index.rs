//! Indexes, and the scan keys for their columns.

use pgrx::pg_sys::{self, Datum, Oid, ScanKeyData};
use uuid::Uuid;

use super::relation::{OpenRelation, RelationName, Table};
use crate::jose::Timestamp;
use crate::pg::datum::{ToSql, varlena_of};
use crate::pg::error::Result;
use crate::pg::{encoding, unguarded};

const MAX_KEYS: usize = 4;

/// A non-partial B-tree index on one of the extension's tables.
pub struct Index {
    pub table: &'static Table,
    pub name: RelationName,
    pub columns: &'static [&'static str],
}

/// A condition on one column of an index. A scan takes conditions in the order of the index's columns.
#[derive(Clone, Copy)]
pub enum Condition<'a> {
    Any,
    Bool(bool),
    Int(i64),
    AtLeast(i64),
    Text(&'a str),
    Uuid(&'a Uuid),
    /// The range from the first UUID to the second, inclusive.
    UuidBetween(&'a Uuid, &'a Uuid),
    At(Timestamp),
    Before(Timestamp),
    NotBefore(Timestamp),
}

/// The conditions of one index scan, as PostgreSQL's scan keys.
#[derive(Default)]
pub(super) struct ScanKeys {
    pub keys: [ScanKeyData; MAX_KEYS],
    pub count: usize,
}

/// One comparison of an index's column with a value.
struct Comparison {
    sql_type: Oid,
    strategy: u32,
    /// The built-in function that compares two values of the type.
    function: u32,
    /// `None` if no stored value can match.
    value: Option<Datum>,
}

impl Condition<'_> {
    /// The comparisons that make up the condition. Their values may point into it.
    #[inline]
    fn comparisons(&self) -> Result<[Option<Comparison>; 2]> {
        use pg_sys::{
            BOOLOID, BTEqualStrategyNumber as EQ, BTGreaterEqualStrategyNumber as GE, BTLessEqualStrategyNumber as LE,
            BTLessStrategyNumber as LT, INT8OID, TEXTOID, TIMESTAMPTZOID, UUIDOID,
        };
        let compare = |sql_type, strategy, function, value| Some(Comparison { sql_type, strategy, function, value });
        let uuid =
            |strategy, function, id: &Uuid| compare(UUIDOID, strategy, function, Some(id.as_bytes().as_ptr().into()));
        let only = match *self {
            Self::Any => None,
            Self::Bool(value) => compare(BOOLOID, EQ, pg_sys::F_BOOLEQ, value.to_datum()?),
            Self::Int(value) => compare(INT8OID, EQ, pg_sys::F_INT8EQ, value.to_datum()?),
            Self::AtLeast(value) => compare(INT8OID, GE, pg_sys::F_INT8GE, value.to_datum()?),
            Self::Text(value) => {
                compare(TEXTOID, EQ, pg_sys::F_TEXTEQ, encoding::to_database(value).as_deref().map(varlena_of))
            }
            Self::Uuid(value) => uuid(EQ, pg_sys::F_UUID_EQ, value),
            Self::UuidBetween(least, most) => {
                return Ok([uuid(GE, pg_sys::F_UUID_GE, least), uuid(LE, pg_sys::F_UUID_LE, most)]);
            }
            Self::At(time) => compare(TIMESTAMPTZOID, EQ, pg_sys::F_TIMESTAMPTZ_EQ, time.to_datum()?),
            Self::Before(time) => compare(TIMESTAMPTZOID, LT, pg_sys::F_TIMESTAMPTZ_LT, time.to_datum()?),
            Self::NotBefore(time) => compare(TIMESTAMPTZOID, GE, pg_sys::F_TIMESTAMPTZ_GE, time.to_datum()?),
        };
        Ok([only, None])
    }
}

impl Index {
    /// Opens the index with `AccessShareLock`. Fails unless it is a valid, non-partial B-tree on `table`.
    pub(super) fn open(&self, table: &OpenRelation) -> Result<OpenRelation> {
        let index = OpenRelation::new(&self.name, pg_sys::AccessShareLock)?;
        // SAFETY: a relation with an access method of B-tree is an index, and so has these parts.
        let fits = index.class().relam == pg_sys::BTREE_AM_OID
            && unsafe {
                let (about, predicate) = (&*index.relation.rd_index, pg_sys::Anum_pg_index_indpred as i32);
                about.indrelid == table.relation.oid()
                    && about.indisvalid
                    && about.indnkeyatts as usize >= self.columns.len()
                    && unguarded::heap_attisnull(index.relation.rd_indextuple, predicate, std::ptr::null_mut())
            };
        if fits { Ok(index) } else { Err(index.damaged("was altered")) }
    }

    /// Builds the scan keys for the conditions, or returns `None` if no row can match. The keys point into the
    /// conditions.
    pub(super) fn keys(
        &self,
        table: &OpenRelation,
        index: &OpenRelation,
        conditions: &[Condition],
    ) -> Result<Option<ScanKeys>> {
        let mut keys = ScanKeys::default();
        for (position, condition) in conditions.iter().enumerate() {
            for Comparison { sql_type, strategy, function, value } in condition.comparisons()?.into_iter().flatten() {
                self.check_column(table, index, position, sql_type)?;
                let Some(value) = value else { return Ok(None) };
                let (key, column) = (&mut keys.keys[keys.count], position as i16 + 1);
                // SAFETY: the function is built in, and compares the type of the column and of the value.
                unsafe { unguarded::ScanKeyInit(key, column, strategy as u16, function.into(), value) };
                keys.count += 1;
            }
        }
        Ok(Some(keys))
    }

    pub(super) fn check_column(
        &self,
        table: &OpenRelation,
        index: &OpenRelation,
        position: usize,
        sql_type: Oid,
    ) -> Result<()> {
        // SAFETY: `open` saw that the index has this many columns.
        let (indexed, collation) = unsafe {
            (
                *(*index.relation.rd_index).indkey.values.as_ptr().add(position),
                *index.relation.rd_indcollation.add(position),
            )
        };
        let in_table = table.column(self.columns[position], sql_type, (indexed - 1).max(0) as usize)?;
        // A scan key compares text by its bytes.
        let fits = indexed == in_table as i16 + 1 && [Oid::INVALID, pg_sys::C_COLLATION_OID].contains(&collation);
        if fits { Ok(()) } else { Err(index.damaged("was altered")) }
    }
}

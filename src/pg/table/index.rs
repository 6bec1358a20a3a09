//! Indexes, and what a scan asks of their columns.

use pgrx::pg_sys::{self, Oid, ScanKeyData};
use uuid::Uuid;

use super::relation::{OpenRelation, RelationName, Table};
use crate::jose::Timestamp;
use crate::pg::datum::{ToSql, varlena_of};
use crate::pg::error::Result;
use crate::pg::{encoding, unguarded};

const MAX_KEYS: usize = 4;

/// A B-tree over all the rows of a table.
pub struct Index {
    pub table: &'static Table,
    pub name: RelationName,
    pub columns: &'static [&'static str],
}

/// What one column of an index must be. A scan takes them in the order of the index's columns.
#[derive(Clone, Copy)]
pub enum Condition<'a> {
    Any,
    Bool(bool),
    Int(i64),
    AtLeast(i64),
    Text(&'a str),
    Uuid(&'a Uuid),
    /// From the first to the second, with both.
    UuidBetween(&'a Uuid, &'a Uuid),
    At(Timestamp),
    Before(Timestamp),
    NotBefore(Timestamp),
}

/// The conditions of one scan, as the index takes them.
#[derive(Default)]
pub(super) struct ScanKeys {
    pub keys: [ScanKeyData; MAX_KEYS],
    pub count: usize,
}

impl ScanKeys {
    /// Adds a comparison with the index's column at this place, from 0.
    ///
    /// # Safety
    /// The function must be built in, and take the type of that column and of the value.
    unsafe fn add(&mut self, position: usize, strategy: u32, function: u32, value: pg_sys::Datum) {
        // SAFETY: the caller's promise.
        unsafe {
            unguarded::ScanKeyInit(
                &mut self.keys[self.count],
                position as i16 + 1,
                strategy as u16,
                function.into(),
                value,
            )
        };
        self.count += 1;
    }
}

impl Index {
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

    /// `None` if no row can match. The keys point into the conditions.
    pub(super) fn keys(
        &self,
        table: &OpenRelation,
        index: &OpenRelation,
        conditions: &[Condition],
    ) -> Result<Option<ScanKeys>> {
        use pg_sys::{BOOLOID, INT8OID, TEXTOID, TIMESTAMPTZOID, UUIDOID};
        use pg_sys::{BTEqualStrategyNumber as EQ, BTGreaterEqualStrategyNumber as GE, BTLessStrategyNumber as LT};
        let mut keys = ScanKeys::default();
        for (position, condition) in conditions.iter().enumerate() {
            let (sql_type, strategy, function, value) = match *condition {
                Condition::Any => continue,
                Condition::Bool(value) => (BOOLOID, EQ, pg_sys::F_BOOLEQ, value.to_datum()?),
                Condition::Int(value) => (INT8OID, EQ, pg_sys::F_INT8EQ, value.to_datum()?),
                Condition::AtLeast(value) => (INT8OID, GE, pg_sys::F_INT8GE, value.to_datum()?),
                Condition::Text(value) => {
                    (TEXTOID, EQ, pg_sys::F_TEXTEQ, encoding::to_database(value).as_deref().map(varlena_of))
                }
                Condition::Uuid(value) => (UUIDOID, EQ, pg_sys::F_UUID_EQ, Some(value.as_bytes().as_ptr().into())),
                Condition::UuidBetween(least, most) => {
                    self.check_column(table, index, position, UUIDOID)?;
                    // SAFETY: the function compares two UUIDs.
                    unsafe { keys.add(position, GE, pg_sys::F_UUID_GE, least.as_bytes().as_ptr().into()) };
                    (
                        UUIDOID,
                        pg_sys::BTLessEqualStrategyNumber,
                        pg_sys::F_UUID_LE,
                        Some(most.as_bytes().as_ptr().into()),
                    )
                }
                Condition::At(time) => (TIMESTAMPTZOID, EQ, pg_sys::F_TIMESTAMPTZ_EQ, time.to_datum()?),
                Condition::Before(time) => (TIMESTAMPTZOID, LT, pg_sys::F_TIMESTAMPTZ_LT, time.to_datum()?),
                Condition::NotBefore(time) => (TIMESTAMPTZOID, GE, pg_sys::F_TIMESTAMPTZ_GE, time.to_datum()?),
            };
            self.check_column(table, index, position, sql_type)?;
            let Some(value) = value else { return Ok(None) };
            // SAFETY: the function compares the type of the column and of the value.
            unsafe { keys.add(position, strategy, function, value) };
        }
        Ok(Some(keys))
    }

    fn check_column(&self, table: &OpenRelation, index: &OpenRelation, position: usize, sql_type: Oid) -> Result<()> {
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

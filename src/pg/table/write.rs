//! Writes.

use pgrx::pg_sys;

use super::relation::Open;
use super::{Condition, Index, Row, RowId, Table};
use crate::pg::datum::{Value, values_and_nulls};
use crate::pg::error::Result;
use crate::pg::invalidation;

/// Columns by name.
pub type Values<'a> = &'a [(&'a str, &'a dyn Value)];

impl Table {
    pub fn insert(&self, values: Values) -> Result<()> {
        self.write(None, values)
    }

    /// Inserts a row, or replaces the one given.
    pub fn write(&self, old: Option<RowId>, values: Values) -> Result<()> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        let mut datums = vec![None; table.relation.tuple_desc().len()];
        for (name, value) in values {
            datums[table.column(name, value.sql_type(), 0)?] = value.to_datum()?;
        }
        let (mut values, mut nulls) = values_and_nulls(&datums);
        // SAFETY: there is a datum for each column, and every index is of the plain kind that these functions handle.
        unsafe {
            let indexes = pg_sys::CatalogOpenIndexes(table.as_ptr());
            let is_plain = |i| {
                let index = &**(*indexes).ri_IndexRelationInfo.add(i);
                index.ii_Expressions.is_null() && index.ii_Predicate.is_null()
            };
            if !(0..(*indexes).ri_NumIndices as usize).all(is_plain) {
                return Err(table.damaged("has a partial or expression index, which must be dropped"));
            }
            let tuple = pg_sys::heap_form_tuple(table.relation.rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            match old {
                Some(RowId(mut place)) => {
                    pg_sys::CatalogTupleUpdateWithInfo(table.as_ptr(), &mut place, tuple, indexes)
                }
                None => pg_sys::CatalogTupleInsertWithInfo(table.as_ptr(), tuple, indexes),
            }
            pg_sys::CatalogCloseIndexes(indexes);
        }
        self.finish(&table);
        Ok(())
    }

    pub fn delete(&self, RowId(mut place): RowId) -> Result<()> {
        let table = self.open(pg_sys::RowExclusiveLock)?;
        // SAFETY: the place came from a scan of this table.
        unsafe { pg_sys::CatalogTupleDelete(table.as_ptr(), &mut place) };
        self.finish(&table);
        Ok(())
    }

    fn finish(&self, table: &Open) {
        if self.epoch.is_some() {
            invalidation::send(table.relation.oid());
        }
        // SAFETY: called inside a transaction that has written.
        unsafe { pg_sys::CommandCounterIncrement() };
    }
}

impl Index {
    pub fn delete_all(&self, conditions: &[Condition]) -> Result<()> {
        self.delete_chosen(conditions, |row| Ok(Some(row.id())))
    }

    /// For each row, deletes the one that `choose` names, if any: that row, or one that it was shown before.
    pub fn delete_chosen(
        &self,
        conditions: &[Condition],
        mut choose: impl FnMut(&Row) -> Result<Option<RowId>>,
    ) -> Result<()> {
        self.each(conditions, |row| choose(row)?.map_or(Ok(()), |chosen| self.table.delete(chosen)))
    }
}

//! Writes, made as the executor makes them: with defaults, constraints, every kind of index, and row triggers.

use std::ptr::null_mut;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, EState, ResultRelInfo, TupleTableSlot, ffi::pg_guard_ffi_boundary};

use super::relation::OpenRelation;
use super::row::deform;
use super::{Condition, Index, Row, RowId, Table, triggers};
use crate::pg::datum::Value;
use crate::pg::error::Result;
use crate::pg::invalidation;
use crate::pg::raised::{self, Abort};
use crate::pg::unguarded::{AfterTriggerEndQuery, ExecPrepareExpr, ExecSimpleRelationInsert, ExecSimpleRelationUpdate};

/// The column names and values of a row to write.
pub type Values<'a> = &'a [(&'a str, &'a dyn Value)];

impl Table {
    /// Inserts a row. Columns that are not named get their defaults.
    pub fn insert(&self, values: Values) -> Result<()> {
        self.write(None, values)
    }

    /// Updates the named columns of the row version `old`, or inserts a row if `old` is `None`.
    pub fn write(&self, old: Option<RowId>, values: Values) -> Result<()> {
        let writer = Writer::begin(self)?;
        writer.in_own_memory(|| writer.store(old, values))?;
        writer.finish();
        Ok(())
    }

    /// Deletes a row version. Fails if it has already been updated or deleted.
    pub fn delete(&self, row: RowId) -> Result<()> {
        let writer = Writer::begin(self)?;
        writer.delete(row)?;
        writer.finish();
        Ok(())
    }
}

impl Index {
    /// Deletes every row that matches the conditions.
    pub fn delete_all(&self, conditions: &[Condition]) -> Result<()> {
        self.delete_chosen(conditions, |row| Ok(Some(row.id())))
    }

    /// Scans the matching rows, and for each deletes the row that `choose` returns, if any: that row, or an earlier
    /// one.
    pub fn delete_chosen(
        &self,
        conditions: &[Condition],
        mut choose: impl FnMut(&Row) -> Result<Option<RowId>>,
    ) -> Result<()> {
        // Before the scan's weaker lock: waiting to upgrade that one could deadlock with VACUUM FULL.
        self.table.lock_row_exclusive()?;
        let mut writer = None;
        self.each(conditions, |row| {
            if let Some(chosen) = choose(row)? {
                let begun = writer.take().map_or_else(|| Writer::begin(self.table), Ok)?;
                writer.insert(begun).delete(chosen)?;
            }
            Ok(())
        })?;
        writer.into_iter().for_each(Writer::finish);
        Ok(())
    }
}

/// One command on one table. Whoever drops it unfinished must raise an error, whose abort cleans up.
struct Writer {
    table: OpenRelation,
    is_cached: bool,
    executor: *mut EState,
    target: *mut ResultRelInfo,
    old: *mut TupleTableSlot,
}

impl Writer {
    fn begin(of: &Table) -> Result<Self> {
        let table = of.open(pg_sys::RowExclusiveLock)?;
        // SAFETY: the steps that logical replication takes before it applies a row. All lives in the executor's memory.
        unsafe {
            let executor = pg_sys::CreateExecutorState();
            (*executor).es_output_cid = pg_sys::GetCurrentCommandId(true);
            let (target, old) = PgMemoryContexts::For((*executor).es_query_cxt).switch_to(|memory| {
                let target = memory.palloc0_struct::<ResultRelInfo>();
                pg_sys::InitResultRelInfo(target, table.as_ptr(), 0, null_mut(), 0);
                triggers::disable_untrusted(&table, (*target).ri_TrigDesc);
                (*executor).es_opened_result_relations = pg_sys::lappend(null_mut(), target.cast());
                (target, pg_sys::table_slot_create(table.as_ptr(), &raw mut (*executor).es_tupleTable))
            });
            pg_sys::AfterTriggerBeginQuery();
            Ok(Self { table, is_cached: of.epoch.is_some(), executor, target, old })
        }
    }

    fn in_own_memory<T: 'static>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the memory lasts until `finish`, and the result borrows nothing from it.
        unsafe { PgMemoryContexts::For((*self.executor).es_query_cxt).switch_to(|_| work()) }
    }

    fn store(&self, old: Option<RowId>, values: Values) -> Result<()> {
        let columns = self.table.relation.tuple_desc();
        let mut given = vec![None; columns.len()];
        let mut likely = 0;
        for (name, value) in values {
            let position = self.table.column(name, value.sql_type(), likely)?;
            (given[position], likely) = (Some(value.datum()?), position + 1);
        }
        // SAFETY: the slot has the table's columns, and each gets a value of its type.
        unsafe {
            let new = pg_sys::ExecInitExtraTupleSlot(self.executor, columns.as_ptr(), &raw const pg_sys::TTSOpsVirtual);
            if let Some(old) = old {
                self.fetch(old)?;
            }
            for (position, column) in columns.iter().enumerate() {
                let datum = match given[position] {
                    Some(datum) => datum,
                    None if column.attisdropped || column.attgenerated != 0 => None,
                    None if old.is_some() => {
                        (!*(*self.old).tts_isnull.add(position)).then(|| *(*self.old).tts_values.add(position))
                    }
                    None => self.default_of(position),
                };
                *(*new).tts_isnull.add(position) = datum.is_none();
                *(*new).tts_values.add(position) = datum.unwrap_or(pg_sys::Datum::null());
            }
            pg_sys::ExecStoreVirtualTuple(new);
            pg_sys::ExecOpenIndices(self.target, false);
            let written = raised::catch(|| match old {
                Some(_) => ExecSimpleRelationUpdate(self.target, self.executor, null_mut(), self.old, new),
                None => ExecSimpleRelationInsert(self.target, self.executor, new),
            });
            match written {
                Ok(()) => Ok(()),
                // PostgreSQL's error for a failed NOT NULL or CHECK prints the whole row, secret and all.
                Err(error) if error.is_any_of(&["23502", "23514"]) => {
                    Abort::Replaced(self.table.damaged(&format!("refuses a row: {}", error.message()))).unwind()
                }
                Err(error) => Abort::Raised(error).unwind(),
            }
        }
    }

    /// Reads the row into `self.old`. Our own locks do not keep this transaction's triggers from changing it with SQL.
    fn fetch(&self, row: RowId) -> Result<()> {
        let changed = || self.table.damaged("was changed in the middle of a call");
        let mut ctid = row.ctid_in(&self.table).ok_or_else(changed)?;
        // SAFETY: the fetch checks that a row lies at the ctid, and the slot is of this table's kind.
        unsafe {
            let fetch = (*self.table.relation.rd_tableam).tuple_fetch_row_version.expect("every table can fetch a row");
            let (table, slot, newest) = (self.table.as_ptr(), self.old, &raw mut pg_sys::SnapshotSelfData);
            if !pg_guard_ffi_boundary(|| fetch(table, &mut ctid, newest, slot)) {
                return Err(changed());
            }
            deform(slot);
        }
        Ok(())
    }

    fn default_of(&self, position: usize) -> Option<pg_sys::Datum> {
        // SAFETY: the column exists, and a prepared expression has a function to evaluate it.
        unsafe {
            let default = pg_sys::build_column_default(self.table.as_ptr(), position as i32 + 1);
            if default.is_null() {
                return None;
            }
            let state = raised::rethrow_errors(|| ExecPrepareExpr(default.cast(), self.executor));
            let (evaluate, context, mut is_null) =
                ((*state).evalfunc?, pg_sys::CreateExprContext(self.executor), false);
            let null_flag = &raw mut is_null;
            let datum = raised::rethrow_errors(|| evaluate(state, context, null_flag));
            (!is_null).then_some(datum)
        }
    }

    fn delete(&self, row: RowId) -> Result<()> {
        self.in_own_memory(|| {
            self.fetch(row)?;
            // SAFETY: the slot holds a row of this table.
            unsafe { pg_sys::ExecSimpleRelationDelete(self.target, self.executor, null_mut(), self.old) };
            Ok(())
        })
    }

    fn finish(self) {
        // SAFETY: undoes `begin`, in the executor's order.
        unsafe {
            raised::rethrow_errors(|| AfterTriggerEndQuery(self.executor));
            pg_sys::ExecResetTupleTable((*self.executor).es_tupleTable, false);
            pg_sys::ExecCloseResultRelations(self.executor);
            pg_sys::FreeExecutorState(self.executor);
            // Not left to the table's trigger, which may have been disabled.
            if self.is_cached {
                invalidation::send(self.table.relation.oid());
            }
            pg_sys::CommandCounterIncrement();
        }
    }
}

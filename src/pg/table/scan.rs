//! Index scans.

use std::ops::ControlFlow;

use pgrx::pg_sys::{self, Datum, ScanDirection, ScanKeyData};
use uuid::Uuid;

use super::Index;
use crate::jose::Timestamp;
use crate::pg::datum::{Fields, ToSql, varlena_of};
use crate::pg::error::Result;
use crate::pg::{backend, encoding};

const MAX_COLUMNS: usize = 20;
const MAX_CONDITIONS: usize = 3;

/// What one column of an index must be. A scan takes them in the order of the index's columns.
#[derive(Clone, Copy)]
pub enum Condition<'a> {
    Any,
    Bool(bool),
    Int(i64),
    Text(&'a str),
    Uuid(&'a Uuid),
    Before(Timestamp),
    NotBefore(Timestamp),
}

/// Where one version of a row lies. It holds for as long as a lock keeps other writers away from the row.
#[derive(Clone, Copy)]
pub struct RowId(pub(super) pg_sys::ItemPointerData);

pub struct Row<'a> {
    pub id: RowId,
    pub columns: Fields<'a, &'a mut dyn Iterator<Item = Option<Datum>>>,
}

impl Index {
    /// Visits rows in index order.
    pub fn each(&self, conditions: &[Condition], mut visit: impl FnMut(&mut Row) -> Result<()>) -> Result<()> {
        self.scan(conditions, std::ptr::null_mut(), ScanDirection::ForwardScanDirection, &mut |row| {
            visit(row).map(ControlFlow::Continue)
        })
    }

    pub fn all<T>(&self, conditions: &[Condition], read: impl Fn(&mut Row) -> Result<T>) -> Result<Vec<T>> {
        let mut rows = vec![];
        self.each(conditions, |row| read(row).map(|row| rows.push(row)))?;
        Ok(rows)
    }

    /// The first row that `read` makes something of.
    pub fn find<T>(
        &self,
        conditions: &[Condition],
        read: impl FnMut(&mut Row) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        self.search(conditions, std::ptr::null_mut(), ScanDirection::ForwardScanDirection, read)
    }

    pub fn first<T>(&self, conditions: &[Condition], read: impl Fn(&mut Row) -> Result<T>) -> Result<Option<T>> {
        self.find(conditions, |row| read(row).map(Some))
    }

    pub fn last<T>(&self, conditions: &[Condition], read: impl Fn(&mut Row) -> Result<T>) -> Result<Option<T>> {
        self.search(conditions, std::ptr::null_mut(), ScanDirection::BackwardScanDirection, |row| read(row).map(Some))
    }

    pub fn has(&self, conditions: &[Condition]) -> Result<bool> {
        Ok(self.first(conditions, |_| Ok(()))?.is_some())
    }

    pub(super) fn search<T>(
        &self,
        conditions: &[Condition],
        snapshot: pg_sys::Snapshot,
        direction: ScanDirection::Type,
        mut read: impl FnMut(&mut Row) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.scan(conditions, snapshot, direction, &mut |row| {
            found = read(row)?;
            Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(found)
    }

    /// A null snapshot means a new one, taken now.
    fn scan(
        &self,
        conditions: &[Condition],
        snapshot: pg_sys::Snapshot,
        direction: ScanDirection::Type,
        visit: &mut dyn FnMut(&mut Row) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut keys = [ScanKeyData::default(); MAX_CONDITIONS];
        let Some(count) = self.fill(&mut keys, conditions)? else { return Ok(()) };
        let (mut values, mut nulls) = ([Datum::null(); MAX_COLUMNS], [true; MAX_COLUMNS]);
        assert!(self.table.columns <= MAX_COLUMNS);
        let table = self.table.open(pg_sys::AccessShareLock)?;
        // SAFETY: the arrays have room for every column, and a row's datums are used only until the next is fetched.
        // Readers take columns with the types in `sql/tables.sql`. After an error, the abort closes what is open.
        unsafe {
            let index = pg_sys::index_open(self.relation.oid()?, pg_sys::AccessShareLock as i32);
            let scan = pg_sys::systable_beginscan_ordered(table, index, snapshot, count as i32, keys.as_mut_ptr());
            let mut outcome = Ok(ControlFlow::Continue(()));
            while matches!(outcome, Ok(ControlFlow::Continue(()))) {
                backend::check_for_interrupts();
                let Some(tuple) = pg_sys::systable_getnext_ordered(scan, direction).as_mut() else { break };
                pg_sys::heap_deform_tuple(tuple, (*table).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
                let mut datums = values.iter().zip(nulls).map(|(&value, null)| (!null).then_some(value));
                outcome = visit(&mut Row { id: RowId(tuple.t_self), columns: Fields::new(&mut datums) });
            }
            pg_sys::systable_endscan_ordered(scan);
            pg_sys::index_close(index, pg_sys::AccessShareLock as i32);
            pg_sys::table_close(table, pg_sys::AccessShareLock as i32);
            outcome.map(drop)
        }
    }

    /// The number of keys, or `None` if no row can match.
    pub(super) fn fill(&self, keys: &mut [ScanKeyData], conditions: &[Condition]) -> Result<Option<usize>> {
        use pg_sys::{BTEqualStrategyNumber as EQ, BTGreaterEqualStrategyNumber as GE, BTLessStrategyNumber as LT};
        let mut count = 0;
        for (condition, &column) in conditions.iter().zip(self.columns) {
            let (strategy, function, value) = match *condition {
                Condition::Any => continue,
                Condition::Bool(value) => (EQ, pg_sys::F_BOOLEQ, value.to_datum()?),
                Condition::Int(value) => (EQ, pg_sys::F_INT8EQ, value.to_datum()?),
                Condition::Text(value) => (EQ, pg_sys::F_TEXTEQ, encoding::to_database(value).map(varlena_of)),
                Condition::Uuid(value) => (EQ, pg_sys::F_UUID_EQ, Some(value.as_bytes().as_ptr().into())),
                Condition::Before(time) => (LT, pg_sys::F_TIMESTAMPTZ_LT, time.to_datum()?),
                Condition::NotBefore(time) => (GE, pg_sys::F_TIMESTAMPTZ_GE, time.to_datum()?),
            };
            let Some(value) = value else { return Ok(None) };
            // SAFETY: the function compares the type of the value, which lives as long as the conditions.
            unsafe { pg_sys::ScanKeyInit(&mut keys[count], column, strategy as u16, function.into(), value) };
            count += 1;
        }
        Ok(Some(count))
    }
}

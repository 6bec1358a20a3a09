//! A row's columns, by name and checked for their types.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};

use super::relation::{OpenRelation, is_named};
use crate::pg::datum::FromSql;
use crate::pg::error::Result;
use crate::pg::safe;

/// The physical location of one row version: its relfilenode and ctid. It stays valid for as long as a lock blocks
/// other writers of the row.
#[derive(Clone, Copy)]
pub struct RowId {
    /// The relfilenode. A table that is truncated or rewritten gets another, in which the ctid means nothing.
    file: Oid,
    ctid: pg_sys::ItemPointerData,
}

impl PartialEq for RowId {
    fn eq(&self, other: &Self) -> bool {
        let parts = |row: &Self| (row.file, pgrx::itemptr::item_pointer_get_both(row.ctid));
        parts(self) == parts(other)
    }
}

impl RowId {
    /// Returns the ctid, or `None` if the row was not read from this table's current relfilenode.
    pub(super) fn ctid_in(self, table: &OpenRelation) -> Option<pg_sys::ItemPointerData> {
        (self.file == table.class().relfilenode).then_some(self.ctid)
    }
}

/// The current row of an index scan.
pub struct Row<'a> {
    pub(super) table: &'a OpenRelation,
    pub(super) slot: *mut pg_sys::TupleTableSlot,
    /// Columns are mostly read in the table's order.
    likely_next: Cell<usize>,
}

impl<'a> Row<'a> {
    /// Wraps the tuple in a scan's slot.
    ///
    /// # Safety
    /// For `'a`, the slot must hold a heap tuple of the table.
    pub(super) unsafe fn new(table: &'a OpenRelation, slot: *mut pg_sys::TupleTableSlot) -> Self {
        Self { table, slot, likely_next: Cell::new(0) }
    }

    /// Returns the location of this row version, for locking, updating or deleting it.
    pub fn id(&self) -> RowId {
        // SAFETY: the slot is filled.
        RowId { file: self.table.class().relfilenode, ctid: unsafe { (*self.slot).tts_tid } }
    }

    /// Reads a column by name. `T` must own its data, because reading may allocate in a short-lived memory context.
    pub fn get<T: for<'any> FromSql<'any>>(&self, name: &str) -> Result<T> {
        let position = self.table.column(name, T::OID, self.likely_next.get())?;
        self.likely_next.set(position + 1);
        // SAFETY: the slot has the table's columns, and this one has the type that `T` stands for.
        unsafe {
            deform(self.slot);
            T::from_nullable(
                (!*(*self.slot).tts_isnull.add(position)).then(|| *(*self.slot).tts_values.add(position)),
                name,
            )
        }
    }
}

/// Deforms a slot's tuple, which fills in `tts_values` and `tts_isnull` for every attribute.
///
/// # Safety
/// The slot must hold a tuple.
pub(super) unsafe fn deform(slot: *mut pg_sys::TupleTableSlot) {
    // SAFETY: the caller guarantees that the slot holds a tuple, and `count` comes from the slot's own descriptor.
    unsafe {
        let count = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < count {
            pg_sys::slot_getsomeattrs_int(slot, count);
        }
    }
}

impl OpenRelation {
    /// Returns a column's zero-based index, which is its attribute number minus one. Fails if the column is missing or
    /// has another type. The search starts at index `likely`.
    pub(super) fn column(&self, name: &str, sql_type: Oid, likely: usize) -> Result<usize> {
        let columns = self.relation.tuple_desc();
        let mut positions = (likely..columns.len()).chain(0..likely);
        let found = positions.find_map(|position| {
            let column = columns.get(position).filter(|column| is_named(&column.attname, name.as_bytes()))?;
            Some((position, column.atttypid))
        });
        match found {
            Some((position, actual)) if actual == sql_type || holds_a_role(actual, sql_type) => Ok(position),
            Some(_) => Err(self.damaged(&format!("has the wrong type in column \"{name}\""))),
            None => Err(self.damaged(&format!("has no column \"{name}\""))),
        }
    }
}

/// A role is stored in a type of the extension's own, which has no fixed OID.
fn holds_a_role(actual: Oid, wanted: Oid) -> bool {
    wanted == pg_sys::REGROLEOID && safe::IsBinaryCoercible(actual, pg_sys::OIDOID)
}

//! A look at an index alone, with no visit to the table.

use pgrx::pg_sys::{self, Datum, ScanKeyData};
use uuid::Uuid;

use super::{Condition, Index};
use crate::pg::datum::FromSql;
use crate::pg::error::Result;

impl Index {
    /// In an index of `(bigint, uuid, timestamptz)`, the least UUID from `from` on among the entries of `group`.
    ///
    /// Entries of dead and uncommitted rows count too. So the answer takes one descent however many of them there
    /// are, and no row lies between `from` and it, in any snapshot that can be taken before the next commit.
    pub fn next_entry(&self, group: i64, from: &Uuid) -> Result<Option<Uuid>> {
        let mut keys = [ScanKeyData::default(); 2];
        self.fill(&mut keys, &[Condition::Int(group), Condition::UuidFrom(from)])?;
        // An index scan names columns by their place in the index.
        (keys[0].sk_attno, keys[1].sk_attno) = (1, 2);
        let (mut values, mut nulls) = ([Datum::null(); 3], [true; 3]);
        let table = self.table.open(pg_sys::AccessShareLock)?;
        // SAFETY: the index has three columns, none null, and its tuple is read before the scan ends.
        unsafe {
            let index = pg_sys::index_open(self.relation.oid()?, pg_sys::AccessShareLock as i32);
            let any = &raw mut pg_sys::SnapshotAnyData;
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table, index, any, 2, 0);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan(table, index, any, std::ptr::null_mut(), 2, 0);
            ((*scan).xs_want_itup, (*scan).ignore_killed_tuples) = (true, false);
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), 2, std::ptr::null_mut(), 0);
            let found =
                pg_sys::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref().map(|_| {
                    assert_eq!((*(*scan).xs_itupdesc).natts, 3);
                    pg_sys::index_deform_tuple(
                        (*scan).xs_itup,
                        (*scan).xs_itupdesc,
                        values.as_mut_ptr(),
                        nulls.as_mut_ptr(),
                    );
                    Uuid::from_datum(values[1])
                });
            pg_sys::index_endscan(scan);
            pg_sys::index_close(index, pg_sys::AccessShareLock as i32);
            pg_sys::table_close(table, pg_sys::AccessShareLock as i32);
            found.transpose()
        }
    }
}

//! The extension's tables, read and written the way PostgreSQL treats its catalogs: directly, with no query.
//!
//! Every read sees the newest committed rows, whatever the isolation level. No search path, trigger, plan or
//! statement log is involved, so none can run a user's code or show a key. SQL privileges and constraints are not
//! checked either: callers do that.

mod scan;
mod write;

use std::ffi::CStr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use pgrx::pg_sys::{self, Oid};

pub use self::scan::{Condition, Row, RowId};
use crate::pg::error::{Error, Result};
use crate::store::epoch::Signal;

/// A relation in schema `jwt`, whose OID is looked up once.
pub struct Named {
    name: &'static CStr,
    oid: AtomicU32,
}

impl Named {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, oid: AtomicU32::new(0) }
    }

    pub fn oid(&self) -> Result<Oid> {
        if self.oid.load(Relaxed) == 0 {
            // SAFETY: catalog look-ups with terminated names.
            let oid = unsafe {
                pg_sys::get_relname_relid(self.name.as_ptr(), pg_sys::get_namespace_oid(c"jwt".as_ptr(), true))
            };
            self.oid.store(oid.into(), Relaxed);
        }
        Some(self.oid.load(Relaxed).into()).filter(|&oid| oid != Oid::INVALID).ok_or_else(|| self.damaged("is missing"))
    }

    /// Whether this is known to be that relation. Looks nothing up.
    pub fn is(&self, oid: Oid) -> bool {
        self.oid.load(Relaxed) == u32::from(oid)
    }

    pub fn forget(&self) {
        self.oid.store(0, Relaxed);
    }

    fn damaged(&self, how: &str) -> Error {
        Error::wrong_state(format!("relation jwt.{} of extension pg_jwt_keys {how}", self.name.to_string_lossy()))
    }
}

pub struct Table {
    pub relation: Named,
    pub columns: usize,
    /// What a change to this table makes stale.
    pub signal: Option<Signal>,
}

pub struct Index {
    pub table: &'static Table,
    pub relation: Named,
    /// The positions in the table of the index's columns, from 1.
    pub columns: &'static [i16],
}

impl Table {
    fn open(&self, lock: u32) -> Result<pg_sys::Relation> {
        // SAFETY: a relation that was opened is valid until it is closed or the transaction ends.
        unsafe {
            let relation = pg_sys::try_table_open(self.relation.oid()?, lock as i32);
            match relation.as_ref() {
                None => Err(self.relation.damaged("was dropped")),
                Some(open) if (*open.rd_att).natts as usize != self.columns => {
                    Err(self.relation.damaged("was altered"))
                }
                Some(_) => Ok(relation),
            }
        }
    }

    pub fn owner(&self) -> Result<Oid> {
        let relation = self.open(pg_sys::AccessShareLock)?;
        // SAFETY: the relation is open.
        unsafe {
            let owner = (*(*relation).rd_rel).relowner;
            pg_sys::table_close(relation, pg_sys::AccessShareLock as i32);
            Ok(owner)
        }
    }
}

//! Finding and opening a table.

use std::ffi::CStr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};

use crate::pg::epoch::Epoch;
use crate::pg::error::{Error, Result};
use crate::pg::{invalidation, safe, unguarded};

/// A table in schema `jwt`.
pub struct Table {
    pub name: RelationName,
    /// For a table whose rows are cached, the epoch that advances in every backend when the table changes.
    pub epoch: Option<&'static Epoch>,
}

/// The name of a table or index in schema `jwt`.
pub struct RelationName {
    pub text: &'static CStr,
    /// The OIDs under which it was last found. They only spare a look-up: each opening checks that the relation still
    /// has this name and is in that schema, whatever the schema is called by then.
    last_relation: AtomicU32,
    last_schema: AtomicU32,
}

impl RelationName {
    pub const fn new(text: &'static CStr) -> Self {
        Self { text, last_relation: AtomicU32::new(0), last_schema: AtomicU32::new(0) }
    }

    /// Looks up the OID of the relation that has this name now.
    pub fn find(&self) -> Option<Oid> {
        let schema = safe::get_namespace_oid(c"jwt", true);
        let relation = safe::get_relname_relid(self.text, schema);
        self.last_schema.store(schema.into(), Relaxed);
        self.last_relation.store(relation.into(), Relaxed);
        self.last_found()
    }

    fn last_found(&self) -> Option<Oid> {
        Some(self.last_relation.load(Relaxed).into()).filter(|&oid| oid != Oid::INVALID)
    }

    fn is_name_of(&self, class: &pg_sys::FormData_pg_class) -> bool {
        class.relnamespace == self.last_schema.load(Relaxed).into() && is_named(&class.relname, self.text.to_bytes())
    }
}

/// An open table or index.
pub(super) struct OpenRelation {
    pub name: &'static CStr,
    /// The relation, which pgrx must not close: it would even while an error unwinds, when the resource owner may be
    /// another.
    pub relation: PgRelation,
    /// The lock mode to release on closing.
    release: u32,
}

impl OpenRelation {
    /// Opens a relation by name, in this lock mode. `AccessShareLock` is released on drop, and any stronger lock is
    /// held until the transaction ends.
    pub fn new(name: &RelationName, lock: u32) -> Result<Self> {
        let mut candidate = name.last_found();
        loop {
            let oid = candidate.take().or_else(|| name.find()).ok_or_else(|| damaged(name.text, "is missing"))?;
            // SAFETY: gives null or an open relation, which stays valid until `drop` closes it.
            let relation = unsafe { PgRelation::from_pg(pg_sys::try_relation_open(oid, lock as i32)) };
            // Until this had the lock, the relation may have been dropped or have passed its name on.
            if !relation.is_null() {
                let mut open = Self { name: name.text, relation, release: lock };
                if name.is_name_of(open.class()) {
                    open.release = if lock == pg_sys::AccessShareLock { lock } else { pg_sys::NoLock };
                    return Ok(open);
                }
            }
        }
    }

    pub fn as_ptr(&self) -> pg_sys::Relation {
        self.relation.as_ptr()
    }

    /// Returns the relation's `pg_class` row.
    pub fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: every open relation has one.
        unsafe { &*self.relation.rd_rel }
    }

    /// Makes the error for a relation that is not as the extension expects. `how` ends the message, as in "was
    /// altered".
    pub fn damaged(&self, how: &str) -> Error {
        damaged(self.name, how)
    }
}

impl Drop for OpenRelation {
    fn drop(&mut self) {
        // After an error, the abort closes what is open.
        if !std::thread::panicking() {
            // SAFETY: the relation is open, under that lock.
            unsafe { pg_sys::relation_close(self.as_ptr(), self.release as i32) };
        }
    }
}

impl Table {
    /// Opens the table in this lock mode, and watches it for invalidations if it is cached. All access goes through
    /// here, so that no row of a cached table is ever read unwatched.
    pub(super) fn open(&self, lock: u32) -> Result<OpenRelation> {
        let table = OpenRelation::new(&self.name, lock)?;
        if table.relation.rd_tableam != unguarded::GetHeapamTableAmRoutine() {
            return Err(table.damaged("is not a heap table"));
        }
        if let Some(epoch) = self.epoch {
            invalidation::watch(table.relation.oid(), epoch);
        }
        Ok(table)
    }

    /// Makes every later invalidation of a cached table advance its epoch, without opening or locking the table.
    pub fn watch(&self) {
        if let (Some(oid), Some(epoch)) = (self.name.find(), self.epoch) {
            invalidation::watch(oid, epoch);
        }
    }

    pub fn owner(&self) -> Result<Oid> {
        Ok(self.open(pg_sys::AccessShareLock)?.class().relowner)
    }
}

/// Whether a catalog's `name` value equals these bytes.
pub(super) fn is_named(stored: &pg_sys::NameData, name: &[u8]) -> bool {
    let stored = stored.data.map(|byte| byte as u8);
    stored.get(name.len()) == Some(&0) && stored.starts_with(name)
}

fn damaged(name: &CStr, how: &str) -> Error {
    Error::wrong_state(format!("relation jwt.{} of extension pg_jwt_keys {how}", name.to_string_lossy()))
}

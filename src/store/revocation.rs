//! The two lists of revocations. An entry is an id and a time.
//!
//! They are not cached, and a write sends no invalidation: to logical decoding and to other connections' plans, a
//! commit that carries one looks like DDL.

use uuid::Uuid;

use super::epoch::Signal;
use super::schema::{REVOKED_SUBJECT_BY_ID, REVOKED_TOKEN_BY_ID};
use crate::jose::Timestamp;
use crate::pg::error::Result;
use crate::pg::table::Condition::{self, Any, Before, Int, NotBefore};
use crate::pg::table::Index;

pub struct List(&'static Index);

/// Each with the time at which the token expires.
pub static TOKENS: List = List(&REVOKED_TOKEN_BY_ID);
/// Each with the time of the revocation.
pub static SUBJECTS: List = List(&REVOKED_SUBJECT_BY_ID);

impl List {
    /// Whether the id has an entry with this time or a later one.
    pub fn reaches(&self, app_id: i64, id: &Uuid, time: Timestamp) -> Result<bool> {
        self.0.has(&[Int(app_id), Condition::Uuid(id), NotBefore(time)])
    }

    /// Does nothing if an entry already reaches as far.
    pub fn extend(&self, app_id: i64, id: &Uuid, time: Timestamp) -> Result<()> {
        self.add_unless(app_id, id, time, NotBefore(time)).map(drop)
    }

    /// False if the id has any entry. Of concurrent callers one wins, and the others wait to see whether it commits.
    pub fn add_first(&self, app_id: i64, id: &Uuid, time: Timestamp) -> Result<bool> {
        self.add_unless(app_id, id, time, Any)
    }

    fn add_unless(&self, app_id: i64, id: &Uuid, time: Timestamp, rival: Condition) -> Result<bool> {
        let conditions = [Int(app_id), Condition::Uuid(id), rival];
        let added = self.0.insert_unless(&conditions, id, &[&app_id, id, &time])?;
        if added {
            Signal::Revocations.send()?;
        }
        Ok(added)
    }

    /// Removes the entries from before the horizon.
    pub fn prune(&self, app_id: i64, horizon: Timestamp) -> Result<()> {
        self.0.delete_all(&[Int(app_id), Any, Before(horizon)])
    }

    /// Leaves each id its latest entry.
    pub fn drop_overtaken(&self, app_id: i64) -> Result<()> {
        let mut previous = None;
        self.0.each(&[Int(app_id)], |row| {
            let id: Uuid = row.columns.take::<i64>("app_id").and(row.columns.take("id"))?;
            match previous.replace((id, row.id)) {
                Some((same, earlier)) if same == id => self.0.table.delete(earlier),
                _ => Ok(()),
            }
        })
    }
}

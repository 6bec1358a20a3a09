//! Cache invalidation across backends.
//!
//! A writer invalidates the relation in PostgreSQL's relation cache. The message goes out with the commit, reaches
//! standbys through the WAL, and comes back to the writer on a rollback. A reader starts to watch a relation before it
//! reads from it, and never stops. So whenever a message arrives, nothing that was read can be left unwatched.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum, Oid};

use super::epoch::Epoch;
use super::safe;

thread_local! {
    /// Grows only when a table is dropped and made again.
    static WATCHED: RefCell<Vec<(Oid, &'static Epoch)>> = const { RefCell::new(vec![]) };
    /// A subtransaction, and the relations that it has invalidated.
    static SENT: RefCell<(u64, Vec<Oid>)> = const { RefCell::new((0, vec![])) };
}

/// Registers the relcache callback that advances the epochs of watched relations. Call it once per process.
pub fn listen() {
    // SAFETY: the library is never unloaded.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(invalidated), Datum::null()) };
}

/// Makes every later relcache invalidation of the relation advance the epoch.
pub(super) fn watch(relation: Oid, epoch: &'static Epoch) {
    WATCHED.with_borrow_mut(|watched| {
        if !watched.iter().any(|&(other, its_epoch)| other == relation && std::ptr::eq(its_epoch, epoch)) {
            watched.push((relation, epoch));
        }
    });
}

/// Runs in the middle of anything, so it only touches counters. An invalid OID stands for every relation.
extern "C-unwind" fn invalidated(_: Datum, relation: Oid) {
    // The list is gone once the process has begun to exit.
    _ = WATCHED.try_with(|watched| {
        for &(other, epoch) in watched.borrow().iter() {
            if relation == other || relation == Oid::INVALID {
                epoch.advance();
            }
        }
    });
}

/// Sends a relcache invalidation for a relation that was written. It takes effect in this backend at once, and in the
/// others at commit.
pub fn send(relation: Oid) {
    let subtransaction = safe::GetCurrentFullTransactionId().value;
    let (sender, mut sent) = SENT.take();
    sent.retain(|_| sender == subtransaction);
    // Once is enough, and a flood of messages would reset every cache in the cluster.
    if !sent.contains(&relation) {
        safe::CacheInvalidateRelcacheByRelid(relation);
        sent.push(relation);
    }
    SENT.set((subtransaction, sent));
    invalidated(Datum::null(), relation);
}

/// Processes pending invalidation messages from other backends. PostgreSQL does not do so for every statement.
pub fn accept_messages() {
    safe::AcceptInvalidationMessages();
}

//! The few bytes of the server's main shared memory in which processes find the block's handle.

use std::ffi::CStr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU32};

use pgrx::pg_sys::{self, dsm_handle};

use super::segment::attempt;
use crate::jose::SECOND;
use crate::pg::backend;
use crate::pg::unguarded::ShmemInitStruct;

/// Two versions of the library can run side by side. Raise the number if the layout of the anchor or the block changes.
const NAME: &CStr = c"pg_jwt_keys anchor 1";
/// The index of `AddinShmemInitLock` in `MainLWLockArray`. The name is a macro, and so has no binding.
const INITIALISATION_LOCK: usize = 21;
const NO_HANDLE: dsm_handle = 0;
const BETWEEN_ATTEMPTS: i64 = 10 * SECOND;

/// The struct in the server's main shared memory through which processes find the block's DSM handle.
#[derive(Default)]
#[repr(C)]
pub(super) struct Anchor {
    handle: AtomicU32,
    /// When a process last began to make the block.
    last_attempt: AtomicI64,
}

impl Anchor {
    /// Finds the anchor in main shared memory. The first process to ask allocates it, from the server's spare space.
    pub fn find() -> Result<&'static Self, String> {
        let mut was_there = false;
        let found = &raw mut was_there;
        // SAFETY: the lock keeps others from the anchor until it is written. Its memory outlives the process.
        unsafe {
            let lock = &raw mut (*pg_sys::MainLWLockArray.add(INITIALISATION_LOCK)).lock;
            pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
            let anchor = attempt(|| ShmemInitStruct(NAME.as_ptr(), size_of::<Self>(), found).cast::<Self>());
            if let (Ok(anchor), false) = (&anchor, *found) {
                anchor.write(Self::default());
            }
            pg_sys::LWLockRelease(lock);
            anchor.map(|anchor| &*anchor)
        }
    }

    /// Returns the block's DSM handle, once it is published. The caller then also sees all that was written before
    /// [`Self::publish`].
    pub fn handle(&self) -> Option<dsm_handle> {
        Some(self.handle.load(Acquire)).filter(|&handle| handle != NO_HANDLE)
    }

    /// Publishes the block's DSM handle to all processes. Returns false if another process has published one first.
    pub fn publish(&self, handle: dsm_handle) -> bool {
        self.handle.compare_exchange(NO_HANDLE, handle, Release, Relaxed).is_ok()
    }

    /// Claims the right to create the block, and returns whether this process got it. One claim succeeds every ten
    /// seconds at most, so that many connections do not each create a block at once, and a server that is short of
    /// memory is not asked on every call.
    pub fn claim_attempt(&self) -> bool {
        let (last, now) = (self.last_attempt.load(Relaxed), backend::now().0);
        // The clock may have been put back.
        (now - last).abs() >= BETWEEN_ATTEMPTS
            && self.last_attempt.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
    }
}

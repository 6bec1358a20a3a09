//! Segments of dynamic shared memory, whose failures do not fail the query.

use pgrx::pg_sys::{self, ResourceReleasePhase, dsm_handle, dsm_segment};

use crate::pg::raised::{self, Abort};
use crate::pg::unguarded::{dsm_attach, dsm_create};

/// A DSM segment that stays mapped until this process ends, unless it is discarded.
pub(super) struct Segment {
    descriptor: *mut dsm_segment,
    pub handle: dsm_handle,
    pub start: *mut u8,
    pub length: usize,
}

impl Segment {
    /// Creates and maps a segment of `length` bytes. A failure is returned as its message.
    pub fn create(length: usize) -> Result<Self, String> {
        map(Source::New { length })
    }

    /// Maps a segment that another process created. A failure is returned as its message.
    pub fn attach(handle: dsm_handle) -> Result<Self, String> {
        map(Source::Existing(handle))
    }

    /// Pins a new segment, so that it lasts until the server stops, even while no process has it mapped.
    pub fn pin(&self) {
        // SAFETY: the segment is mapped.
        unsafe { pg_sys::dsm_pin_segment(self.descriptor) };
    }

    /// Detaches the segment, which destroys it if it is not pinned and no other process has it mapped.
    pub fn discard(self) {
        // SAFETY: the segment is mapped, and this was the only way to it.
        unsafe { pg_sys::dsm_detach(self.descriptor) };
    }
}

#[derive(Clone, Copy)]
enum Source {
    New { length: usize },
    Existing(dsm_handle),
}

/// A parallel query can have no subtransaction. So a resource owner of its own frees what a failed call leaves behind.
fn map(source: Source) -> Result<Segment, String> {
    // SAFETY: the steps with which PostgreSQL runs work under a passing owner. A pinned mapping has left its owner.
    unsafe {
        if !pg_sys::IsUnderPostmaster {
            return Err("the server is in single-user mode".into());
        }
        let outer = pg_sys::CurrentResourceOwner;
        let owner = pg_sys::ResourceOwnerCreate(outer, c"pg_jwt_keys segment".as_ptr());
        pg_sys::CurrentResourceOwner = owner;
        let outcome = attempt(|| match source {
            Source::New { length } => dsm_create(length, 0),
            Source::Existing(handle) => dsm_attach(handle),
        });
        pg_sys::CurrentResourceOwner = outer;
        let outcome = outcome.and_then(|segment| {
            if segment.is_null() {
                return Err("the segment is gone".into());
            }
            pg_sys::dsm_pin_mapping(segment);
            let (handle, length) = (pg_sys::dsm_segment_handle(segment), pg_sys::dsm_segment_map_length(segment));
            Ok(Segment { descriptor: segment, handle, start: pg_sys::dsm_segment_address(segment).cast(), length })
        });
        pg_sys::ResourceOwnerRelease(owner, ResourceReleasePhase::RESOURCE_RELEASE_BEFORE_LOCKS, false, false);
        pg_sys::ResourceOwnerDelete(owner);
        outcome
    }
}

/// Runs `call`, and returns the message of any PostgreSQL error instead of raising it. Only SQLSTATE class 57, such as
/// a query cancellation, propagates.
///
/// # Safety
/// `call` must only call a function of PostgreSQL that is declared without pgrx's guard. The caller must free whatever
/// `call` holds when it fails.
pub(super) unsafe fn attempt<T: Copy>(call: impl FnOnce() -> T + Copy) -> Result<T, String> {
    // SAFETY: the caller guarantees that `call` is unguarded, and frees what it leaves behind. The error is read while
    // its memory context is still current.
    unsafe {
        // An error resets this count, which includes each lightweight lock that the caller holds.
        let held_off = pg_sys::InterruptHoldoffCount;
        raised::catch(call).map_err(|error| {
            if error.is_any_of(&["57"]) {
                Abort::Raised(error).unwind();
            }
            pg_sys::InterruptHoldoffCount = held_off;
            error.message()
        })
    }
}

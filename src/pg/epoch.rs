//! Invalidation counters for this backend's caches.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A counter that advances when something that is cached has changed.
pub struct Epoch(AtomicU64);

/// The epoch that advances whenever any other epoch does.
pub static ANYTHING: Epoch = Epoch::new();

impl Epoch {
    pub const fn new() -> Self {
        Self(AtomicU64::new(1))
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Advances this epoch and [`ANYTHING`], which invalidates whatever was cached under their earlier values.
    pub fn advance(&self) {
        self.0.fetch_add(1, Relaxed);
        ANYTHING.0.fetch_add(1, Relaxed);
    }
}

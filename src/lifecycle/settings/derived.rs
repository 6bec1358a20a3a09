//! What follows from several settings: the grace period, and when rotation is due.

use super::declared::Settings;
use crate::jose::{SECOND, Timestamp};

impl Settings {
    /// For how many microseconds a verifier may use a key set that it fetches now.
    pub fn grace(&self) -> i64 {
        self.jwks_max_age.at_most() + self.jwks_stale_if_error.at_most()
    }

    /// Notes that key sets were served with the `earlier` grace period until `now`.
    pub(super) fn remember_grace(&mut self, earlier: i64, now: Timestamp) {
        if earlier > self.grace() {
            self.history.caches_until = self.history.caches_until.max(now.plus(earlier));
        }
    }

    /// Key sets were served under an earlier grace period until a change `committed`, and not only until it was `made`.
    /// Says whether that matters.
    pub fn delay_lowered_grace(&mut self, made: Timestamp, committed: Timestamp) -> bool {
        let matters = self.history.caches_until > made && committed > made;
        if matters {
            self.history.caches_until = self.history.caches_until.plus(committed.0 - made.0);
        }
        matters
    }

    /// The most microseconds for which a session's access token has ever been given.
    pub fn longest_token_lifetime(&self) -> i64 {
        self.token_lifetime.at_most().max(self.history.earlier_token_lifetime)
    }

    /// The first `rotation_anchor + n * rotation_interval` after `time`, for any whole `n`.
    ///
    /// Each one is counted from the anchor, not from the one before, so the 31st comes back after February.
    pub fn due_after(&self, time: Timestamp) -> Timestamp {
        const MEAN_MONTH: i64 = 2_629_746 * SECOND;
        let (anchor, interval) = (self.rotation_anchor, self.rotation_interval);
        let due = |n| anchor.after(interval.times(n));
        let mut n = (time.0 - anchor.0) / (i64::from(interval.months) * MEAN_MONTH + interval.micros);
        while due(n) > time {
            n -= 1;
        }
        while due(n) <= time {
            n += 1;
        }
        due(n)
    }
}

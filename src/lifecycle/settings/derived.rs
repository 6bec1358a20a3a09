//! What follows from several settings: the grace period, and when rotation is due.

use super::declared::Settings;
use crate::jose::{SECOND, Timestamp};

impl Settings {
    /// Returns the grace period in microseconds: how long a verifier may cache a key set that it fetches now. It is
    /// `jwks_max_age` plus `jwks_stale_if_error`.
    pub fn grace(&self) -> i64 {
        self.jwks_max_age.at_most() + self.jwks_stale_if_error.at_most()
    }

    /// Records that key sets were served with the `earlier` grace period until `now`. If that period was longer than
    /// the present one, `history.caches_until` is extended to cover them.
    pub(super) fn remember_grace(&mut self, earlier: i64, now: Timestamp) {
        if earlier > self.grace() && now.plus(earlier) > self.history.caches_until {
            (self.history.caches_until, self.history.caches_dated_at) = (now.plus(earlier), now);
        }
    }

    /// Counts `history.caches_until` from `now`, in place of the later time at which it was worked out.
    pub fn redate_caches(&mut self, now: Timestamp) {
        let history = &mut self.history;
        history.caches_until = history.caches_until.plus(now.0.saturating_sub(history.caches_dated_at.0));
        history.caches_dated_at = now;
    }

    /// Postpones `history.caches_until` by the time between when a change was `made` and when it `committed`, because
    /// key sets were served under the earlier grace period until the commit. Does nothing if `caches_until` had passed
    /// when the change was made. Returns whether it changed.
    pub fn delay_lowered_grace(&mut self, made: Timestamp, committed: Timestamp) -> bool {
        let matters = self.history.caches_until > made && committed > made;
        if matters {
            self.history.caches_until = self.history.caches_until.plus(committed.0 - made.0);
        }
        matters
    }

    /// Returns the longest `token_lifetime` that the app or any of its clients has ever had, in microseconds. No
    /// session's access token was given a longer one.
    pub fn longest_token_lifetime(&self) -> i64 {
        self.token_lifetime.at_most().max(self.history.earlier_token_lifetime)
    }

    /// Returns the first scheduled rotation after `time`: `rotation_anchor + n * rotation_interval`, for an integer
    /// `n`.
    ///
    /// Each rotation is counted from the anchor, not from the one before, so a monthly schedule returns to the 31st
    /// after February.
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

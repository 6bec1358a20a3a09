//! How far a run of `rotate` may trust the clock.
//!
//! One run cannot tell a wrong clock from a long pause, or a clock that is behind from one that was ahead. So it does
//! nothing for good that the runs before it do not bear out.

use super::MAX_LEEWAY;
use crate::jose::{DAY, Timestamp};

/// The clock's readings at the last two runs of `rotate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Runs {
    pub last: Timestamp,
    /// The earlier of the two readings. If the clock was ahead at one of the runs, this is the other.
    pub earlier: Timestamp,
}

impl Runs {
    /// Returns the time as of which a run at `now` deletes what has run out. After a gap of more than a day, that is
    /// the time of the last run, and the next run deletes the rest.
    pub fn cutoff(self, now: Timestamp) -> Timestamp {
        if is_far_ahead(now, self.last) { self.last } else { now }
    }

    /// Whether the clock is behind both runs. It may then be the clock that is wrong, and not the stored times.
    pub fn are_both_ahead_of(self, now: Timestamp) -> bool {
        is_ahead(self.earlier, now)
    }

    /// Returns the last two runs after one more at `now`.
    pub fn followed_by(self, now: Timestamp) -> Self {
        Self { last: now, earlier: self.last.min(now) }
    }
}

/// Returns the latest time that the skew between two servers' clocks can explain. A later one is postdated.
pub fn skew_limit(now: Timestamp) -> Timestamp {
    now.plus(MAX_LEEWAY.micros)
}

/// Whether `time` is later than `now` by more than clock skew.
pub fn is_ahead(time: Timestamp, now: Timestamp) -> bool {
    time > skew_limit(now)
}

/// Whether `time` is more than a day later than `now`. Where it would do harm to move a true time back, only such a
/// time is repaired: a clock that has stepped back by less than the gap between two runs goes unnoticed.
pub fn is_far_ahead(time: Timestamp, now: Timestamp) -> bool {
    time > now.plus(DAY)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(number: i64) -> Timestamp {
        Timestamp(number * DAY)
    }

    fn after(days: &[i64]) -> Runs {
        days.iter().fold(Runs { last: day(0), earlier: day(0) }, |runs, &number| runs.followed_by(day(number)))
    }

    #[test]
    fn a_run_after_a_long_gap_deletes_as_of_the_run_before() {
        assert_eq!(after(&[]).cutoff(day(1)), day(1));
        assert_eq!(after(&[]).cutoff(day(365)), day(0));
        assert_eq!(after(&[365]).cutoff(day(365)), day(365));
        assert_eq!(after(&[365]).cutoff(day(1)), day(1));
    }

    #[test]
    fn the_clock_is_doubted_only_while_it_is_behind_two_runs() {
        assert!(!after(&[365]).are_both_ahead_of(day(1)));
        assert!(after(&[]).are_both_ahead_of(day(-365)));
        assert!(after(&[365, 365]).are_both_ahead_of(day(1)));
        assert!(!after(&[365, 365, 1]).are_both_ahead_of(day(1)));
    }
}

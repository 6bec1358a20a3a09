//! How far a run of `rotate` may trust the clock.
//!
//! One run cannot tell a wrong clock from a long pause, or a clock that is behind from one that was ahead. So it does
//! nothing for good that the runs before it do not bear out.

use super::MAX_LEEWAY;
use crate::jose::{DAY, Timestamp};

/// A clock that is behind by more than this is also behind the run before last, even of a monthly job.
const LONGEST_UNSEEN_STEP: i64 = 62 * DAY;

/// What the last two runs of `rotate` saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Runs {
    /// The clock's reading at the last run.
    pub last: Timestamp,
    /// The earlier of the two readings. If the clock was ahead at one of the runs, this is the other.
    pub earlier: Timestamp,
    /// Whether the last run left postdated times for this one to repair.
    pub left_postdated: bool,
}

impl Runs {
    /// Returns the time as of which a run at `now` deletes what has run out. After a gap of more than a day, that is
    /// the time of the last run, and the next run deletes the rest.
    pub fn cutoff(self, now: Timestamp) -> Timestamp {
        if now > self.last.plus(DAY) { self.last } else { now }
    }

    /// Whether the clock is behind both runs. It is then likely the clock that is wrong, and not the stored times.
    pub fn are_both_ahead_of(self, now: Timestamp) -> bool {
        self.earlier > skew_limit(now)
    }

    /// Returns the time after which a stored time is wrong even if this one run's clock is. To move a true time back
    /// could revive a token, or lose a key or a session. So a nearer time is repaired only by the second run to see it.
    pub fn surely_wrong_after(self, now: Timestamp) -> Timestamp {
        if self.are_both_ahead_of(now) {
            Timestamp::MAX
        } else if self.left_postdated {
            skew_limit(now)
        } else {
            now.plus(LONGEST_UNSEEN_STEP)
        }
    }

    /// Returns the last two runs after one more at `now`.
    pub fn followed_by(self, now: Timestamp, left_postdated: bool) -> Self {
        Self { last: now, earlier: self.last.min(now), left_postdated }
    }
}

/// Returns the latest time that the skew between two servers' clocks can explain. A later one is postdated.
pub fn skew_limit(now: Timestamp) -> Timestamp {
    now.plus(MAX_LEEWAY.micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn day(number: i64) -> Timestamp {
        Timestamp(number * DAY)
    }

    fn after(days: &[i64]) -> Runs {
        let first = Runs { last: day(0), earlier: day(0), left_postdated: false };
        days.iter().fold(first, |runs, &number| runs.followed_by(day(number), false))
    }

    #[test]
    fn a_run_after_a_long_gap_deletes_as_of_the_run_before() {
        assert_eq!(after(&[]).cutoff(day(1)), day(1));
        assert_eq!(after(&[]).cutoff(day(365)), day(0));
        assert_eq!(after(&[365]).cutoff(day(365)), day(365));
        assert_eq!(after(&[365]).cutoff(day(1)), day(1));
    }

    #[test]
    fn a_time_that_a_step_back_could_explain_is_sure_to_be_wrong_only_at_the_second_sight() {
        assert_eq!(after(&[7]).surely_wrong_after(day(1)), day(63));
        assert_eq!(after(&[7]).followed_by(day(1), true).surely_wrong_after(day(2)), skew_limit(day(2)));
        assert_eq!(after(&[7]).surely_wrong_after(day(-1)), Timestamp::MAX);
    }

    #[test]
    fn the_clock_is_doubted_only_while_it_is_behind_two_runs() {
        assert!(!after(&[365]).are_both_ahead_of(day(1)));
        assert!(after(&[]).are_both_ahead_of(day(-365)));
        assert!(after(&[365, 365]).are_both_ahead_of(day(1)));
        assert!(!after(&[365, 365, 1]).are_both_ahead_of(day(1)));
    }
}

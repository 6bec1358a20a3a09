//! What the settings and keys alone say about an app's health.

use super::plan::rotates_at;
use super::{Life, Settings, State};
use crate::jose::{Interval, Timestamp};

/// Returns how late a rotation may be before it counts as overdue: two hours, so that an hourly job may miss one run,
/// or the rotation interval if that is shorter.
pub fn overdue_after(rotation_interval: Interval) -> Interval {
    const TWO_HOURS: Interval = Interval::seconds(2 * 3600);
    if rotation_interval.at_most() < TWO_HOURS.micros { rotation_interval } else { TWO_HOURS }
}

/// What can be wrong with the keys of one algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Problem {
    /// The algorithm does not have exactly one current key and one next key.
    MissingKey,
    /// The rotation is later than [`overdue_after`] allows.
    Overdue,
    /// The grace period, for which verifiers may cache a key set, is at least as long as `rotation_interval`.
    GraceOutlastsInterval,
}

/// Lists the problems with the keys of one app or tenant, for each algorithm in the settings.
pub fn problems(settings: &Settings, keys: &[Life], now: Timestamp) -> Vec<Problem> {
    let interval = settings.rotation_interval.at_most();
    let overdue_after = overdue_after(settings.rotation_interval);
    let mut problems = vec![];
    for &algorithm in &settings.algorithms {
        let all = |state| keys.iter().filter(|key| key.is(state, algorithm)).collect::<Vec<_>>();
        match (all(State::Current).as_slice(), all(State::Next).as_slice()) {
            ([current], [next]) if rotates_at(current, next, settings).after(overdue_after) < now => {
                problems.push(Problem::Overdue);
            }
            ([_], [_]) => {}
            _ => problems.push(Problem::MissingKey),
        }
        if settings.grace() >= interval {
            problems.push(Problem::GraceOutlastsInterval);
        }
    }
    problems
}

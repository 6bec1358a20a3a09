//! What the settings and keys alone say about an app's health.

use super::plan::rotates_at;
use super::{Life, Settings, State};
use crate::jose::{Interval, Timestamp};

/// How late a rotation may be before it counts as overdue. An hourly job may miss one run.
pub fn overdue_after(rotation_interval: Interval) -> Interval {
    const TWO_HOURS: Interval = Interval::seconds(2 * 3600);
    if rotation_interval.at_most() < TWO_HOURS.micros { rotation_interval } else { TWO_HOURS }
}

/// What can be wrong with the keys of one algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Problem {
    MissingKey,
    Overdue,
    GraceOutlastsInterval,
}

/// The problems among the keys of one app or tenant.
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

//! What the settings and keys alone say about an app's health.

use super::plan::rotates_at;
use super::{Life, Settings, State};
use crate::jose::{Span, Timestamp};

/// An hourly job may miss one run before a due rotation counts as overdue.
const PATIENCE: Span = Span::seconds(2 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Problem {
    BrokenLine,
    Overdue,
    GraceOutlastsInterval,
}

/// The problems among the keys of one app or tenant.
pub fn problems(settings: &Settings, keys: &[Life], now: Timestamp) -> Vec<Problem> {
    let interval = settings.rotation_interval.at_most();
    let mut problems = vec![];
    for &algorithm in &settings.algorithms {
        let all = |state| keys.iter().filter(|key| key.is(state, algorithm)).collect::<Vec<_>>();
        match (all(State::Current).as_slice(), all(State::Next).as_slice()) {
            ([current], [next]) if rotates_at(current, next, settings).plus(interval.min(PATIENCE.micros)) < now => {
                problems.push(Problem::Overdue);
            }
            ([_], [_]) => {}
            _ => problems.push(Problem::BrokenLine),
        }
        if settings.grace() >= interval {
            problems.push(Problem::GraceOutlastsInterval);
        }
    }
    problems
}

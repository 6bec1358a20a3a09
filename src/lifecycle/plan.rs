//! Plans key rotation: which keys of one app or tenant to create, change or remove, given the settings and the time.

use super::{Life, Origin, Settings, State};
use crate::jose::{Algorithm, Timestamp};

/// What a plan should achieve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal<'a> {
    /// Make the keys conform to the settings: one current and one next key for each listed algorithm, and none for any
    /// other.
    Conform,
    /// Conform to the settings, rotate each algorithm that is due, and remove the retired keys whose `keep_until` is
    /// before the cutoff.
    RotateDue { cutoff: Timestamp },
    /// Conform to the settings, rotate every algorithm whether or not it is due, and remove the retired keys whose
    /// `keep_until` is before the cutoff.
    RotateNow { cutoff: Timestamp },
    /// Revoke the keys at these indexes, and conform to the settings.
    Revoke(&'a [usize]),
}

/// One step of a plan. An index refers to the slice of keys that was passed to [`plan()`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Create(Life),
    Change(usize, Life),
    Remove(usize),
}

/// The error for a forced rotation that comes too early. Until this time, verifiers may have cached a key set without
/// the next key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NotBefore(pub Timestamp);

/// Computes the steps that bring the keys of one app or tenant to `goal`. Fails only for [`Goal::RotateNow`], if a next
/// key may not sign yet.
pub fn plan(settings: &Settings, keys: &[Life], now: Timestamp, goal: Goal) -> Result<Vec<Step>, NotBefore> {
    let mut after: Vec<Life> = keys.iter().map(|key| key.under(settings)).collect();
    for (i, key) in after.iter_mut().enumerate() {
        if matches!(goal, Goal::Revoke(positions) if positions.contains(&i)) {
            *key = key.entering(State::Revoked, settings, now);
        } else if matches!(key.state, State::Current | State::Next) && !settings.algorithms.contains(&key.algorithm) {
            *key = key.entering(State::Retired, settings, now);
        }
    }
    if matches!(goal, Goal::RotateNow { .. }) {
        let waiting = after.iter().filter(|key| key.state == State::Next).map(|key| key.may_sign_from(settings));
        if let Some(earliest) = waiting.max().filter(|&earliest| earliest > now) {
            return Err(NotBefore(earliest));
        }
    }
    for &algorithm in &settings.algorithms {
        advance_algorithm(&mut after, algorithm, settings, now, goal);
    }

    let cutoff = match goal {
        Goal::RotateDue { cutoff } | Goal::RotateNow { cutoff } => cutoff,
        Goal::Conform | Goal::Revoke(_) => Timestamp::MIN,
    };
    let step = |(i, key): (usize, Life)| match keys.get(i) {
        None => Some(Step::Create(key)),
        // A key is never removed by the call that retires it, because that call's transaction may stay open.
        Some(old) if old.state == State::Retired && key.keep_until.is_some_and(|until| until < cutoff) => {
            Some(Step::Remove(i))
        }
        Some(old) => (*old != key).then_some(Step::Change(i, key)),
    };
    Ok(after.into_iter().enumerate().filter_map(step).collect())
}

/// Returns when the current and next key of one algorithm should rotate: at the scheduled time, or when the next key
/// may sign if that is later.
pub fn rotates_at(current: &Life, next: &Life, settings: &Settings) -> Timestamp {
    settings.due_after(current.since).max(next.may_sign_from(settings))
}

fn advance_algorithm(keys: &mut Vec<Life>, algorithm: Algorithm, settings: &Settings, now: Timestamp, goal: Goal) {
    let find = |state| keys.iter().position(|key| key.is(state, algorithm));
    let new = |state| Life::new(algorithm, Origin::Generated, state, settings, now);
    let promoted = match (find(State::Current), find(State::Next)) {
        (None, None) => return keys.extend([new(State::Current), Life { ready_at: None, ..new(State::Next) }]),
        (Some(_), None) => return keys.push(new(State::Next)),
        // The current key was revoked: the next one signs at once, ready or not.
        (None, Some(next)) => next,
        (Some(current), Some(next)) => {
            let rotates = match goal {
                Goal::RotateDue { .. } => rotates_at(&keys[current], &keys[next], settings) <= now,
                Goal::RotateNow { .. } => true,
                Goal::Conform | Goal::Revoke(_) => false,
            };
            if !rotates {
                return;
            }
            keys[current] = keys[current].entering(State::Retired, settings, now);
            next
        }
    };
    keys[promoted] = keys[promoted].entering(State::Current, settings, now);
    keys.push(new(State::Next));
}

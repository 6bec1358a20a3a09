//! When rotation falls due, and when what it keeps may go.

use pg_jwt_keys::jose::{Algorithm, Interval, SECOND, Timestamp};
use pg_jwt_keys::lifecycle::plan::{Goal, Step, plan};
use pg_jwt_keys::lifecycle::retention::{key_horizon, settings_horizon};
use pg_jwt_keys::lifecycle::{Life, Origin, Settings, State};

/// 2026-01-31 01:00 UTC.
const ANCHOR: Timestamp = Timestamp(1_769_821_200 * SECOND);

fn every(interval: Interval) -> Settings {
    Settings { rotation_interval: interval, ..Settings::defaults(ANCHOR) }
}

fn pursue(settings: &Settings, keys: &mut Vec<Life>, now: Timestamp) -> usize {
    let steps = plan(settings, keys, now, Goal::RotateDue { cutoff: now }).unwrap();
    for step in steps.iter().rev() {
        match *step {
            Step::Create(life) => keys.push(life),
            Step::Change(i, life) => keys[i] = life,
            Step::Remove(i) => _ = keys.remove(i),
        }
    }
    steps.iter().filter(|step| matches!(step, Step::Create(_))).count()
}

#[test]
fn a_month_from_the_31st_is_each_last_day_before_and_after_the_anchor() {
    let settings = every(Interval { months: 1, micros: 0 });
    let from = |start| std::iter::successors(Some(settings.due_after(start)), |&due| Some(settings.due_after(due)));
    let days: Vec<_> = from(ANCHOR.after(Interval::days(-70))).take(6).map(|due| due.to_string()).collect();
    let expected = ["2025-11-30", "2025-12-31", "2026-01-31", "2026-02-28", "2026-03-31", "2026-04-30"];
    assert_eq!(days, expected.map(|day| format!("{day} 01:00:00+00")));
    assert_eq!(from(ANCHOR).nth(24).unwrap().to_string(), "2028-02-29 01:00:00+00");
}

#[test]
fn a_job_that_ticks_on_the_period_rotates_at_every_tick_however_late_the_last_one_ran() {
    let (settings, mut keys) = (every(Interval::seconds(3600)), vec![]);
    assert_eq!(pursue(&settings, &mut keys, ANCHOR), 2);
    for check_interrupts in 1..2000 {
        let now = ANCHOR
            .after(Interval::seconds(3600 * check_interrupts))
            .plus([0, 900_000, 1, 0][check_interrupts as usize % 4]);
        assert_eq!(pursue(&settings, &mut keys, now), 1, "tick {check_interrupts}");
        assert_eq!(pursue(&settings, &mut keys, now), 0, "the same tick again");
    }
    // 21 days of hourly keys, the one in its leeway and grace period, and the current and next ones.
    assert_eq!(keys.len(), 21 * 24 + 1 + 2);
}

#[test]
fn a_revoked_subject_is_kept_while_any_key_could_have_signed_a_live_token_before_it() {
    let (settings, now) = (every(Interval::days(7)), ANCHOR.after(Interval::days(400)));
    let key = |origin, state| Life::new(Algorithm::ES256, origin, state, &settings, ANCHOR);
    let horizon = |key: Life| settings_horizon(&settings, now).min(key_horizon(&key, now));
    let ago = |days: i64| now.after(Interval::days(-days)).after(Interval::seconds(-600));

    assert_eq!(horizon(key(Origin::Generated, State::Current)), ago(21));
    assert_eq!(
        horizon(Life { longest_lifetime: Interval::days(90).micros, ..key(Origin::Generated, State::Retired) }),
        ago(90)
    );
    assert_eq!(horizon(key(Origin::Generated, State::Static)), ANCHOR);
    assert_eq!(horizon(key(Origin::Imported, State::Retired)), Timestamp::MIN);
    assert_eq!(horizon(key(Origin::Jwks, State::Trusted)), Timestamp::MIN);
    assert_eq!(horizon(key(Origin::Imported, State::Revoked)), ago(21));
}

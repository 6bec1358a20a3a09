//! Promises 1 and 2 over seeded histories of the pure planner.
//!
//! The model keeps its own record of what each token and each fetched key set is owed, and shares no arithmetic with
//! the planner.

use pg_jwt_keys::jose::{Algorithm, Interval, SECOND, Timestamp};
use pg_jwt_keys::lifecycle::plan::{Goal, Step, plan};
use pg_jwt_keys::lifecycle::{Life, Settings, State};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const HISTORIES: u64 = 10_000;
const MINUTE: i64 = 60;
const HOUR: i64 = 3600;
const DAY: i64 = 86_400;
const MONTH: Interval = Interval { months: 1, micros: 0 };
const ALGORITHMS: [&[Algorithm]; 4] = [
    &[Algorithm::RS256],
    &[Algorithm::ES256],
    &[Algorithm::ES256, Algorithm::RS256],
    &[Algorithm::RS256, Algorithm::HS256],
];

/// A rule taken out, by hiding from the planner what the rule needs to know.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    RetiredKeysAreNotKept,
    EarlierLifetimesAreForgotten,
    NextKeysDoNotWait,
    EarlierGraceIsForgotten,
}

#[derive(Debug, PartialEq)]
enum Broken {
    TokenLostItsKey,
    VerifierWasSurprised,
    Line,
}

struct Key {
    life: Life,
    /// The last expiry among its tokens.
    needed_until: Timestamp,
    /// Until when some verifier may hold a key set from before it. `None` for a key that a line starts with.
    unknown_until: Option<Timestamp>,
}

struct World {
    rng: StdRng,
    fault: Fault,
    now: Timestamp,
    settings: Settings,
    keys: Vec<Key>,
    /// When the last of the key sets fetched so far runs out.
    caches_until: Timestamp,
    rotations: usize,
}

impl World {
    fn run(seed: u64, fault: Fault) -> Result<usize, Broken> {
        let now = Timestamp(1_767_225_600 * SECOND);
        let settings = Settings::defaults(now);
        let mut world = Self {
            rng: StdRng::seed_from_u64(seed),
            fault,
            now,
            settings,
            keys: vec![],
            caches_until: now,
            rotations: 0,
        };
        world.pursue(Goal::Conform)?;
        while world.now < now.after(MONTH.times(36)) {
            // Anything from a doubled job to one that was stopped for months.
            let gap = *[0, 0, 1, MINUTE, 5 * MINUTE, HOUR, HOUR, 6 * HOUR, DAY, 7 * DAY, 20 * DAY, 150 * DAY]
                .choose(&mut world.rng)
                .unwrap();
            world.now = world.now.plus(if world.rng.random() {
                gap * SECOND
            } else {
                world.rng.random_range(0..=gap * SECOND)
            });
            // The worst moment for both promises: just before the change.
            world.mint_and_fetch();
            match world.rng.random_range(0..10) {
                0..=2 => world.alter()?,
                3 | 4 => world.pursue(Goal::RotateNow { cutoff: world.now })?,
                _ => world.pursue(Goal::RotateDue { cutoff: world.now })?,
            }
        }
        Ok(world.rotations)
    }

    fn grace(&self) -> i64 {
        self.settings.jwks_max_age.micros + self.settings.jwks_stale_if_error.micros
    }

    fn mint_and_fetch(&mut self) {
        self.caches_until = self.caches_until.max(self.now.plus(self.grace()));
        for key in self.keys.iter_mut().filter(|key| key.life.state == State::Current) {
            key.needed_until = key.needed_until.max(self.now.after(self.settings.max_token_lifetime));
        }
    }

    fn alter(&mut self) -> Result<(), Broken> {
        let rng = &mut self.rng;
        let mut maybe =
            |seconds: &[i64]| rng.random_bool(0.4).then(|| Interval::seconds(*seconds.choose(rng).unwrap()));
        let mut new = self.settings.clone();
        let max_lifetime = maybe(&[15 * MINUTE, DAY, 21 * DAY, 400 * DAY]).or(maybe(&[0]).map(|_| MONTH));
        new.max_token_lifetime = max_lifetime.unwrap_or(new.max_token_lifetime);
        new.leeway = maybe(&[0, 5, 10 * MINUTE]).unwrap_or(new.leeway);
        let interval = maybe(&[MINUTE, HOUR, DAY, 7 * DAY]).or(maybe(&[0]).map(|_| MONTH));
        new.rotation_interval = interval.unwrap_or(new.rotation_interval);
        new.min_key_age = maybe(&[0, 0, 45 * DAY]).unwrap_or(new.min_key_age);
        new.jwks_max_age = maybe(&[0, 10 * MINUTE, HOUR, 10 * DAY]).unwrap_or(new.jwks_max_age);
        new.jwks_stale_if_error = maybe(&[0, 2 * MINUTE, DAY]).unwrap_or(new.jwks_stale_if_error);
        if rng.random_bool(0.2) {
            new.algorithms = ALGORITHMS.choose(rng).unwrap().to_vec();
        }
        self.settings = self.settings.replaced_by(new, self.now).unwrap();
        self.pursue(Goal::Conform)
    }

    fn pursue(&mut self, goal: Goal) -> Result<(), Broken> {
        let mut settings = self.settings.clone();
        let mut lives: Vec<Life> = self.keys.iter().map(|key| key.life).collect();
        match self.fault {
            Fault::None => {}
            Fault::RetiredKeysAreNotKept => lives.iter_mut().for_each(|life| life.longest_lifetime = 0),
            Fault::EarlierLifetimesAreForgotten => {
                lives.iter_mut().for_each(|life| life.longest_lifetime = settings.max_token_lifetime.at_most());
            }
            Fault::NextKeysDoNotWait => lives.iter_mut().for_each(|life| life.ready_at = None),
            Fault::EarlierGraceIsForgotten => settings.history.caches_until = Timestamp::MIN,
        }
        let mut removed = vec![];
        for step in plan(&settings, &lives, self.now, goal).unwrap_or_default() {
            match step {
                Step::Create(life) => {
                    let starts_line = !lives.iter().any(|other| other.is(State::Next, life.algorithm));
                    self.keys.push(Key {
                        life,
                        needed_until: Timestamp::MIN,
                        unknown_until: (!starts_line).then_some(self.caches_until),
                    });
                }
                Step::Change(i, life) => {
                    self.rotations += usize::from(life.state == State::Current && lives[i].state == State::Next);
                    self.check_activation(i, life)?;
                    self.keys[i].life = life;
                }
                Step::Remove(i) => removed.push(i),
            }
        }
        for i in removed.into_iter().rev() {
            let key = self.keys.remove(i);
            let owed_until =
                key.needed_until.after(self.settings.leeway).max(key.life.created_at.after(self.settings.min_key_age));
            if self.now < owed_until {
                return Err(Broken::TokenLostItsKey);
            }
        }
        self.check_lines()
    }

    fn check_activation(&self, i: usize, life: Life) -> Result<(), Broken> {
        let key = &self.keys[i];
        let too_soon = |until: Timestamp| self.now < until.max(key.life.created_at.plus(self.grace()));
        let starts_signing = life.state == State::Current && key.life.state != State::Current;
        if starts_signing && key.unknown_until.is_some_and(too_soon) {
            Err(Broken::VerifierWasSurprised)
        } else {
            Ok(())
        }
    }

    fn check_lines(&self) -> Result<(), Broken> {
        let count = |state, algorithm| self.keys.iter().filter(|key| key.life.is(state, algorithm)).count();
        let whole = [Algorithm::RS256, Algorithm::ES256, Algorithm::HS256].into_iter().all(|algorithm| {
            let wanted = usize::from(self.settings.algorithms.contains(&algorithm));
            count(State::Current, algorithm) == wanted && count(State::Next, algorithm) == wanted
        });
        if whole { Ok(()) } else { Err(Broken::Line) }
    }
}

#[test]
fn no_token_loses_its_key_and_no_verifier_is_surprised() {
    let rotations = (0..HISTORIES)
        .map(|seed| World::run(seed, Fault::None).unwrap_or_else(|broken| panic!("seed {seed}: {broken:?}")));
    // A planner that did nothing would keep both promises too.
    assert!(rotations.sum::<usize>() > 20 * HISTORIES as usize);
}

#[test]
fn the_simulation_fails_when_a_rule_is_taken_out() {
    for (fault, expected) in [
        (Fault::RetiredKeysAreNotKept, Broken::TokenLostItsKey),
        (Fault::EarlierLifetimesAreForgotten, Broken::TokenLostItsKey),
        (Fault::NextKeysDoNotWait, Broken::VerifierWasSurprised),
        (Fault::EarlierGraceIsForgotten, Broken::VerifierWasSurprised),
    ] {
        assert_eq!((0..HISTORIES).find_map(|seed| World::run(seed, fault).err()), Some(expected));
    }
}

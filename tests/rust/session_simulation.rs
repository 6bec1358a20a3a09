//! A victim and a thief who share a refresh token, over seeded orders of play.
//!
//! The model knows only who holds what and when each played. It shares no arithmetic with the verdict.

use pg_jwt_keys::jose::{DAY, Interval, SECOND, Timestamp};
use pg_jwt_keys::lifecycle::Settings;
use pg_jwt_keys::lifecycle::refresh_token::{Chain, Generation, RefreshToken};
use pg_jwt_keys::lifecycle::session::{Cause, RefreshVerdict, Refusal, Timeline};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use uuid::Uuid;

const HISTORIES: u64 = 3000;
const START: Timestamp = Timestamp(1_800_000_000 * SECOND);

/// A rule taken out, by lying to the verdict.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    TheWindowNeverCloses,
    OlderTokensAreOnlyRefused,
    ThereIsNoWindow,
}

#[derive(Debug, PartialEq)]
enum Broken {
    ThiefWasNotCaught,
    HonestUserWasLoggedOut,
    EndedSessionCameBack,
}

struct Server {
    settings: Settings,
    timeline: Timeline,
    chain: Chain,
    fault: Fault,
}

impl Server {
    fn start(window: i64, fault: Fault) -> (Self, String) {
        let reuse_window = match fault {
            Fault::TheWindowNeverCloses => Interval::days(30),
            Fault::ThereIsNoWindow => Interval::seconds(0),
            _ => Interval { months: 0, micros: window },
        };
        let settings = Settings { refresh_reuse_window: reuse_window, ..Settings::defaults(START) };
        let (chain, token) = Chain::start(Uuid::from_u128(1), None);
        (Self { timeline: Timeline::start(&settings, START), settings, chain, fault }, token.encode())
    }

    fn refresh(&mut self, text: &str, now: Timestamp) -> Option<String> {
        let token = RefreshToken::parse(text.as_bytes()).unwrap();
        assert!(self.chain.owns(&token));
        let generation = self.chain.generation_of(&token);
        if self.fault == Fault::OlderTokensAreOnlyRefused && generation == Generation::Older {
            return None;
        }
        match self.timeline.verdict(&self.settings, generation, now, now) {
            RefreshVerdict::Advance => {
                self.timeline = self.timeline.refreshed(&self.settings, now);
                Some(self.chain.advance(&token).encode())
            }
            RefreshVerdict::Repeat => Some(self.chain.current_from(&token).encode()),
            RefreshVerdict::Refuse(refusal) => {
                if refusal == Refusal::Reused {
                    self.timeline = self.timeline.ended_by(Cause::Reused, now);
                }
                None
            }
        }
    }
}

fn play(seed: u64, fault: Fault) -> Result<(), Broken> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let window = *[0, 1, 30 * SECOND, 600 * SECOND].choose(rng).unwrap();
    let (mut server, mut victim) = Server::start(window, fault);
    let mut now = START;
    let mut next_turn = |rng: &mut StdRng| {
        now = now.plus(window + [0, 1, SECOND, 86_400 * SECOND].choose(rng).unwrap());
        now
    };

    // Alone, the victim loses answers and retries inside the window.
    for _ in 0..rng.random_range(0..4) {
        let turn = next_turn(rng);
        let answer = server.refresh(&victim, turn).ok_or(Broken::HonestUserWasLoggedOut)?;
        for _ in 0..rng.random_range(0..3) * window.min(1) {
            if server.refresh(&victim, turn.plus(rng.random_range(0..window))).as_ref() != Some(&answer) {
                return Err(Broken::HonestUserWasLoggedOut);
            }
        }
        victim = answer;
    }

    let (mut held, mut has_played) = ([victim.clone(), victim], [false; 2]);
    for _ in 0..8 {
        let (player, was_caught) = (usize::from(rng.random_bool(0.5)), has_played == [true; 2]);
        has_played[player] = true;
        match server.refresh(&held[player], next_turn(rng)) {
            Some(_) if was_caught => return Err(Broken::EndedSessionCameBack),
            Some(token) => held[player] = token,
            None if has_played != [true; 2] => return Err(Broken::HonestUserWasLoggedOut),
            None => {}
        }
        if has_played == [true; 2] && server.timeline.ended.is_none() {
            return Err(Broken::ThiefWasNotCaught);
        }
    }
    Ok(())
}

fn first_failure(fault: Fault) -> Option<Broken> {
    (0..HISTORIES).find_map(|seed| play(seed, fault).err())
}

#[test]
fn a_thief_is_caught_as_soon_as_both_have_played_and_a_lone_user_never_is() {
    assert_eq!(first_failure(Fault::None), None);
}

#[test]
fn the_model_fails_when_a_rule_is_taken_out() {
    assert_eq!(first_failure(Fault::TheWindowNeverCloses), Some(Broken::ThiefWasNotCaught));
    assert_eq!(first_failure(Fault::OlderTokensAreOnlyRefused), Some(Broken::ThiefWasNotCaught));
    assert_eq!(first_failure(Fault::ThereIsNoWindow), Some(Broken::HonestUserWasLoggedOut));
}

/// Two holders of one token take turns a day apart, inside a window of a century. The model counts how many times the
/// token has been replaced, and how far behind each holder is. Gives whether the session survived.
fn play_in_a_long_window(seed: u64, fault: Fault) -> Result<bool, Broken> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let (mut server, first) = Server::start(100 * 365 * DAY, fault);
    let (mut newest, mut held) = (0, [(0, first.clone()), (0, first)]);
    for day in 1..=8 {
        let (number, token) = &mut held[usize::from(rng.random_bool(0.5))];
        let (behind, is_answer_lost) = (newest - *number, rng.random_bool(0.3));
        match server.refresh(token, START.plus(day * DAY)) {
            Some(_) if behind > 1 => return Err(Broken::ThiefWasNotCaught),
            None if behind <= 1 => return Err(Broken::HonestUserWasLoggedOut),
            None if server.timeline.ended.is_some() => return Ok(false),
            None => return Err(Broken::ThiefWasNotCaught),
            Some(answer) => {
                newest += i32::from(behind == 0);
                if !is_answer_lost {
                    (*number, *token) = (newest, answer);
                }
            }
        }
    }
    Ok(true)
}

#[test]
fn in_a_long_window_a_holder_is_caught_exactly_when_it_is_two_tokens_behind() {
    let outcomes: Vec<_> = (0..HISTORIES).map(|seed| play_in_a_long_window(seed, Fault::None).unwrap()).collect();
    // What such a window gives up: two holders who keep in step both stay.
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
    let first_failure = |fault| (0..HISTORIES).find_map(|seed| play_in_a_long_window(seed, fault).err());
    assert_eq!(first_failure(Fault::OlderTokensAreOnlyRefused), Some(Broken::ThiefWasNotCaught));
    assert_eq!(first_failure(Fault::ThereIsNoWindow), Some(Broken::HonestUserWasLoggedOut));
}

#[test]
fn a_session_ends_at_its_idle_timeout_or_its_lifetime_whichever_is_first() {
    let settings = Settings {
        session_idle_timeout: Interval::days(10),
        session_lifetime: Interval::days(25),
        ..Settings::defaults(START)
    };
    let day = |days| START.after(Interval::days(days));
    let mut timeline = Timeline::start(&settings, START);
    for (refresh, end) in [(0, 10), (9, 19), (18, 25), (24, 25)] {
        timeline = timeline.refreshed(&settings, day(refresh));
        let verdict = |now| timeline.verdict(&settings, Generation::Current, now, now);
        assert_eq!(
            [verdict(day(end).plus(-1)), verdict(day(end))],
            [RefreshVerdict::Advance, RefreshVerdict::Refuse(Refusal::Expired)]
        );
    }
}

#[test]
fn a_token_with_any_character_changed_or_cut_off_is_not_read() {
    let text = Chain::start(Uuid::from_u128(1), None).1.encode().into_bytes();
    assert!(RefreshToken::parse(&text).is_some());
    for place in 0..text.len() {
        let mut changed = text.clone();
        changed[place] = if text[place] == b'A' { b'B' } else { b'A' };
        assert!(RefreshToken::parse(&changed).is_none() && RefreshToken::parse(&text[..place]).is_none());
    }
    assert!(RefreshToken::parse(&[&text[..], b"AAAA"].concat()).is_none());
}

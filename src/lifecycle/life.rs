//! The lifecycle states of a key, and the transitions between them.

use super::Settings;
use crate::jose::{Algorithm, Timestamp};

/// What a key is used for at present. An HMAC key is never published, whatever its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The key is published ahead of use, and starts to sign at the next rotation.
    Next,
    /// The key signs new tokens.
    Current,
    /// The key no longer signs. It stays published, so that its tokens still verify.
    Retired,
    /// The key is published and never rotates. `max_token_lifetime` does not limit its tokens.
    Static,
    /// The key only verifies, and is not published.
    Trusted,
    /// The key neither signs nor verifies. It stays on record, so that it cannot be imported or trusted again.
    Revoked,
}

impl State {
    pub const ALL: [Self; 6] = [Self::Next, Self::Current, Self::Retired, Self::Static, Self::Trusted, Self::Revoked];
    /// The states whose keys are in the app's own key set.
    pub const PUBLISHED: [Self; 4] = [Self::Current, Self::Next, Self::Retired, Self::Static];

    /// Returns the state's name in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Next => "next",
            Self::Current => "current",
            Self::Retired => "retired",
            Self::Static => "static",
            Self::Trusted => "trusted",
            Self::Revoked => "revoked",
        }
    }
}

/// Where a key came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The extension generated the key.
    Generated,
    /// The key was imported. It may have signed tokens elsewhere, at any time and with any lifetime.
    Imported,
    /// The key belongs to another issuer's key set, which `trust_jwks` replaces as a whole.
    Jwks,
}

impl Origin {
    pub const ALL: [Self; 3] = [Self::Generated, Self::Imported, Self::Jwks];

    /// Returns the origin's name in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Generated => "generated",
            Self::Imported => "imported",
            Self::Jwks => "jwks",
        }
    }
}

/// The lifecycle of a key, which is all that planning knows of it: its state, and the times that govern its next
/// transition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Life {
    pub algorithm: Algorithm,
    pub origin: Origin,
    pub state: State,
    pub created_at: Timestamp,
    /// When the key entered its state.
    pub since: Timestamp,
    /// For a next key, when the last cached key set without it expires. `None` for a next key that was created together
    /// with its algorithm's first current key.
    pub ready_at: Option<Timestamp>,
    /// For a retired key, when it may be removed.
    pub keep_until: Option<Timestamp>,
    /// The longest `max_token_lifetime` that was in force while the key was current, in microseconds.
    pub longest_lifetime: i64,
}

impl Life {
    /// Returns the lifecycle of a key that is created in `state` at `now`.
    pub fn new(algorithm: Algorithm, origin: Origin, state: State, settings: &Settings, now: Timestamp) -> Self {
        let born = Self {
            algorithm,
            origin,
            state,
            created_at: now,
            since: now,
            ready_at: None,
            keep_until: None,
            longest_lifetime: 0,
        };
        born.entering(state, settings, now)
    }

    /// Returns the lifecycle after a transition to `state` at `now`, with `ready_at` and `keep_until` recomputed.
    pub fn entering(self, state: State, settings: &Settings, now: Timestamp) -> Self {
        let ready_at = (state == State::Next).then(|| now.plus(settings.grace()).max(settings.history.caches_until));
        Self { state, since: now, ready_at, ..self }.under(settings)
    }

    /// Returns the lifecycle updated for `settings`: a current key's `longest_lifetime`, and a retired key's
    /// `keep_until`.
    pub fn under(mut self, settings: &Settings) -> Self {
        if self.state == State::Current {
            self.longest_lifetime = self.longest_lifetime.max(settings.max_token_lifetime.at_most());
        }
        self.keep_until = (self.state == State::Retired).then(|| {
            let last_use = self.since.plus(self.longest_lifetime).after(settings.leeway).plus(settings.grace());
            last_use.max(self.created_at.after(settings.min_key_age))
        });
        self
    }

    /// Returns the earliest moment at which rotation may promote this next key to current.
    pub fn may_sign_from(&self, settings: &Settings) -> Timestamp {
        self.ready_at.map_or(Timestamp::MIN, |ready_at| ready_at.max(self.since.plus(settings.grace())))
    }

    /// Whether the key must enter its state again as of the commit: true for a retired key, and for a next key with a
    /// `ready_at`. Other transactions see a change only when it commits. Until then they sign with the retired key, and
    /// serve key sets without the next one.
    pub fn waits_for_commit(&self) -> bool {
        self.state == State::Retired || self.ready_at.is_some()
    }

    /// Returns a postdated lifecycle as if the key had entered its state `now`. `last_right` is a time from before the
    /// clock went ahead.
    pub fn redated(self, settings: &Settings, last_right: Timestamp, now: Timestamp) -> Self {
        // Subjects' revocations are kept back to a static key's creation, so that date must not be too late.
        let created_at = self.created_at.min(if self.state == State::Static { last_right } else { now });
        let entered = Self { created_at, ..self }.entering(self.state, settings, now);
        Self { ready_at: self.ready_at.and(entered.ready_at), ..entered }
    }

    /// Whether the key has this state and this algorithm.
    pub fn is(&self, state: State, algorithm: Algorithm) -> bool {
        self.state == state && self.algorithm == algorithm
    }
}

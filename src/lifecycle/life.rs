//! Where a key is in its life, and how it moves on.

use super::Settings;
use crate::jose::{Algorithm, Timestamp};

/// What a key is used for at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Next,
    Current,
    Retired,
    Static,
    Trusted,
    Revoked,
}

impl State {
    pub const ALL: [Self; 6] = [Self::Next, Self::Current, Self::Retired, Self::Static, Self::Trusted, Self::Revoked];
    /// The states whose keys are in the app's own key set.
    pub const PUBLISHED: [Self; 4] = [Self::Current, Self::Next, Self::Retired, Self::Static];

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
    Generated,
    /// May have signed tokens elsewhere, at any time and with any lifetime.
    Imported,
    /// Belongs to the foreign set that `trust_jwks` replaces as a whole.
    Jwks,
}

impl Origin {
    pub const ALL: [Self; 3] = [Self::Generated, Self::Imported, Self::Jwks];

    pub fn name(self) -> &'static str {
        match self {
            Self::Generated => "generated",
            Self::Imported => "imported",
            Self::Jwks => "jwks",
        }
    }
}

/// All that planning knows of a key: its state, and the times that govern its next one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Life {
    pub algorithm: Algorithm,
    pub origin: Origin,
    pub state: State,
    pub created_at: Timestamp,
    /// When the key entered its state.
    pub since: Timestamp,
    /// For a next key, when the last key set without it expires. `None` for the one that a line starts with.
    pub ready_at: Option<Timestamp>,
    /// For a retired key, when it may be removed.
    pub keep_until: Option<Timestamp>,
    /// The longest `max_token_lifetime` in force while it signed, in microseconds.
    pub longest_lifetime: i64,
}

impl Life {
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

    pub fn entering(self, state: State, settings: &Settings, now: Timestamp) -> Self {
        let ready_at = (state == State::Next).then(|| now.plus(settings.grace()).max(settings.history.caches_until));
        Self { state, since: now, ready_at, ..self }.under(settings)
    }

    /// Brings what depends on the settings up to date.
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

    /// The earliest moment at which rotation may make this next key sign.
    pub fn may_sign_from(&self, settings: &Settings) -> Timestamp {
        self.ready_at.map_or(Timestamp::MIN, |ready_at| ready_at.max(self.since.plus(settings.grace())))
    }

    /// Others see a change only when its transaction commits: until then they sign with the retired key, and serve
    /// key sets without the next one. So such a key must enter its state again, as of the commit.
    pub fn waits_for_commit(&self) -> bool {
        self.state == State::Retired || self.ready_at.is_some()
    }

    pub fn is(&self, state: State, algorithm: Algorithm) -> bool {
        self.state == state && self.algorithm == algorithm
    }
}

//! How long a revocation can still matter.
//!
//! A revoked subject matters back to the earliest horizon of the settings and of all keys. The leeway can be raised at
//! any time, so every rule allows for the greatest one, not for the present one.

use super::{Life, MAX_LEEWAY, Origin, Settings, State};
use crate::jose::Timestamp;

/// A revoked token that expired before this can never verify again.
pub fn token_horizon(now: Timestamp) -> Timestamp {
    now.plus(-MAX_LEEWAY.micros)
}

/// No token that was signed under the present settings, and before this, can verify again.
pub fn settings_horizon(settings: &Settings, now: Timestamp) -> Timestamp {
    token_horizon(now).plus(-settings.max_token_lifetime.at_most())
}

/// No token that this key verifies, and that was issued before this, can verify again.
pub fn key_horizon(key: &Life, now: Timestamp) -> Timestamp {
    match (key.state, key.origin) {
        (State::Revoked, _) => Timestamp::MAX,
        (_, Origin::Imported | Origin::Jwks) => Timestamp::MIN,
        // `iat` is rounded down.
        (State::Static, _) => key.created_at.start_of_second(),
        _ => token_horizon(now).plus(-key.longest_lifetime),
    }
}

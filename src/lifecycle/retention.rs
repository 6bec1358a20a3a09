//! How long a revocation can still matter, and an ended session stays on record.
//!
//! A subject's revocation matters back to the earliest horizon of the settings and of all keys. The leeway can be
//! raised at any time, so every rule allows for the maximum leeway, not for the present one.

use super::{Life, MAX_LEEWAY, Origin, Settings, State};
use crate::jose::{DAY, Timestamp};

/// How long after a revocation an API key may still get tokens that it refuses. That goes on until the revocation has
/// committed, and has reached every standby.
pub const LATEST_MINT: i64 = DAY;

/// Returns the cutoff for revoked tokens: a token that expired before it can never verify again.
pub fn token_horizon(now: Timestamp) -> Timestamp {
    now.plus(-MAX_LEEWAY.micros)
}

/// Returns the cutoff that the settings imply: no token that was signed under them before it can verify again.
pub fn settings_horizon(settings: &Settings, now: Timestamp) -> Timestamp {
    token_horizon(now).plus(-settings.max_token_lifetime.at_most())
}

/// Returns the cutoff for one key: no token of this key that was issued before it can verify again.
pub fn key_horizon(key: &Life, now: Timestamp) -> Timestamp {
    match (key.state, key.origin) {
        (State::Revoked, _) => Timestamp::MAX,
        (_, Origin::Imported | Origin::Jwks) => Timestamp::MIN,
        // `iat` is rounded down.
        (State::Static, _) => key.created_at.start_of_second(),
        _ => token_horizon(now).plus(-key.longest_lifetime),
    }
}

/// Returns the cutoff for ended sessions: one that ended at it or before is no longer on record.
pub fn ended_session_horizon(settings: &Settings, now: Timestamp) -> Timestamp {
    now.after(settings.ended_session_retention.times(-1))
}

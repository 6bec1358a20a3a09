//! How long a revocation can still matter.
//!
//! The leeway can be raised at any time, so both rules allow for the greatest one, not for the present one.

use super::{Life, MAX_LEEWAY, Origin, Settings, State};
use crate::jose::Timestamp;

/// A revoked token that expired before this can never verify again.
pub fn token_horizon(now: Timestamp) -> Timestamp {
    now.plus(-MAX_LEEWAY.micros)
}

/// No token that `keys` verify, and that was issued before this, can verify again.
pub fn subject_horizon(settings: &Settings, keys: &[Life], now: Timestamp) -> Timestamp {
    let outlived = |lifetime: i64| token_horizon(now).plus(-lifetime);
    let horizons = keys.iter().map(|key| match (key.state, key.origin) {
        (State::Revoked, _) => Timestamp::MAX,
        (_, Origin::Imported | Origin::Jwks) => Timestamp::MIN,
        // `iat` is rounded down.
        (State::Static, _) => key.created_at.start_of_second(),
        _ => outlived(key.longest_lifetime),
    });
    horizons.fold(outlived(settings.max_token_lifetime.at_most()), Timestamp::min)
}

//! The one rule by which a token's header picks a key. It picks one key or none: keys are never tried in turn.

use super::compact::Header;
use super::keys::same_type;
use super::{Algorithm, Reason, Rejection};

/// What the rule knows of a key.
#[derive(Clone)]
pub struct Candidate {
    pub kid: Option<String>,
    pub algorithm: Algorithm,
    pub thumbprints: Vec<String>,
    /// It is meant for tokens with no `kid`: it was marked so, or is its set's one key of this algorithm with none.
    pub serves_no_kid: bool,
    /// It belongs to another issuer's key set.
    pub in_set: bool,
    pub revoked: bool,
}

#[derive(Clone, Copy)]
pub enum Basis {
    /// The token names the key, or both are nameless.
    Named,
    /// Nothing but its algorithm says that the token is for this key.
    Inferred,
}

/// The position of the key.
pub fn choose<'a>(
    keys: impl Iterator<Item = &'a Candidate> + Clone,
    header: &Header,
) -> Result<(usize, Basis), Rejection> {
    let those =
        |wanted: fn(&Candidate, &Header) -> bool| keys.clone().enumerate().filter(move |(_, key)| wanted(key, header));
    // Keys of different types may share a name (RFC 7517, 4.5). One that does not fit gives `algorithm_mismatch`.
    let best = |wanted| {
        let fit = |key: &Candidate| {
            (key.algorithm == header.algorithm, same_type(key.algorithm, header.algorithm), !key.revoked)
        };
        those(wanted).max_by_key(|(_, key)| fit(key)).map(|(place, _)| (place, Basis::Named))
    };
    let only = |wanted| {
        let mut live = those(wanted).filter(|(_, key)| key.in_set && !key.revoked && key.algorithm == header.algorithm);
        live.next().filter(|_| live.next().is_none()).map(|(place, _)| (place, Basis::Inferred))
    };
    match header.kid {
        Some(_) => best(|key, header| key.kid.as_deref() == header.kid.as_deref())
            .or_else(|| only(|key, _| key.serves_no_kid))
            .ok_or_else(|| Reason::UnknownKey.because("No key has the token's kid.")),
        None => best(|key, header| {
            header.thumbprints.iter().any(|x5t| key.thumbprints.contains(x5t) || key.kid.as_ref() == Some(x5t))
        })
        .or_else(|| best(|key, header| key.serves_no_kid && key.algorithm == header.algorithm && !key.revoked))
        .or_else(|| only(|_, _| true))
        .or_else(|| best(|key, header| key.serves_no_kid && key.algorithm == header.algorithm))
        .ok_or_else(|| Reason::UnknownKey.because("The token has no kid, and no single key serves such tokens.")),
    }
}

impl Basis {
    /// Under a key that was only inferred, a signature that does not hold says that the token is somebody else's.
    pub fn explain(self, failure: Rejection) -> Rejection {
        match self {
            Self::Named => failure,
            Self::Inferred => Reason::UnknownKey
                .because("The token names no known key, and the only one that could fit did not sign it."),
        }
    }
}

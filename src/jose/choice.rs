//! The one rule by which a token's header picks a key. It picks one key or none: keys are never tried in turn.

use super::compact::Header;
use super::keys::same_type;
use super::{Algorithm, Reason, Rejection};

/// A key that a token's header may select, reduced to what [`choose`] needs.
#[derive(Clone)]
pub struct Candidate {
    pub kid: Option<String>,
    pub algorithm: Algorithm,
    /// The thumbprints of the key's certificate.
    pub thumbprints: Vec<String>,
    /// Whether the key is meant for tokens with no `kid`: it was marked so, or it is the only key of this algorithm in
    /// its key set that has no `kid` itself.
    pub serves_no_kid: bool,
    /// Whether the key belongs to another issuer's key set.
    pub in_set: bool,
    pub revoked: bool,
}

/// How a token's header matched the key that was picked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyMatch {
    /// The token names the key by `kid` or thumbprint, or it has no `kid` and the key is meant for such tokens.
    Named,
    /// The token does not name the key. Only the algorithm suggests that this key signed it.
    Inferred,
}

/// Picks the key that must have signed a token with this header. Returns its index in `keys`, and how it matched.
pub fn choose(keys: &[&Candidate], header: &Header) -> Result<(usize, KeyMatch), Rejection> {
    match &header.kid {
        Some(kid) => by_kid(keys, header.algorithm, kid),
        None => without_kid(keys, header.algorithm, &header.thumbprints),
    }
}

fn by_kid(keys: &[&Candidate], algorithm: Algorithm, kid: &str) -> Result<(usize, KeyMatch), Rejection> {
    if let Some(index) = best_fit(keys, algorithm, |key| key.kid.as_deref() == Some(kid)) {
        return Ok((index, KeyMatch::Named));
    }
    if let Some(index) = only_one_in_set(keys, algorithm, |key| key.serves_no_kid) {
        return Ok((index, KeyMatch::Inferred));
    }
    Err(Reason::UnknownKey.because("No key has the token's kid."))
}

fn without_kid(
    keys: &[&Candidate],
    algorithm: Algorithm,
    thumbprints: &[String],
) -> Result<(usize, KeyMatch), Rejection> {
    let has_thumbprint =
        |key: &Candidate| thumbprints.iter().any(|x5t| key.thumbprints.contains(x5t) || key.kid.as_ref() == Some(x5t));
    if let Some(index) = best_fit(keys, algorithm, has_thumbprint) {
        return Ok((index, KeyMatch::Named));
    }
    let marked = best_fit(keys, algorithm, |key| key.serves_no_kid && key.algorithm == algorithm);
    if let Some(index) = marked
        && !keys[index].revoked
    {
        return Ok((index, KeyMatch::Named));
    }
    if let Some(index) = only_one_in_set(keys, algorithm, |_| true) {
        return Ok((index, KeyMatch::Inferred));
    }
    // A revoked key is picked last, so that the token is refused with that reason.
    if let Some(index) = marked {
        return Ok((index, KeyMatch::Named));
    }
    Err(Reason::UnknownKey.because("The token has no kid, and there is not exactly one key for such tokens."))
}

/// Returns the index of the wanted key that best fits the algorithm, since keys of different types may share a `kid`
/// (RFC 7517, 4.5). Even a key that does not fit is returned, and later gives `algorithm_mismatch`.
fn best_fit(keys: &[&Candidate], algorithm: Algorithm, is_wanted: impl Fn(&Candidate) -> bool) -> Option<usize> {
    let fit = |key: &Candidate| (key.algorithm == algorithm, same_type(key.algorithm, algorithm), !key.revoked);
    (0..keys.len()).filter(|&index| is_wanted(keys[index])).max_by_key(|&index| fit(keys[index]))
}

/// Returns the index of the wanted, unrevoked key of this algorithm in a trusted key set, if there is exactly one.
fn only_one_in_set(keys: &[&Candidate], algorithm: Algorithm, is_wanted: impl Fn(&Candidate) -> bool) -> Option<usize> {
    let is_usable = |key: &Candidate| key.in_set && !key.revoked && key.algorithm == algorithm && is_wanted(key);
    let mut usable = (0..keys.len()).filter(|&index| is_usable(keys[index]));
    let first = usable.next();
    if usable.next().is_none() { first } else { None }
}

impl KeyMatch {
    /// Returns the rejection to report when signature verification fails. If the key was only inferred, the failure
    /// means that some other key signed the token, so it becomes `unknown_key`.
    pub fn explain(self, failure: Rejection) -> Rejection {
        match self {
            Self::Named => failure,
            Self::Inferred => Reason::UnknownKey
                .because("The token names no known key, and its signature does not match the only candidate key."),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Algorithm::{ES256, PS256, RS256};
    use super::KeyMatch::{Inferred, Named};
    use super::*;

    fn in_set(kid: Option<&str>, algorithm: Algorithm) -> Candidate {
        let (kid, serves_no_kid) = (kid.map(Into::into), kid.is_none());
        Candidate { kid, algorithm, thumbprints: vec![], serves_no_kid, in_set: true, revoked: false }
    }

    fn header(kid: Option<&str>, algorithm: Algorithm) -> Header {
        Header {
            algorithm,
            kid: kid.map(Into::into),
            typ: None,
            iat_micros: None,
            exchanged_from: None,
            thumbprints: vec![],
        }
    }

    fn chosen(keys: &[Candidate], header: &Header) -> Option<(usize, KeyMatch)> {
        choose(&keys.iter().collect::<Vec<_>>(), header).ok()
    }

    #[test]
    fn of_keys_that_share_a_kid_the_one_that_fits_best_is_picked() {
        let keys = [in_set(Some("a"), RS256), in_set(Some("a"), ES256), in_set(Some("b"), PS256)];
        assert_eq!(chosen(&keys, &header(Some("a"), ES256)), Some((1, Named)));
        assert_eq!(chosen(&keys, &header(Some("a"), PS256)), Some((0, Named)));
    }

    #[test]
    fn an_unknown_kid_can_only_mean_a_nameless_key_of_a_set() {
        let token = header(Some("new"), RS256);
        assert_eq!(chosen(&[in_set(Some("a"), RS256)], &token), None);
        assert_eq!(chosen(&[in_set(Some("a"), RS256), in_set(None, RS256)], &token), Some((1, Inferred)));
        assert_eq!(chosen(&[Candidate { in_set: false, ..in_set(None, RS256) }], &token), None);
    }

    #[test]
    fn a_thumbprint_comes_before_a_key_for_tokens_with_no_kid() {
        let keys = [in_set(None, RS256), Candidate { thumbprints: vec!["t".into()], ..in_set(Some("a"), RS256) }];
        assert_eq!(chosen(&keys, &Header { thumbprints: vec!["t".into()], ..header(None, RS256) }), Some((1, Named)));
        assert_eq!(chosen(&keys, &header(None, RS256)), Some((0, Named)));
    }

    #[test]
    fn with_no_kid_a_lone_key_is_inferred_and_two_are_never_tried_in_turn() {
        let keys = [in_set(Some("a"), RS256), in_set(Some("b"), RS256), in_set(Some("c"), ES256)];
        assert_eq!(chosen(&keys, &header(None, ES256)), Some((2, Inferred)));
        assert_eq!(chosen(&keys, &header(None, RS256)), None);
    }

    #[test]
    fn a_revoked_key_for_tokens_with_no_kid_is_picked_only_if_no_other_is() {
        let keys = [Candidate { revoked: true, ..in_set(None, RS256) }, in_set(Some("a"), RS256)];
        assert_eq!(chosen(&keys, &header(None, RS256)), Some((1, Inferred)));
        assert_eq!(chosen(&keys[..1], &header(None, RS256)), Some((0, Named)));
    }
}

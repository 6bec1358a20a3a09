//! The ids under which a token, its subject and its session are revoked, and the exact time of a token's issue.
//!
//! `iat` has whole seconds, which cannot order a password change and the login right after it. So a generated `jti`
//! is a version 7 UUID that holds the microsecond (RFC 9562, section 6.2, method 3). When the caller chose the `jti`
//! and the order matters, the microsecond goes into the header instead.
//!
//! The header can also put a token's issue later than the clock says. That is for a subject whose last revocation is
//! dated ahead of the clock, because the clock has gone back since. And it can put it earlier: an exchanged token has
//! the date of the first, and an API key's token is dated just after the last revocation that its minting saw.
//!
//! A `sid` alone does not tie a token to a session, because callers and other issuers have their own uses for that
//! claim. A session's tokens also have a `jti` whose last 48 bits are derived from the random end of their `sid`. In
//! the same way, a token is bound to its `api_key`, and an exchanged token to the last id in its header.

use sha2::{Digest, Sha256};
use uuid::{Uuid, Variant};

use super::Timestamp;
use super::claims::Registered;
use super::compact::{Header, Signed};
use super::lineage::{Credential, Lineage};

/// The earliest date that a header gives a token. Every revocation is later.
pub(super) const UNIX_EPOCH: Timestamp = Timestamp(0);

/// The ids under which a token can be revoked, and when it was issued.
pub struct Identity {
    /// The token's revocation id, from its `jti`. With no `jti`, it is a hash of the header and payload.
    pub token: Uuid,
    /// The revocation id of the token's `sub`, if it has one.
    pub subject: Option<Uuid>,
    /// The session, API key and other tokens of ours that the token stems from.
    pub lineage: Lineage,
    /// The earliest moment at which the token can have been minted.
    pub issued_at: Timestamp,
    /// Whether the `jti` gave that moment. It never does if a caller of `sign` chose it.
    pub is_dated_by_jti: bool,
    /// Whether another issuer minted the token, and so dated it by another clock.
    pub is_foreign: bool,
}

impl Identity {
    /// Derives a token's identity. `foreign` means that its key is another issuer's, so we did not mint it: it is then
    /// given no lineage, and any fraction of a second in its header or `jti` is ignored.
    pub fn of(token: &Signed, header: &Header, claims: &Registered, foreign: bool) -> Self {
        let uuid = claims.jti.and_then(canonical_uuid);
        let second = claims.iat.map(Timestamp::start_of_second);
        let our_second = second.filter(|_| !foreign);
        let by_header = our_second.zip(header.iat_micros).map(|(second, micros)| second.plus(micros).max(UNIX_EPOCH));
        let by_jti = our_second.zip(uuid).and_then(|(second, uuid)| time_in_uuid(uuid, second));
        // Never the signature: an ECDSA signature has a twin that anyone can compute.
        let token = uuid
            .or_else(|| claims.jti.map(token_revocation_id))
            .unwrap_or_else(|| digest(b"jws", token.signing_input()));
        Self {
            token,
            subject: claims.sub.map(subject_revocation_id),
            lineage: if foreign { Lineage::default() } else { lineage_of(token, header, claims) },
            issued_at: by_header.or(by_jti).or(second).unwrap_or(Timestamp::MIN),
            is_dated_by_jti: by_header.is_none() && by_jti.is_some(),
            is_foreign: foreign,
        }
    }
}

fn lineage_of(token: Uuid, header: &Header, claims: &Registered) -> Lineage {
    let is_bound = |&id: &Uuid| bound_to(token, id) == token;
    if let Some(lineage) = header.exchanged_from.as_ref().filter(|it| it.tokens.last().is_some_and(is_bound)) {
        return lineage.clone();
    }
    let bound = |claim: Option<&str>| claim.and_then(canonical_uuid).filter(is_bound);
    let session = bound(claims.sid).map(|id| Credential::Session(session_revocation_id(id)));
    let api_key = || bound(claims.api_key).map(|id| Credential::ApiKey(api_key_revocation_id(id)));
    Lineage { tokens: vec![], credential: session.or_else(api_key) }
}

/// Returns the id under which the token with this `jti` is revoked. A canonical UUID is used as it is, which keeps
/// recent tokens together in the index. Anything else is hashed.
pub fn token_revocation_id(jti: &str) -> Uuid {
    canonical_uuid(jti).unwrap_or_else(|| digest(b"jti", jti.as_bytes()))
}

/// Returns the id under which a subject is revoked: a hash of its `sub`.
pub fn subject_revocation_id(subject: &str) -> Uuid {
    digest(b"sub", subject.as_bytes())
}

/// Returns the id that, in the list of revoked subjects, revokes only the access tokens of a subject's sessions. It
/// differs from `subject`, the subject's own revocation id, in the last bit, so that both lie on one page of the index.
pub fn access_tokens_revocation_id(subject: Uuid) -> Uuid {
    Uuid::from_u128(subject.as_u128() ^ 1)
}

/// Returns the id that, in the list of revoked tokens, revokes all the tokens of a session: a hash of its `sid`.
pub fn session_revocation_id(sid: Uuid) -> Uuid {
    digest(b"sid", sid.as_bytes())
}

/// Returns the id that, in the list of revoked tokens, revokes all the tokens of an API key: a hash of its id.
pub fn api_key_revocation_id(id: Uuid) -> Uuid {
    digest(b"key", id.as_bytes())
}

/// Binds a `jti` to another id, by replacing its last 48 bits with that id's. The bits are inverted, so that the two
/// are never equal.
pub(super) fn bound_to(jti: Uuid, id: Uuid) -> Uuid {
    const SHARED: u128 = (1 << 48) - 1;
    Uuid::from_u128(jti.as_u128() & !SHARED | !id.as_u128() & SHARED)
}

/// Generates a version 7 UUID that holds `now` to the microsecond, so that ids sort by time.
pub fn new_id(now: Timestamp) -> Uuid {
    let micros = now.0.unsigned_abs();
    let time = ((micros / 1000) << 16) | 0x7000 | ((micros % 1000) * 4096).div_ceil(1000);
    Uuid::from_u64_pair(time, (rand::random::<u64>() >> 2) | (1 << 63))
}

/// Returns the timestamp in a `jti` that is a version 7 UUID, if it lies in the second that starts at `second`.
pub(super) fn time_within(jti: &str, second: Timestamp) -> Option<Timestamp> {
    time_in_uuid(canonical_uuid(jti)?, second)
}

fn time_in_uuid(uuid: Uuid, second: Timestamp) -> Option<Timestamp> {
    if uuid.get_version_num() != 7 || uuid.get_variant() != Variant::RFC4122 {
        return None;
    }
    let (time, _) = uuid.as_u64_pair();
    let at = Timestamp(((time >> 16) * 1000 + (time & 0xfff) * 1000 / 4096) as i64);
    (at.start_of_second() == second).then_some(at)
}

/// Parses a UUID in its lower-case, hyphenated form only, so that two different `jti` never share an id.
fn canonical_uuid(text: &str) -> Option<Uuid> {
    let canonical = text.len() == 36 && !text.bytes().any(|b| b.is_ascii_uppercase());
    canonical.then(|| Uuid::try_parse(text).ok())?
}

fn digest(domain: &[u8; 3], text: &[u8]) -> Uuid {
    let hash = Sha256::new().chain_update(domain).chain_update(text).finalize();
    Uuid::from_bytes(std::array::from_fn(|i| hash[i]))
}

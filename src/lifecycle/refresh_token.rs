//! Refresh tokens, and what is stored to recognise them.
//!
//! A token is a prefix and then, in base64url: the session's id; a secret that all the session's tokens share; a part
//! of its own; and a checksum, so that a damaged token does not pass for a stolen one. Each token's own part is an
//! HMAC, under its parent, of a random salt. The salt is stored, so whoever holds the parent can be given the same
//! child again, while the stored hashes and salt yield no token at all.
//!
//! The second half of the shared secret is an HMAC, under the app's secret, of the session's id and the first half. So
//! the app knows its own token even when a failover has lost the session's row.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::jose::compact::trim_whitespace_and_bom;

/// What every token starts with, so that secret scanners can find it and a later format can differ.
pub const PREFIX: &str = "pgrt1_";
const CHECKSUM_BYTES: usize = 4;
/// How much of the shared secret is random. The rest is its tag.
const RANDOM_BYTES: usize = 16;

/// A hash, a secret or a salt.
pub type Bytes = [u8; 32];

/// The key with which an app tags its refresh tokens.
pub struct AppSecret(pub [u8; 16]);

/// A refresh token whose checksum holds. Only its session's [`Chain`] can say whether it is genuine.
#[derive(Clone)]
pub struct RefreshToken {
    session: Uuid,
    shared: Bytes,
    own: Bytes,
}

/// The stored state of a session's refresh tokens: enough to recognise one, but not to make one.
#[derive(Clone, Copy)]
pub struct Chain {
    pub shared_hash: Bytes,
    pub current_hash: Bytes,
    /// The random bytes from which the parent token made the current one.
    pub salt: Bytes,
}

/// Which of a session's tokens was presented.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generation {
    Current,
    Parent,
    Older,
}

impl RefreshToken {
    /// Parses a refresh token, ignoring whitespace around it. Returns `None` if its prefix, length or checksum is
    /// wrong.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; 16 + 32 + 32 + CHECKSUM_BYTES];
        let length = URL_SAFE_NO_PAD
            .decode_slice(trim_whitespace_and_bom(text).strip_prefix(PREFIX.as_bytes())?, &mut bytes)
            .ok()?;
        let (&session, rest) = bytes[..length].split_first_chunk()?;
        let (&shared, rest) = rest.split_first_chunk()?;
        let (&own, checksum) = rest.split_first_chunk()?;
        Some(Self { session: Uuid::from_bytes(session), shared, own }).filter(|token| token.checksum() == checksum)
    }

    /// Returns the token as the text that a client holds.
    pub fn encode(&self) -> String {
        PREFIX.to_owned() + &URL_SAFE_NO_PAD.encode([&self.bytes()[..], &self.checksum()].concat())
    }

    /// Returns the id of the session that the token names.
    pub fn session(&self) -> Uuid {
        self.session
    }

    /// Whether the token is one of the session whose [`Chain::shared_hash`] this is.
    pub fn has_shared_hash(&self, shared_hash: &Bytes) -> bool {
        hash(b"share", &self.shared) == *shared_hash
    }

    /// Whether the app with this secret has made the token, or another of the same session.
    pub fn is_tagged_with(&self, secret: &AppSecret) -> bool {
        self.tag(secret).verify_truncated_left(&self.shared[RANDOM_BYTES..]).is_ok()
    }

    fn tag(&self, secret: &AppSecret) -> Hmac<Sha256> {
        hmac(&secret.0).chain_update(self.session.as_bytes()).chain_update(&self.shared[..RANDOM_BYTES])
    }

    fn bytes(&self) -> Vec<u8> {
        [&self.session.as_bytes()[..], &self.shared, &self.own].concat()
    }

    fn checksum(&self) -> [u8; CHECKSUM_BYTES] {
        let hash = hash(b"check", &self.bytes());
        std::array::from_fn(|i| hash[i])
    }

    fn hash(&self) -> Bytes {
        hash(b"token", &self.bytes())
    }

    fn child(&self, salt: &Bytes) -> Self {
        Self { own: hmac(&self.bytes()).chain_update(salt).finalize().into_bytes().into(), ..*self }
    }
}

impl Chain {
    /// Starts a session's chain, and gives its first token. The tokens are tagged if the app has a secret.
    pub fn start(session: Uuid, secret: Option<&AppSecret>) -> (Self, RefreshToken) {
        let mut token = RefreshToken { session, shared: rand::random(), own: rand::random() };
        if let Some(secret) = secret {
            let tag = token.tag(secret).finalize().into_bytes();
            token.shared[RANDOM_BYTES..].copy_from_slice(&tag[..size_of::<Bytes>() - RANDOM_BYTES]);
        }
        (Self { shared_hash: hash(b"share", &token.shared), current_hash: token.hash(), salt: [0; 32] }, token)
    }

    /// Whether the token is one of this session's. Only hashes are compared, so the time taken reveals nothing.
    pub fn owns(&self, token: &RefreshToken) -> bool {
        token.has_shared_hash(&self.shared_hash)
    }

    /// Returns whether a token that the chain [owns](Self::owns) is the current one, its parent, or older.
    pub fn generation_of(&self, token: &RefreshToken) -> Generation {
        if token.hash() == self.current_hash {
            Generation::Current
        } else if self.current_from(token).hash() == self.current_hash {
            Generation::Parent
        } else {
            Generation::Older
        }
    }

    /// Rotates the refresh token: derives a new current token from `current`, which becomes its parent, and returns it.
    pub fn advance(&mut self, current: &RefreshToken) -> RefreshToken {
        self.salt = rand::random();
        let child = current.child(&self.salt);
        self.current_hash = child.hash();
        child
    }

    /// Erases the salt, so that the parent token counts as [`Generation::Older`] and can no longer be retried.
    pub fn forget_parent(&mut self) {
        self.salt = [0; 32];
    }

    /// Derives the current token again from its parent, for a retry inside the reuse window.
    pub fn current_from(&self, parent: &RefreshToken) -> RefreshToken {
        parent.child(&self.salt)
    }
}

fn hmac(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

fn hash(purpose: &[u8; 5], bytes: &[u8]) -> Bytes {
    Sha256::new().chain_update(purpose).chain_update(bytes).finalize().into()
}

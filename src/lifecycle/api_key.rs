//! The text of an API key, and what is stored to recognise it.
//!
//! A key is a prefix, 32 random letters and digits, and six more as a checksum. The checksum and the stored hash are
//! different parts of one SHA-256. With 190 random bits, a key needs no slow hash.

use rand::distr::{Alphanumeric, SampleString};
use sha2::{Digest, Sha256};
use uuid::Uuid;

/// What every key starts with, so that secret scanners can find it and a later format can differ.
pub const PREFIX: &str = "pgak1_";
const RANDOM_CHARS: usize = 32;
const CHECKSUM_CHARS: usize = 6;
const HINT_CHARS: usize = 4;
const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// A key that has just been made.
pub struct NewKey {
    pub text: String,
    pub hash: Uuid,
    /// The end of the checksum, by which a person can tell keys apart.
    pub hint: String,
}

impl NewKey {
    pub fn generate() -> Self {
        let mut text = PREFIX.to_owned() + &Alphanumeric.sample_string(&mut rand::rng(), RANDOM_CHARS);
        let (hash, checksum) = hash_and_checksum(text.as_bytes());
        text.extend(checksum.map(char::from));
        Self { hint: format!("{PREFIX}...{}", &text[text.len() - HINT_CHARS..]), text, hash }
    }
}

/// Whether a trimmed text starts as a key does, even if the rest is damaged.
pub fn has_prefix(text: &[u8]) -> bool {
    text.starts_with(PREFIX.as_bytes())
}

/// Returns the hash under which a key is stored, or `None` if its prefix, length or checksum is wrong.
pub fn hash_of(text: &[u8]) -> Option<Uuid> {
    let (body, checksum) = text.split_at_checked(PREFIX.len() + RANDOM_CHARS)?;
    let (hash, expected) = hash_and_checksum(body);
    (has_prefix(body) && checksum == expected).then_some(hash)
}

fn hash_and_checksum(body: &[u8]) -> (Uuid, [u8; CHECKSUM_CHARS]) {
    let digest = Sha256::digest(body);
    let checksum = std::array::from_fn(|i| ALPHABET[usize::from(digest[16 + i]) % ALPHABET.len()]);
    (Uuid::from_bytes(std::array::from_fn(|i| digest[i])), checksum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_with_any_character_changed_added_or_cut_off_is_not_read() {
        let NewKey { text, hash, .. } = NewKey::generate();
        assert_eq!(hash_of(text.as_bytes()), Some(hash));
        assert_eq!(hash_of(format!("{text}a").as_bytes()), None);
        for position in 0..text.len() {
            let mut changed = text.clone().into_bytes();
            changed[position] ^= 1;
            assert_eq!((hash_of(&changed), hash_of(&changed[..position])), (None, None));
        }
    }
}

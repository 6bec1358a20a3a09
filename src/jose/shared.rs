//! A cache of verified signatures, which processes share so that each signature is checked once.
//!
//! An entry is a keyed digest of a public key, its algorithm, a message and a signature. It states only that this
//! signature is valid under this key, which can never become false, so nothing is ever invalidated.
//!
//! There is no lock. An entry is two words, and a reader that races a writer may see halves of different entries. To
//! whoever lacks the table's secret, such a pair is no likelier to match than any other 128 bits.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::engine::Verifier;

/// Four entries, which fill one CPU cache line.
type Bucket = [[AtomicU64; 2]; 4];

/// The cache of verified signatures, in memory that all connections share.
pub struct SharedSignatures<'a> {
    mac: Hmac<Sha256>,
    buckets: &'a [Bucket],
}

impl<'a> SharedSignatures<'a> {
    /// Creates a view of the cache stored in `words`, which must be all zeroes before their first use. `secret` keys
    /// the digests. Returns `None` if the words are too few for one bucket.
    pub fn new(secret: &[u8], words: &'a [AtomicU64]) -> Option<Self> {
        let buckets = words.as_chunks().0.as_chunks().0;
        Some(Self { mac: Hmac::new_from_slice(secret).ok()?, buckets }).filter(|_| !buckets.is_empty())
    }

    /// Verifies a signature, with the same result as `key.verify`. A cache hit skips the check, and a valid signature
    /// is added to the cache. HMACs are never cached.
    pub fn verify(&self, key: &Verifier, message: &[u8], signature: &[u8]) -> bool {
        self.recall_or(key, message, signature, || key.verify(message, signature))
    }

    fn recall_or(&self, key: &Verifier, message: &[u8], signature: &[u8], check: impl FnOnce() -> bool) -> bool {
        // An HMAC has no public key, and costs no more than a look-up.
        let Some(fingerprint) = key.fingerprint() else { return check() };
        let mac = self.mac.clone().chain_update(fingerprint).chain_update((message.len() as u64).to_le_bytes());
        let digest = mac.chain_update(message).chain_update(signature).finalize().into_bytes();
        let [first, second, index, victim] = std::array::from_fn(|i| u64::from_le_bytes(digest.as_chunks().0[i]));

        let bucket = &self.buckets[(index % self.buckets.len() as u64) as usize];
        if bucket.iter().any(|[a, b]| a.load(Relaxed) == first && b.load(Relaxed) == second) {
            return true;
        }
        let holds = check();
        if holds {
            let free = bucket.iter().find(|[a, _]| a.load(Relaxed) == 0);
            // The bucket's contents are mixed into the choice of a victim, so that two live entries do not evict each
            // other for ever.
            let [a, b] = free.unwrap_or_else(|| {
                &bucket[(bucket.iter().fold(victim, |mix, [a, _]| mix ^ a.load(Relaxed)) % 4) as usize]
            });
            a.store(first, Relaxed);
            b.store(second, Relaxed);
        }
        holds
    }

    /// Counts the entries in use, by scanning the whole cache.
    pub fn count(&self) -> usize {
        self.buckets.iter().flatten().filter(|[a, _]| a.load(Relaxed) != 0).count()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::jose::Algorithm;
    use crate::jose::engine::Signer;
    use crate::jose::keys::Key;

    fn words(count: usize) -> Vec<AtomicU64> {
        (0..count).map(|_| AtomicU64::new(0)).collect()
    }

    #[test]
    fn an_entry_spares_the_check_for_exactly_its_own_key_algorithm_message_and_signature() {
        let (words, key) = (words(1024), Key::generate(Algorithm::RS256, 2048, &|| {}).unwrap());
        let signature = Signer::new(&key).unwrap().sign(b"message").unwrap();
        // Each time with a new verifier and a new view of the table, as in another process.
        let ask = |secret: &[u8], key: &Key, message: &[u8], signature: &[u8]| {
            let (verifier, checked) = (Verifier::new(key).unwrap(), Cell::new(false));
            let check = || !checked.replace(true) && verifier.verify(message, signature);
            let holds = SharedSignatures::new(secret, &words).unwrap().recall_or(&verifier, message, signature, check);
            (holds, checked.get())
        };
        assert_eq!([(); 2].map(|()| ask(b"s", &key, b"message", &signature)), [(true, true), (true, false)]);
        assert_eq!(ask(b"another secret", &key, b"message", &signature), (true, true));

        let as_pss = Key::from_stored(Algorithm::PS256, key.public().map(Into::into), None);
        let other = Key::generate(Algorithm::RS256, 2048, &|| {}).unwrap();
        let shifted = [b"e", &signature[..]].concat();
        for (key, message, signature) in [
            (&other, &b"message"[..], &signature[..]),
            (&as_pss, b"message", &signature),
            (&key, b"massage", &signature),
            (&key, b"messag", &shifted),
            (&key, b"message", &signature[1..]),
        ] {
            assert_eq!([(); 2].map(|()| ask(b"s", key, message, signature)), [(false, true); 2]);
        }
    }

    #[test]
    fn threads_that_fight_over_one_bucket_get_no_wrong_answer() {
        let (words, key) = (words(8), Key::generate(Algorithm::EdDSA, 0, &|| {}).unwrap());
        let contend = || {
            let (table, verifier) = (SharedSignatures::new(b"s", &words).unwrap(), Verifier::new(&key).unwrap());
            for n in (0..12u8).cycle().take(100_000) {
                assert_eq!(table.recall_or(&verifier, &[n], b"", || n % 2 == 0), n % 2 == 0);
            }
            assert_eq!(table.count(), 4);
        };
        std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(contend)).into_iter().for_each(|thread| thread.join().unwrap())
        });
    }
}

//! Sealing: secrets are encrypted under a master key before they reach a table.
//!
//! A sealed value is a format byte, a random 24-byte nonce, and XChaCha20-Poly1305 ciphertext. The associated data is
//! the app's id, the tenant, the `kid` and the algorithm, so the value opens in its own row only.

use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, Payload};
use zeroize::Zeroizing;

use super::key::KeyRow;
use super::master_key;
use super::schema::KEY_BY_SEALED;
use crate::jose::keys::{Key, KeyError, Secret};
use crate::pg::error::{Error, Result};
use crate::pg::table::Condition::Bool;

const FORMAT: u8 = 1;
const NONCE_BYTES: usize = 24;
/// How many sealed keys may fail to open before the master key counts as wrong, and not the rows as damaged.
const MAX_UNSEAL_ATTEMPTS: usize = 16;

/// The master keys, loaded for the length of one operation. The first seals, and any may unseal.
pub struct MasterKeys(Vec<XChaCha20Poly1305>);

impl MasterKeys {
    /// Loads the master keys from `pg_jwt_keys.master_key_file`. There are none if that GUC is not set.
    pub fn open() -> Result<Self> {
        master_key::load().map(Self)
    }

    /// Loads the master keys for storing a new secret. Fails if there are sealed keys and none of those tried can be
    /// unsealed, so that a wrong or missing setting never leaves a key unsealed, or sealed under a key that nobody will
    /// keep. The caller's lock on its app keeps `reseal` from missing a key that is sealed under the file as it is now.
    pub fn open_for_storing() -> Result<Self> {
        let master_keys = Self::open()?;
        let (mut tried, mut failure) = (0, None);
        KEY_BY_SEALED.find(&[Bool(true)], |row| {
            failure = master_keys.unseal(&KeyRow::read(row)?).err();
            tried += 1;
            Ok((failure.is_none() || tried == MAX_UNSEAL_ATTEMPTS).then_some(()))
        })?;
        failure.map_or(Ok(master_keys), Err)
    }

    /// Whether there is a master key, so that secrets are stored sealed.
    pub fn seals(&self) -> bool {
        !self.0.is_empty()
    }

    /// Sets a row's secret in memory, sealed under the first master key if there is one.
    pub fn store(&self, row: &mut KeyRow, secret: &[u8]) -> Result<()> {
        let stored = match self.0.first() {
            None => secret.to_vec(),
            Some(master) => {
                let nonce: [u8; NONCE_BYTES] = rand::random();
                let sealed = master.encrypt(&nonce.into(), Payload { msg: secret, aad: &binding(row) });
                [&[FORMAT][..], &nonce[..], &sealed.map_err(|_| KeyError::TooLarge)?].concat()
            }
        };
        (row.sealed, row.secret) = (self.seals(), Some(Zeroizing::new(stored)));
        Ok(())
    }

    /// Returns a row's plaintext secret and, if it was sealed, the index of the master key that unsealed it.
    pub fn unseal(&self, row: &KeyRow) -> Result<(Secret, Option<usize>)> {
        let stored = row.secret.as_ref().ok_or(KeyError::NoPrivateKey)?;
        if !row.sealed {
            return Ok((stored.clone(), None));
        }
        if !self.seals() {
            return Err(Error::wrong_state("keys are sealed, but pg_jwt_keys.master_key_file is not set"));
        }
        let aad = binding(row);
        let parts = stored.strip_prefix(&[FORMAT]).and_then(<[u8]>::split_first_chunk::<NONCE_BYTES>);
        let opened = self.0.iter().enumerate().find_map(|(position, master)| {
            let (&nonce, msg) = parts?;
            let secret = master.decrypt(&nonce.into(), Payload { msg, aad: &aad }).ok()?;
            Some((Zeroizing::new(secret), Some(position)))
        });
        opened.ok_or_else(|| {
            Error::wrong_state("no key in pg_jwt_keys.master_key_file unseals a stored key")
                .hint("Put the master key that sealed it back into the file, on any line.")
        })
    }
}

fn binding(row: &KeyRow) -> Vec<u8> {
    // No text has a NUL in it, so the parts cannot run into each other.
    format!("{}\0{}\0{}\0{}", row.app_id, row.tenant, row.kid, row.life.algorithm).into_bytes()
}

impl KeyRow {
    /// Returns the key with its secret unsealed. The master key file is read only for a sealed key.
    pub fn private_key(&self) -> Result<Key> {
        let master_keys = if self.sealed { MasterKeys::open()? } else { MasterKeys(vec![]) };
        Ok(Key::from_stored(self.life.algorithm, self.public.clone(), Some(master_keys.unseal(self)?.0)))
    }
}

//! Signing and verifying with a key that the caller holds, and no app.

use std::rc::Rc;

use sha2::{Digest, Sha256};

use crate::jose::claims::{Claims, Expected};
use crate::jose::compact::{self, Header, Unverified};
use crate::jose::engine::{Signer, Verifier};
use crate::jose::keys::{Key, NamedKey, check_size, is_set, read_key, read_set};
use crate::jose::mint::{Issuer, Request, mint};
use crate::jose::{Algorithm, Reason, Rejection, Timestamp};
use crate::lifecycle::Settings;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::pg::jsonb::JsonbBuffer;
use crate::store::cache::Cache;

type Named<T> = (Option<String>, T);

thread_local! {
    static SIGNERS: Cache<[u8; 32], Rc<Named<Signer>>> = Cache::new(8);
    /// Eight keys or small sets, or one set of the greatest size.
    static VERIFIERS: Cache<[u8; 32], Rc<Vec<Named<Verifier>>>> = Cache::new(8 * SMALL_SET);
}
const SMALL_SET: usize = 125;

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Text(&'a str),
    Secret(&'a [u8]),
}

#[derive(Clone, Copy)]
pub struct OwnKey<'a> {
    pub source: Source<'a>,
    pub algorithm: Option<Algorithm>,
}

impl OwnKey<'_> {
    pub fn sign(self, request: Request) -> Result<String> {
        let key = SIGNERS.with(|signers| {
            signers.get_or_load(&self.digest()?, || {
                let NamedKey { key, kid } = self.read()?;
                Ok((Rc::new((kid, Signer::new(&key)?)), 1))
            })
        })?;
        let issuer = Issuer {
            signer: &key.1,
            kid: key.0.as_deref(),
            name: None,
            aliases: &[],
            audience: None,
            lifetime: Settings::DEFAULT_LIFETIME,
            latest_expiry: Timestamp::MAX,
            needs_stamp: false,
            session: None,
        };
        Ok(mint(request, &issuer, backend::now())?.token)
    }

    pub fn verify(self, token: &[u8], expected: &Expected) -> Result<JsonbBuffer> {
        let keys = VERIFIERS.with(|verifiers| {
            verifiers.get_or_load(&self.digest()?, || {
                let keys = self.verifiers()?;
                let weight = keys.len().max(SMALL_SET);
                Ok((Rc::new(keys), weight))
            })
        })?;
        let unverified = Unverified::decode(compact::trim(token)?)?;
        let header = unverified.header()?;
        let signed = unverified.verify(&header, self.choose(&keys, &header)?)?;
        let claims = Claims::of(&signed)?;
        claims.terms(&header)?.0.check(expected)?;
        Ok(JsonbBuffer::build(claims.json()).map_err(Rejection::from)?)
    }

    /// A lone key serves unless it and the token have different ids. Among several, the `kid` must name one.
    fn choose<'k>(self, keys: &'k [Named<Verifier>], header: &Header) -> Result<&'k Verifier, Rejection> {
        let chosen = match keys {
            [(kid, key)] if kid.is_none() || header.kid.is_none() => Some(key),
            _ => keys
                .iter()
                .find(|(kid, _)| kid.is_some() && kid.as_deref() == header.kid.as_deref())
                .map(|(_, key)| key),
        };
        match chosen {
            None => Err(Reason::UnknownKey.because("The token's kid selects none of the keys given.")),
            Some(key) if self.algorithm.is_some_and(|asked| asked != key.algorithm()) => {
                Err(Reason::AlgorithmMismatch.because("The token's key is not for the algorithm asked for."))
            }
            Some(key) => Ok(key),
        }
    }

    fn verifiers(self) -> Result<Vec<Named<Verifier>>> {
        let keys = match self.source {
            Source::Text(text) if is_set(text) => {
                let entries = read_set(text, self.algorithm, &backend::check_for_interrupts)?.into_iter();
                entries.filter_map(|entry| Some(NamedKey { key: entry.key.ok()?, kid: entry.kid })).collect()
            }
            _ => vec![self.read()?],
        };
        if keys.is_empty() {
            return Err(Error::bad_argument("key set has no usable key"));
        }
        keys.into_iter().map(|NamedKey { key, kid }| Ok((kid, Verifier::new(&key)?))).collect()
    }

    fn read(self) -> Result<NamedKey> {
        Ok(match self.source {
            Source::Text(text) => read_key(text, self.algorithm, None)?,
            Source::Secret(secret) => NamedKey { key: Key::from_secret(secret, self.algorithm)?, kid: None },
        })
    }

    /// The cache keeps no copy of the key's text.
    fn digest(self) -> Result<[u8; 32]> {
        let (kind, bytes) = match self.source {
            Source::Text(text) => (0, text.as_bytes()),
            Source::Secret(secret) => (1, secret),
        };
        check_size(bytes)?;
        let algorithm = self.algorithm.map_or(u8::MAX, |algorithm| algorithm as u8);
        Ok(Sha256::new().chain_update([kind, algorithm]).chain_update(bytes).finalize().into())
    }
}

//! Signing and verifying with a key that the caller holds, and no app.

use std::rc::Rc;

use sha2::{Digest, Sha256};

use super::signing;
use crate::jose::choice::{Candidate, KeyMatch, choose};
use crate::jose::claims::{Claims, Expected};
use crate::jose::compact::{self, Header, Unverified};
use crate::jose::engine::{Signer, Verifier};
use crate::jose::keys::{Entry, Key, KeyMetadata, KeyOrSet, NamedKey, check_size, read_key, read_key_or_set};
use crate::jose::mint::{self, Issuer, Request, mint};
use crate::jose::{Algorithm, Reason, Rejection, Timestamp};
use crate::lifecycle::Settings;
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::jsonb::JsonbBuffer;
use crate::store::cache::Cache;
use crate::store::error::no_usable_key;

struct ParsedKey {
    about: Candidate,
    issuer: Option<String>,
    verifier: Verifier,
}

impl ParsedKey {
    fn new(NamedKey { key, kid, metadata }: NamedKey, in_set: bool, serves_no_kid: bool) -> Result<Self> {
        let (algorithm, KeyMetadata { issuer, thumbprints }) = (key.algorithm(), metadata);
        let about = Candidate { kid, algorithm, thumbprints, serves_no_kid, in_set, revoked: false };
        Ok(Self { about, issuer, verifier: Verifier::new(&key)? })
    }
}

/// A signer, after its `kid` if it has one.
type NamedSigner = (Option<String>, Signer);

thread_local! {
    static SIGNERS: Cache<[u8; 32], Rc<NamedSigner>> = Cache::new(8);
    /// Eight keys or small sets, or one large set.
    static VERIFIERS: Cache<[u8; 32], Rc<Vec<ParsedKey>>> = Cache::new(VERIFIERS_WEIGHT);
}
const VERIFIERS_WEIGHT: usize = 1000;

/// A key as the caller gave it: in one of the text forms, or as the bytes of an HMAC secret.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Text(&'a str),
    Secret(&'a [u8]),
}

impl<'a> Source<'a> {
    fn bytes(self) -> &'a [u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Secret(secret) => secret,
        }
    }
}

/// A caller's key, with the algorithm that the call names.
#[derive(Clone, Copy)]
pub struct GivenKey<'a> {
    pub source: Source<'a>,
    pub algorithm: Option<Algorithm>,
}

impl GivenKey<'_> {
    /// Mints a token with this key. The parsed key is cached under a hash of its bytes.
    pub fn sign(self, request: Request) -> Result<String> {
        let key = SIGNERS.with(|signers| {
            signers.get_or_load(&self.digest()?, || {
                let NamedKey { key, kid, .. } = self.read()?;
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
            subject_revoked_at: None,
            keeps_iat: true,
            source: mint::Source::Caller,
        };
        Ok(signing::warn_if_exp_in_millis(mint(request, &issuer, backend::now())?))
    }

    /// Verifies a token with this key or key set, checks its claims against `expected`, and returns them. It checks no
    /// revocation list.
    pub fn verify(self, token: &[u8], expected: &Expected) -> Result<JsonbBuffer> {
        let keys = VERIFIERS.with(|verifiers| {
            verifiers.get_or_load(&self.digest()?, || {
                let keys = self.verifiers()?;
                // Each key weighs one, or one for each KiB of its text if that is more.
                let weight = keys.len().max(self.source.bytes().len() / 1024);
                Ok((Rc::new(keys), weight.max(VERIFIERS_WEIGHT / 8)))
            })
        })?;
        let unverified = Unverified::decode(compact::trim(token)?)?;
        let header = unverified.header()?;
        let (key, key_match) = self.choose(&keys, &header)?;
        let signed = unverified.verify(&header, &key.verifier).map_err(|failure| key_match.explain(failure))?;
        let claims = Claims::of(&signed)?;
        let (validity, _) = claims.validity(&header)?;
        validity.check(expected)?;
        validity.check_issuer_of_key(key.issuer.as_deref())?;
        Ok(JsonbBuffer::build(claims.json()).map_err(Rejection::from)?)
    }

    fn choose<'k>(self, keys: &'k [ParsedKey], header: &Header) -> Result<(&'k ParsedKey, KeyMatch), Rejection> {
        let (index, key_match) = match keys {
            // The caller has chosen a single key, unless it and the token have different ids.
            [only] if !only.about.in_set && (only.about.kid.is_none() || header.kid.is_none()) => (0, KeyMatch::Named),
            _ => choose(&keys.iter().map(|key| &key.about).collect::<Vec<_>>(), header)?,
        };
        if self.algorithm.is_some_and(|asked| asked != keys[index].about.algorithm) {
            Err(Reason::AlgorithmMismatch.because("The token's key is for another algorithm than the one requested."))
        } else {
            Ok((&keys[index], key_match))
        }
    }

    fn verifiers(self) -> Result<Vec<ParsedKey>> {
        let read = match self.source {
            Source::Text(text) => read_key_or_set(text, self.algorithm, &backend::check_for_interrupts)?,
            Source::Secret(_) => KeyOrSet::Key(self.read()?),
        };
        let entries = match read {
            KeyOrSet::Key(key) => return Ok(vec![ParsedKey::new(key, false, false)?]),
            KeyOrSet::Set(entries) => entries,
        };
        if entries.iter().all(|entry| entry.key.is_err()) {
            let reasons = entries.into_iter().filter_map(|entry| entry.key.err()).map(|error| error.to_string());
            return Err(no_usable_key(reasons));
        }
        let usable = entries.into_iter().filter_map(|Entry { kid, key, serves_no_kid }| {
            key.ok().map(|(key, metadata)| ParsedKey::new(NamedKey { key, kid, metadata }, true, serves_no_kid))
        });
        usable.collect()
    }

    fn read(self) -> Result<NamedKey> {
        Ok(match self.source {
            Source::Text(text) => read_key(text, self.algorithm, None)?,
            Source::Secret(secret) => Key::from_likely_secret(secret, self.algorithm)?.into(),
        })
    }

    /// The cache keeps no copy of the key's text.
    fn digest(self) -> Result<[u8; 32]> {
        let (kind, bytes) = (u8::from(matches!(self.source, Source::Secret(_))), self.source.bytes());
        check_size(bytes)?;
        let algorithm = self.algorithm.map_or(u8::MAX, |algorithm| algorithm as u8);
        Ok(Sha256::new().chain_update([kind, algorithm]).chain_update(bytes).finalize().into())
    }
}

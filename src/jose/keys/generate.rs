//! New keys, from the operating system's random generator.

use rand::rngs::{SysError, SysRng};
use rand::{TryCryptoRng, TryRng};
use rsa::Generate;
use zeroize::Zeroizing;

use super::curve::on_curve;
use super::kind::Kind;
use super::material::Material;
use super::ml_dsa::SEED_BYTES;
use super::{Key, KeyError};
use crate::jose::{Algorithm, Curve, Scheme};

impl Key {
    /// Generates a key for `algorithm`. `rsa_bits` is the size of the modulus, and matters only for RSA.
    ///
    /// Finding RSA primes can take seconds. `check_interrupts` is called along the way, and may unwind to cancel the
    /// search.
    pub fn generate(algorithm: Algorithm, rsa_bits: usize, check_interrupts: &dyn Fn()) -> Result<Self, KeyError> {
        let mut rng = InterruptibleRng(check_interrupts);
        let mut random = |length| {
            let mut bytes = Zeroizing::new(vec![0; length]);
            rng.try_fill_bytes(&mut bytes).map(|()| bytes).map_err(|_| KeyError::NoRandomness)
        };
        let kind = Kind::of(algorithm);
        let Material { public, secret, .. } = match algorithm.scheme() {
            Scheme::Hmac(hash) => Material::from_secret(&random(hash.bytes())?),
            Scheme::Ed25519 => Material::from_ed25519_seed(&random(32)?)?,
            Scheme::MlDsa(set) => Material::from_ml_dsa_seed(set, &random(SEED_BYTES)?, None)?,
            Scheme::Ecdsa(curve) => on_curve!(curve, c => {
                let key = c::SecretKey::try_generate_from_rng(&mut rng).map_err(|_| KeyError::NoRandomness)?;
                Material::pair(kind, &key.public_key(), &key)?
            }),
            Scheme::RsaPkcs1(_) | Scheme::RsaPss(_) => {
                let key = rsa::PrivateKey::new(&mut rng, rsa_bits).map_err(|_| KeyError::NoRandomness)?;
                Material::pair(kind, key.as_public_key(), &key)?
            }
        };
        Ok(Self { algorithm, public, secret })
    }
}

/// The operating system's random generator, with a check for interrupts before each draw.
struct InterruptibleRng<'a>(&'a dyn Fn());

impl InterruptibleRng<'_> {
    fn source(&self) -> SysRng {
        self.0();
        SysRng
    }
}

impl TryRng for InterruptibleRng<'_> {
    type Error = SysError;

    fn try_next_u32(&mut self) -> Result<u32, SysError> {
        self.source().try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, SysError> {
        self.source().try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), SysError> {
        self.source().try_fill_bytes(bytes)
    }
}

impl TryCryptoRng for InterruptibleRng<'_> {}

//! PEM files: which blocks make a key, and writing one back.

use pkcs8::der::Decode;
use pkcs8::pkcs5::pbes2::Kdf;
use pkcs8::{EncryptedPrivateKeyInfoRef, LineEnding};
use zeroize::Zeroizing;

use super::material::Material;
use super::{Key, KeyError, Secret};

const MAX_ITERATIONS: u32 = 1_000_000;
/// scrypt's N * r * p. This is 256 MiB of memory, and 16 times what OpenSSL uses.
const MAX_SCRYPT_COST: u128 = 1 << 21;

pub fn read(text: &str, password: Option<&str>) -> Result<Material, KeyError> {
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(KeyError::UnsupportedEncryption);
    }
    let blocks = ::pem::parse_many(on_one_line(text)).map_err(|_| KeyError::Damaged("PEM text"))?;
    let (mut private, mut public, mut certificates) = (vec![], vec![], vec![]);
    for block in blocks {
        let label = block.tag().to_owned();
        let der = Zeroizing::new(block.into_contents());
        match label.as_str() {
            "OPENSSH PRIVATE KEY" => return Err(KeyError::OpenSshPrivate),
            "CERTIFICATE" => certificates.push(der),
            _ if label.ends_with("PRIVATE KEY") => private.push((label, der)),
            _ if label.ends_with("PUBLIC KEY") => public.push((label, der)),
            _ => {}
        }
    }
    if private.len() > 1 || public.len() > 1 {
        return Err(KeyError::SeveralKeys);
    }
    // In a chain, the first certificate is the key's own.
    let certified = certificates.first().map(|der| Material::from_certificate(der));
    let keys = private.iter().chain(&public).map(|(label, der)| read_block(label, der, password));
    let mut halves = keys.chain(certified);
    let key = halves.next().ok_or(KeyError::Damaged("PEM text"))??;
    halves.try_fold(key, |key, other| key.matching(&other?))
}

/// Line breaks mean nothing in PEM, so it does not matter what an environment variable or a paste made of them.
fn on_one_line(text: &str) -> Secret {
    let mut line = Zeroizing::new(Vec::with_capacity(text.len() + 1));
    let mut after_backslash = false;
    for char in text.chars() {
        let is_gap = char.is_whitespace() || char == '\\' || (after_backslash && matches!(char, 'n' | 'r' | 't'));
        after_backslash = char == '\\';
        if !is_gap {
            line.extend_from_slice(char.encode_utf8(&mut [0; 4]).as_bytes());
        } else if line.last() != Some(&b' ') {
            line.push(b' ');
        }
    }
    line
}

fn read_block(label: &str, der: &[u8], password: Option<&str>) -> Result<Material, KeyError> {
    match label {
        "PRIVATE KEY" => Material::from_pkcs8(der),
        "ENCRYPTED PRIVATE KEY" => decrypt(der, password.ok_or(KeyError::NeedsPassword)?),
        "RSA PRIVATE KEY" => Material::from_pkcs1_private(der),
        "EC PRIVATE KEY" => Material::from_sec1(der, None),
        "PUBLIC KEY" => Material::from_spki(der),
        "RSA PUBLIC KEY" => Material::from_pkcs1_public(der),
        _ => Err(KeyError::UnsupportedType),
    }
}

fn decrypt(der: &[u8], password: &str) -> Result<Material, KeyError> {
    let info = EncryptedPrivateKeyInfoRef::from_der(der).map_err(|_| KeyError::UnsupportedEncryption)?;
    let affordable = match info.encryption_algorithm.pbes2().map(|scheme| &scheme.kdf) {
        Some(Kdf::Pbkdf2(kdf)) => kdf.iteration_count <= MAX_ITERATIONS,
        // The pkcs5 crate panics on a cost of zero.
        Some(Kdf::Scrypt(kdf)) if !kdf.cost_parameter.is_power_of_two() => {
            return Err(KeyError::Damaged("encrypted key"));
        }
        Some(Kdf::Scrypt(kdf)) => {
            u128::from(kdf.cost_parameter) * u128::from(kdf.block_size) * u128::from(kdf.parallelization)
                <= MAX_SCRYPT_COST
        }
        _ => return Err(KeyError::UnsupportedEncryption),
    };
    if !affordable {
        return Err(KeyError::CostlyDerivation);
    }
    Material::from_pkcs8(info.decrypt(password).map_err(|_| KeyError::WrongPassword)?.as_bytes())
}

impl Key {
    /// `None` for an HMAC key.
    pub fn public_pem(&self) -> Result<Option<String>, KeyError> {
        self.public().map(|der| write("PUBLIC KEY", der)).transpose()
    }

    /// Unencrypted PKCS#8.
    pub fn private_pem(&self) -> Result<Secret, KeyError> {
        if self.algorithm.is_symmetric() {
            return Err(KeyError::NoPemForm);
        }
        Ok(Zeroizing::new(write("PRIVATE KEY", self.secret().ok_or(KeyError::NoPrivateHalf)?)?.into_bytes()))
    }
}

fn write(label: &str, der: &[u8]) -> Result<String, KeyError> {
    pkcs8::der::pem::encode_string(label, LineEnding::LF, der).map_err(|_| KeyError::Damaged("key"))
}

//! Parses a key from PEM blocks, and exports a key as PEM.

use pkcs8::der::Decode;
use pkcs8::pkcs5::pbes2::Kdf;
use pkcs8::{EncryptedPrivateKeyInfoRef, LineEnding};
use zeroize::Zeroizing;

use super::der::{Structure, first_value};
use super::material::Material;
use super::{Key, KeyError, Secret};

const MAX_ITERATIONS: u32 = 1_000_000;
/// The limit on scrypt's N * r * p. This is 256 MiB of memory, and 16 times what OpenSSL uses.
const MAX_SCRYPT_COST: u128 = 1 << 21;

/// Decodes the PEM blocks that hold a key or certificate. Each is classified by its DER structure, whatever its label
/// says.
pub fn blocks(text: &str) -> Result<Vec<(Structure, Secret)>, KeyError> {
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(KeyError::UnsupportedEncryption);
    }
    let mut found = vec![];
    for block in ::pem::parse_many(on_one_line(text)).map_err(|_| KeyError::Damaged("PEM text"))? {
        let label = block.tag().to_owned();
        let der = Zeroizing::new(block.into_contents());
        if label == "OPENSSH PRIVATE KEY" {
            return Err(KeyError::OpenSshPrivate { ed25519: memchr::memmem::find(&der, b"ssh-ed25519").is_some() });
        }
        if label.ends_with("PRIVATE KEY") || label.ends_with("PUBLIC KEY") || label.ends_with("CERTIFICATE") {
            // OpenSSL puts its trust settings after a certificate.
            let der = if label == "TRUSTED CERTIFICATE" {
                Zeroizing::new(first_value(&der).unwrap_or_default().into())
            } else {
                der
            };
            let unread =
                if label.starts_with("DSA") { KeyError::UnsupportedType } else { KeyError::Damaged("PEM text") };
            found.push((Structure::of(&der).ok_or(unread)?, der));
        }
    }
    if found.is_empty() {
        return Err(if text.contains("-----END") { KeyError::NoKeyInPem } else { KeyError::Damaged("PEM text") });
    }
    Ok(found)
}

/// Parses one key from its blocks: at most one private key, at most one public key, and a certificate chain. Fails
/// unless they belong to the same key pair. `password` decrypts an encrypted private key.
pub fn read(blocks: &[(Structure, Secret)], password: Option<&str>) -> Result<Material, KeyError> {
    let (certificates, keys): (Vec<_>, Vec<_>) = blocks.iter().partition(|block| block.0 == Structure::Certificate);
    let (public, private): (Vec<_>, Vec<_>) = keys.into_iter().partition(|block| block.0.is_public());
    if private.len() > 1 || public.len() > 1 {
        return Err(KeyError::SeveralKeys);
    }
    // In a chain, the first certificate is the key's own.
    let halves = private.iter().chain(&public).chain(certificates.first());
    let mut halves = halves.map(|(structure, der)| read_block(*structure, der, password));
    let key = halves.next().ok_or(KeyError::NoKeyInPem)??;
    halves.try_fold(key, |key, other| key.matching(&other?))
}

/// Collapses each run of white space, backslashes and escapes such as `\n` into one space. Line breaks mean nothing in
/// PEM, so it does not matter what an environment variable or a paste made of them.
pub fn on_one_line(text: &str) -> Secret {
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

fn read_block(structure: Structure, der: &[u8], password: Option<&str>) -> Result<Material, KeyError> {
    match structure {
        Structure::Pkcs8 => Material::from_pkcs8(der),
        Structure::EncryptedPkcs8 => decrypt(der, password.ok_or(KeyError::NeedsPassword)?),
        Structure::Pkcs1Private => Material::from_pkcs1_private(der),
        Structure::Sec1 => Material::from_sec1(der, None),
        Structure::Spki => Material::from_spki(der),
        Structure::Pkcs1Public => Material::from_pkcs1_public(der),
        Structure::Certificate => Material::from_certificate(der),
        Structure::Keystore => Err(KeyError::IsKeystore),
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
    /// Exports the public key as SubjectPublicKeyInfo PEM. Returns `None` for an HMAC key.
    pub fn public_pem(&self) -> Result<Option<String>, KeyError> {
        self.public().map(|der| write("PUBLIC KEY", der)).transpose()
    }

    /// Exports the private key as unencrypted PKCS#8 PEM. Fails for an HMAC key, and if there is no private key.
    pub fn private_pem(&self) -> Result<Secret, KeyError> {
        if self.algorithm.is_symmetric() {
            return Err(KeyError::NoPemForm);
        }
        Ok(Zeroizing::new(write("PRIVATE KEY", self.secret().ok_or(KeyError::NoPrivateKey)?)?.into_bytes()))
    }
}

fn write(label: &str, der: &[u8]) -> Result<String, KeyError> {
    pkcs8::der::pem::encode_string(label, LineEnding::LF, der).map_err(|_| KeyError::Damaged("key"))
}

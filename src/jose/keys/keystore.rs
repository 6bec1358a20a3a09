//! PKCS#12 keystores.

use p12_keystore::Pkcs12Archive;
use p12_keystore::error::Error;

use super::material::Material;
use super::{KeyError, NamedKey, check_size};

const JKS_MAGIC: [u8; 4] = [0xfe, 0xed, 0xfe, 0xed];
const JCEKS_MAGIC: [u8; 4] = [0xce; 4];

/// The entry called `alias`; without one, the only private key, or failing that the only certificate.
pub fn read_keystore(bytes: &[u8], password: &str, alias: Option<&str>) -> Result<NamedKey, KeyError> {
    check_size(bytes)?;
    if bytes.starts_with(&JKS_MAGIC) || bytes.starts_with(&JCEKS_MAGIC) {
        return Err(KeyError::JavaKeystore);
    }
    // The pkcs5 crate panics on a scrypt cost of zero, which here can lie inside an encrypted part.
    let archive = std::panic::catch_unwind(|| Pkcs12Archive::from_pkcs12(bytes, password));
    let archive = archive.unwrap_or(Err(Error::InvalidData)).map_err(|error| match error {
        Error::MacError(_) | Error::UnpadError | Error::Pkcs5Error(_) => KeyError::WrongPassword,
        Error::InvalidParameters => KeyError::CostlyDerivation,
        Error::UnsupportedEncryptionScheme | Error::UnsupportedMacAlgorithm => KeyError::UnsupportedEncryption,
        _ => KeyError::Damaged("PKCS#12 keystore"),
    })?;
    // Java ignores case in aliases.
    let wanted = |name: &Option<String>| {
        alias.is_none_or(|alias| name.as_ref().is_some_and(|name| name.to_lowercase() == alias.to_lowercase()))
    };
    let keys: Vec<_> = archive.keys.iter().filter(|bag| wanted(&bag.friendly_name)).collect();
    let certificates: Vec<_> = archive.certs.iter().filter(|bag| wanted(&bag.friendly_name)).collect();
    let material = match (keys.as_slice(), certificates.as_slice()) {
        ([bag], _) => {
            let material = Material::from_pkcs8(bag.key.as_der())?;
            let id = bag.local_key_id.as_ref().map(AsRef::<[u8]>::as_ref);
            match archive.certs.iter().find(|cert| id.is_some() && cert.local_key_id.as_deref() == id) {
                Some(own) => material.matching(&Material::from_certificate(own.cert.as_der())?)?,
                None => material,
            }
        }
        ([], [bag]) => Material::from_certificate(bag.cert.as_der())?,
        _ => {
            let keys = archive.keys.iter().map(|bag| &bag.friendly_name);
            let trusted = archive.certs.iter().filter(|bag| bag.trusted).map(|bag| &bag.friendly_name);
            return Err(KeyError::WhichAlias(keys.chain(trusted).flatten().take(20).cloned().collect()));
        }
    };
    NamedKey::new(material, None, None)
}

//! PKCS#12 keystores.

use p12_keystore::Pkcs12Archive;
use p12_keystore::error::Error;
use p12_keystore::secret::SecretKeyType;

use super::der::Structure;
use super::form::{Form, JAVA_KEYSTORES};
use super::material::Material;
use super::validate::catch_panic;
use super::{Key, KeyError, NamedKey, check_size};
use crate::jose::Algorithm;

/// The start of a SEQUENCE of indefinite length, which BER allows and DER does not.
const BER: [u8; 2] = [0x30, 0x80];

/// Reads one key from a PKCS#12 keystore: the entry called `alias`. With no alias, it reads the only private key, or
/// failing that the only certificate or secret.
pub fn read_keystore(
    bytes: &[u8],
    password: &str,
    alias: Option<&str>,
    algorithm: Option<Algorithm>,
) -> Result<NamedKey, KeyError> {
    check_size(bytes)?;
    catch_panic("PKCS#12 keystore", || entry(&open(bytes, password)?, alias, algorithm))
}

fn open(bytes: &[u8], password: &str) -> Result<Pkcs12Archive, KeyError> {
    if JAVA_KEYSTORES.iter().any(|magic| bytes.starts_with(magic)) {
        return Err(KeyError::JavaKeystore);
    }
    Pkcs12Archive::from_pkcs12(bytes, password).map_err(|error| match (error, Form::of(bytes)) {
        _ if bytes.starts_with(&BER) => KeyError::UnreadKeystore("is in BER, not DER"),
        (_, Ok(Form::Der(blocks))) if blocks[0].0 != Structure::Keystore => KeyError::NotAKeystore,
        (_, Ok(Form::Json(_))) => KeyError::NotAKeystore,
        (_, Ok(_)) if Structure::of(bytes).is_none() => KeyError::EncodedKeystore,
        _ if password.chars().any(|char| char.len_utf16() > 1) => {
            KeyError::UnreadKeystore("has a password with an emoji or another character beyond U+FFFF")
        }
        (Error::MacError(_) | Error::UnpadError | Error::Pkcs5Error(_), _) => KeyError::WrongPassword,
        (Error::InvalidParameters, _) => KeyError::CostlyDerivation,
        (Error::UnsupportedEncryptionScheme | Error::UnsupportedMacAlgorithm, _) => {
            KeyError::UnreadKeystore("is encrypted with an unsupported scheme")
        }
        _ => KeyError::Damaged("PKCS#12 keystore"),
    })
}

fn entry(archive: &Pkcs12Archive, alias: Option<&str>, algorithm: Option<Algorithm>) -> Result<NamedKey, KeyError> {
    // Java ignores case in aliases.
    let wanted = |name: &Option<String>| {
        alias.is_none_or(|alias| name.as_ref().is_some_and(|name| name.to_lowercase() == alias.to_lowercase()))
    };
    let keys: Vec<_> = archive.keys.iter().filter(|bag| wanted(&bag.friendly_name)).collect();
    let certificates: Vec<_> = archive.certs.iter().filter(|bag| wanted(&bag.friendly_name)).collect();
    let secrets: Vec<_> = archive.secrets.iter().filter(|bag| wanted(&bag.friendly_name)).collect();
    let material = match (keys.as_slice(), certificates.as_slice(), secrets.as_slice()) {
        ([bag], ..) => {
            let material = Material::from_pkcs8(bag.key.as_der())?;
            let id = bag.local_key_id.as_ref().map(AsRef::<[u8]>::as_ref);
            match archive.certs.iter().find(|cert| id.is_some() && cert.local_key_id.as_deref() == id) {
                Some(own) => material.matching(&Material::from_certificate(own.cert.as_der())?)?,
                None => material,
            }
        }
        ([], [bag], _) => Material::from_certificate(bag.cert.as_der())?,
        ([], [], [bag]) => {
            use SecretKeyType::{HmacSha1, HmacSha224, HmacSha256, HmacSha384, HmacSha512};
            return match bag.key.key_type() {
                HmacSha1 | HmacSha224 | HmacSha256 | HmacSha384 | HmacSha512 => {
                    Key::from_secret(bag.key.key(), Some(algorithm.ok_or(KeyError::SecretInKeystore)?)).map(Into::into)
                }
                _ => Err(KeyError::ForEncryption),
            };
        }
        _ => {
            let keys = archive.keys.iter().map(|bag| &bag.friendly_name);
            let trusted = archive.certs.iter().filter(|bag| bag.trusted).map(|bag| &bag.friendly_name);
            let secrets = archive.secrets.iter().map(|bag| &bag.friendly_name);
            return Err(KeyError::WhichAlias(keys.chain(trusted).chain(secrets).flatten().take(20).cloned().collect()));
        }
    };
    NamedKey::new(material, algorithm, None)
}

//! Why a key was refused. No variant can hold key material.

use std::fmt;

use crate::jose::Algorithm;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyError {
    TooLarge,
    TooManyKeys,
    NotAKey,
    NotASet,
    SeveralKeys,
    /// What could not be decoded.
    Damaged(&'static str),
    BadMember(&'static str),
    BadKid,
    UnsupportedType,
    UnsupportedAlgorithm,
    WrongAlgorithm {
        algorithm: Algorithm,
        kind: &'static str,
    },
    AlgorithmConflict {
        asked: Algorithm,
        own: Algorithm,
    },
    ForEncryption,
    OtherUse,
    RsaSize(usize),
    OffCurve,
    HalvesDiffer,
    ShortSecret {
        algorithm: Algorithm,
        needed: usize,
    },
    NoPrivateHalf,
    NoPemForm,
    NeedsPassword,
    WrongPassword,
    CostlyDerivation,
    UnsupportedEncryption,
    JavaKeystore,
    OpenSshPrivate,
    OpenSshPublic,
    /// The aliases that the keystore does have.
    WhichAlias(Vec<String>),
    PrivateInSet,
    SymmetricInSet,
    Duplicate,
    AmbiguousKid,
    NoRandomness,
}

impl fmt::Display for KeyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::TooLarge => "key input is larger than 1 MiB",
            Self::TooManyKeys => "key set has more than 1000 keys",
            Self::NotAKey => "key is neither a JWK nor PEM",
            Self::NotASet => "key set is neither a JWKS nor a map of kid to certificate",
            Self::SeveralKeys => "input holds more than one key",
            Self::Damaged(what) => return write!(f, "{what} is damaged or incomplete"),
            Self::BadMember(name) => return write!(f, "JWK member \"{name}\" is missing or invalid"),
            Self::BadKid => "kid must have 1 to 512 bytes and no NUL",
            Self::UnsupportedType => "unsupported key type or curve",
            Self::UnsupportedAlgorithm => "key is for an unsupported algorithm",
            Self::WrongAlgorithm { algorithm, kind } => {
                return write!(f, "algorithm {algorithm} does not fit {kind}");
            }
            Self::AlgorithmConflict { asked, own } => {
                return write!(f, "algorithm {asked} does not fit a key that is marked for {own}");
            }
            Self::ForEncryption => "key is an encryption key, not a signing key",
            Self::OtherUse => "key's \"use\" is not that of signing tokens",
            Self::RsaSize(bits) => return write!(f, "RSA key has {bits} bits, and 2048 to 8192 are required"),
            Self::OffCurve => "public key is not a usable point on its curve",
            Self::HalvesDiffer => "private and public halves of the key do not match",
            Self::ShortSecret { algorithm, needed } => {
                return write!(f, "secret is too short: {algorithm} needs at least {needed} bytes");
            }
            Self::NoPrivateHalf => "key has no private half",
            Self::NoPemForm => "an HMAC secret has no PEM form",
            Self::NeedsPassword => "key is encrypted and needs a password",
            Self::WrongPassword => "wrong password, or the encrypted key is damaged",
            Self::CostlyDerivation => "key-derivation iteration count or cost is too high",
            Self::UnsupportedEncryption => "key is encrypted with an unsupported scheme",
            Self::JavaKeystore => "keystore is in Java's JKS or JCEKS format, not PKCS#12",
            Self::OpenSshPrivate | Self::OpenSshPublic => "key is in OpenSSH format",
            Self::WhichAlias(aliases) => {
                return write!(f, "alias must name one entry of the keystore, which has {aliases:?}");
            }
            Self::PrivateInSet => "private key in a public key set",
            Self::SymmetricInSet => "symmetric key in a public key set",
            Self::Duplicate => "duplicate of an earlier entry",
            Self::AmbiguousKid => "different keys of one type share this kid",
            Self::NoRandomness => "the operating system gave no random bytes",
        };
        f.write_str(text)
    }
}

impl KeyError {
    /// What mends it.
    pub fn hint(&self) -> Option<&'static str> {
        Some(match self {
            Self::NotAKey => {
                "Text is never taken as an HMAC secret. Pass a secret as bytea: convert_to(secret, 'UTF8')."
            }
            Self::SeveralKeys => "Pass one key at a time. For another issuer's key set, use jwt.trust_jwks().",
            Self::UnsupportedType => "Supported keys are RSA, P-256, P-384, P-521, Ed25519 and HMAC secrets.",
            Self::NeedsPassword => "Pass password to jwt.import_key().",
            Self::CostlyDerivation => "Write the file again with at most 1,000,000 iterations.",
            Self::UnsupportedEncryption => {
                "Convert it: openssl pkcs8 -topk8 -v2 aes-256-cbc -in key.pem -out converted.pem"
            }
            Self::JavaKeystore => {
                "Convert it: keytool -importkeystore -srckeystore keys.jks -destkeystore keys.p12 -deststoretype PKCS12"
            }
            Self::OpenSshPrivate => "Convert a copy in place: ssh-keygen -p -m PKCS8 -f key",
            Self::OpenSshPublic => "Convert it: ssh-keygen -e -m PKCS8 -f key.pub",
            _ => return None,
        })
    }
}

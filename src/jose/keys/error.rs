//! Why a key was refused. No variant can hold key material.

use std::fmt;

use crate::jose::Algorithm;

/// Why a key was refused. No variant holds key material.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyError {
    TooLarge,
    TooManyKeys,
    Empty,
    NotAKey,
    /// The input seems to be an HMAC secret in this encoding.
    EncodedSecret(&'static str),
    /// The input seems to be a raw ML-DSA public key in hexadecimal or base64, with no JWK or DER around it.
    BareKey,
    PublicKeyAsSecret,
    PrivateKeyAsSecret,
    NoKeyInPem,
    NotASet,
    /// The key or key set is not valid JSON.
    InvalidJson {
        what: &'static str,
        /// The parser's message and position, which quote nothing of the text.
        fault: String,
    },
    SeveralKeys,
    /// Part of the input could not be decoded. The field names that part, such as "private key".
    Damaged(&'static str),
    /// The JWK member of this name is missing or invalid.
    BadMember(&'static str),
    BadKid,
    UnsupportedType,
    /// The JWK's `alg` is not supported. The field is its name in quotes, if that is safe to show.
    UnsupportedAlgorithm(Option<String>),
    UnsupportedPss,
    /// The algorithm does not fit the type of the key.
    WrongAlgorithm {
        algorithm: Algorithm,
        kind: &'static str,
    },
    /// The caller asked for an algorithm other than the JWK's own `alg`.
    AlgorithmConflict {
        asked: Algorithm,
        own: Algorithm,
    },
    ForEncryption,
    /// The JWK's `use` is neither signing tokens nor encryption.
    OtherUse,
    /// The RSA modulus has this many bits, which is outside 2048 to 8192.
    RsaSize(usize),
    OffCurve,
    /// The private and the public key do not belong to one key pair.
    KeyPairMismatch,
    WrongLength {
        what: &'static str,
        found: usize,
        needed: usize,
    },
    NoSeed,
    SeedDiffers,
    ShortSecret {
        algorithm: Algorithm,
        needed: usize,
    },
    NoPrivateKey,
    NoPemForm,
    NeedsPassword,
    WrongPassword,
    CostlyDerivation,
    UnsupportedEncryption,
    JavaKeystore,
    IsKeystore,
    NotAKeystore,
    EncodedKeystore,
    /// The keystore uses a feature that is not supported. The field completes a sentence that starts with "keystore".
    UnreadKeystore(&'static str),
    SecretInKeystore,
    OpenSshPrivate {
        ed25519: bool,
    },
    OpenSshPublic {
        ed25519: bool,
    },
    Ssh2Public,
    /// The alias, or the lack of one, does not select exactly one keystore entry. The field lists up to 20 aliases that
    /// the keystore does have.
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
            Self::Empty => "key is empty",
            Self::NotAKey => "key is neither a JWK nor PEM",
            Self::EncodedSecret(encoding) => {
                return write!(f, "key is neither a JWK nor PEM, and looks like a secret in {encoding}");
            }
            Self::BareKey => "key is neither a JWK nor PEM, and looks like a bare ML-DSA public key",
            Self::PublicKeyAsSecret => "a public key or certificate cannot be an HMAC secret",
            Self::PrivateKeyAsSecret => "key is a private key, but was passed as an HMAC secret",
            Self::NoKeyInPem => "PEM text has no block with a key or certificate",
            Self::UnsupportedPss => "RSA-PSS key is restricted to parameters that PS256, PS384 and PS512 do not use",
            Self::IsKeystore => "key is a PKCS#12 keystore",
            Self::NotAKeystore => "keystore is a single key, not PKCS#12",
            Self::EncodedKeystore => "keystore is still encoded as text",
            Self::UnreadKeystore(how) => return write!(f, "keystore {how}"),
            Self::SecretInKeystore => "keystore entry is an HMAC secret, so an algorithm must be given",
            Self::Ssh2Public => "key is in the SSH2 format of RFC 4716",
            Self::NotASet => "key set is neither a JWKS nor a map of kid to certificate",
            Self::InvalidJson { what, fault } => return write!(f, "{what} is not valid JSON: {fault}"),
            Self::SeveralKeys => "input holds more than one key",
            Self::Damaged(what) => return write!(f, "{what} is damaged or incomplete"),
            Self::BadMember(name) => return write!(f, "JWK member \"{name}\" is missing or invalid"),
            Self::BadKid => "kid must have 1 to 512 bytes and no NUL",
            Self::UnsupportedType => "unsupported key type or curve",
            Self::UnsupportedAlgorithm(Some(name)) => return write!(f, "key is for the unsupported algorithm {name}"),
            Self::UnsupportedAlgorithm(None) => "key is for an unsupported algorithm",
            Self::WrongAlgorithm { algorithm, kind } => {
                return write!(f, "algorithm {algorithm} does not fit {kind}");
            }
            Self::AlgorithmConflict { asked, own } => {
                return write!(f, "algorithm {asked} does not fit a key that is marked for {own}");
            }
            Self::ForEncryption => "key is an encryption key, not a signing key",
            Self::OtherUse => "JWK member \"use\" must be \"sig\" or \"jwt-svid\"",
            Self::RsaSize(bits) => return write!(f, "RSA key has {bits} bits, but must have 2048 to 8192"),
            Self::OffCurve => "public key is not a usable point on its curve",
            Self::KeyPairMismatch => "private key does not match the public key",
            Self::WrongLength { what, found, needed } => {
                return write!(f, "{what} has {found} bytes, and must have {needed}");
            }
            Self::NoSeed => "ML-DSA private key is in expanded form, with no seed",
            Self::SeedDiffers => "seed and expanded form of the ML-DSA private key do not match",
            Self::ShortSecret { algorithm, needed } => {
                return write!(f, "secret is too short: {algorithm} needs at least {needed} bytes");
            }
            Self::NoPrivateKey => "key has no private part",
            Self::NoPemForm => "an HMAC secret has no PEM form",
            Self::NeedsPassword => "key is encrypted and needs a password",
            Self::WrongPassword => "wrong password, or the encrypted key is damaged",
            Self::CostlyDerivation => "key-derivation iteration count or cost is too high",
            Self::UnsupportedEncryption => "key is encrypted with an unsupported scheme",
            Self::JavaKeystore => "keystore is in Java's JKS or JCEKS format, not PKCS#12",
            Self::OpenSshPrivate { .. } | Self::OpenSshPublic { .. } => "key is in OpenSSH format",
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
    /// Returns the [`Self::InvalidJson`] error for `text`, or `None` if the text is valid JSON.
    pub(super) fn invalid_json(what: &'static str, text: &str) -> Option<Self> {
        let fault = serde_json::from_str::<serde::de::IgnoredAny>(text).err()?;
        Some(Self::InvalidJson { what, fault: fault.to_string() })
    }

    /// Returns the HINT that tells the user how to fix the error, if there is one.
    pub fn hint(&self) -> Option<&'static str> {
        Some(match self {
            Self::NotAKey => {
                "Text is never taken as an HMAC secret. Pass a secret as bytea: convert_to(secret, 'UTF8')."
            }
            Self::BareKey => {
                "Put it in a JWK, as \"pub\", with \"kty\": \"AKP\" and its \"alg\". Never pass it as bytea."
            }
            Self::SeveralKeys => "Pass one key at a time. For another issuer's key set, use jwt.trust_jwks().",
            Self::UnsupportedType => "Supported keys are RSA, P-256, P-384, P-521, Ed25519, ML-DSA and HMAC secrets.",
            Self::NoSeed => {
                "The seed cannot be recovered. Export the key with its seed, or import its public key to verify only."
            }
            Self::NeedsPassword => "Pass password to jwt.import_key().",
            Self::CostlyDerivation => "Write the file again with at most 1,000,000 iterations.",
            Self::UnsupportedEncryption => {
                "Convert it: openssl pkcs8 -topk8 -v2 aes-256-cbc -in key.pem -out converted.pem"
            }
            Self::JavaKeystore => {
                "Convert it: keytool -importkeystore -srckeystore keys.jks -destkeystore keys.p12 -deststoretype PKCS12"
            }
            Self::EncodedSecret("hex") => {
                "Pass a secret as bytea: decode(secret, 'hex'), or convert_to(secret, 'UTF8') if the other side uses \
                 the text as it is."
            }
            Self::EncodedSecret(_) => {
                "Pass a secret as bytea: decode(secret, 'base64'), or convert_to(secret, 'UTF8') if the other side uses \
                 the text as it is."
            }
            Self::PublicKeyAsSecret => {
                "Anyone could sign with it. Pass a key file as text: jwt.verify_with(token, encode(key, 'base64')). To \
                 store it, use jwt.import_key()."
            }
            Self::PrivateKeyAsSecret => {
                "Pass a key file as text: encode(key, 'base64'). If these bytes really are the secret, name an HS algorithm."
            }
            Self::NoKeyInPem => {
                "If this is a PKCS#7 bundle, extract its certificates: openssl pkcs7 -print_certs -in key.p7b -out key.pem"
            }
            Self::IsKeystore => "Use jwt.import_keystore().",
            Self::NotAKeystore => "Use jwt.import_key().",
            Self::EncodedKeystore => "Pass its bytes, for example decode(keystore, 'base64').",
            Self::UnreadKeystore(_) => {
                "Convert it for jwt.import_key(): openssl pkcs12 -legacy -nodes -in keys.p12 -out key.pem"
            }
            Self::SecretInKeystore => "Pass algorithm => 'HS256', or HS384 or HS512.",
            Self::OpenSshPrivate { ed25519: false } => "Convert a copy in place: ssh-keygen -p -N '' -m PKCS8 -f key",
            Self::OpenSshPublic { ed25519: false } => "Convert it: ssh-keygen -e -m PKCS8 -f key.pub > key.pem",
            // ssh-keygen exports these only from version 9.6 on. The constants are the DER that precedes the 32 bytes.
            Self::OpenSshPrivate { ed25519: true } => {
                "Convert a copy: ssh-keygen -p -N '' -f key && (echo MC4CAQAwBQYDK2VwBCIEIA== | base64 -d; \
                 grep -v -e ----- key | base64 -d | tail -c +162 | head -c 32) | openssl pkey -inform DER -out key.pem"
            }
            Self::OpenSshPublic { ed25519: true } => {
                "Convert it: (echo MCowBQYDK2VwAyEA | base64 -d; cut -d ' ' -f 2 key.pub | base64 -d | tail -c 32) \
                 | openssl pkey -pubin -inform DER -out key.pem"
            }
            Self::Ssh2Public => "Convert it to OpenSSH's format first: ssh-keygen -i -f key.ssh2 > key.pub",
            _ => return None,
        })
    }
}

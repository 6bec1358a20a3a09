//! The signature algorithms. Each is one line of the table here, and other code asks for its [`Scheme`].

use std::fmt;

use super::scheme::{Curve, ParameterSet, Scheme, Sha2};

/// Makes [`Algorithm`] from lines of `variant, JOSE name, scheme;`.
macro_rules! algorithms {
    ($($variant:ident, $name:literal, $scheme:expr;)*) => {
        /// A JWS signature algorithm. `none` is not one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum Algorithm {
            $($variant),*
        }

        impl Algorithm {
            /// Every algorithm, in the order of preference for a key that states none.
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            /// Returns the JOSE name, as written in `alg`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),*
                }
            }

            /// Returns the signature scheme that the algorithm uses.
            pub fn scheme(self) -> Scheme {
                match self {
                    $(Self::$variant => $scheme),*
                }
            }
        }
    };
}

// A key that states no algorithm gets the first one that fits it.
algorithms! {
    RS256, "RS256", Scheme::RsaPkcs1(Sha2::Sha256);
    RS384, "RS384", Scheme::RsaPkcs1(Sha2::Sha384);
    RS512, "RS512", Scheme::RsaPkcs1(Sha2::Sha512);
    PS256, "PS256", Scheme::RsaPss(Sha2::Sha256);
    PS384, "PS384", Scheme::RsaPss(Sha2::Sha384);
    PS512, "PS512", Scheme::RsaPss(Sha2::Sha512);
    ES256, "ES256", Scheme::Ecdsa(Curve::P256);
    ES384, "ES384", Scheme::Ecdsa(Curve::P384);
    ES512, "ES512", Scheme::Ecdsa(Curve::P521);
    EdDSA, "EdDSA", Scheme::Ed25519;
    HS256, "HS256", Scheme::Hmac(Sha2::Sha256);
    HS384, "HS384", Scheme::Hmac(Sha2::Sha384);
    HS512, "HS512", Scheme::Hmac(Sha2::Sha512);
    MlDsa44, "ML-DSA-44", Scheme::MlDsa(ParameterSet::MlDsa44);
    MlDsa65, "ML-DSA-65", Scheme::MlDsa(ParameterSet::MlDsa65);
    MlDsa87, "ML-DSA-87", Scheme::MlDsa(ParameterSet::MlDsa87);
}

impl Algorithm {
    /// Parses a JOSE `alg` name, which is case-sensitive. Also accepts `Ed25519`, RFC 9864's name for EdDSA on that
    /// curve.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "Ed25519" => Some(Self::EdDSA),
            _ => Self::ALL.into_iter().find(|a| a.name() == name),
        }
    }

    /// Quotes an unknown algorithm name for an error message. Returns `None` unless it looks like an algorithm name, so
    /// that no other text from a token or key reaches a log.
    pub fn quote(name: &str) -> Option<String> {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-_".contains(&byte));
        (is_plain && name.len() <= 24).then(|| format!("\"{name}\""))
    }

    /// Whether the algorithm is an HMAC, where one secret both signs and verifies.
    pub fn is_symmetric(self) -> bool {
        matches!(self.scheme(), Scheme::Hmac(_))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

//! JSON Web Keys (RFC 7517, 7518, 8037 and 9964) and their thumbprints (RFC 7638).

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pkcs8::der::Decode;
use pkcs8::{PrivateKeyInfoRef, SubjectPublicKeyInfoRef};
use rsa::pkcs1;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::form::{from_base64, from_typed_base64};
use super::kind::Kind;
use super::material::{Material, left_padded};
use super::ml_dsa::seed_and_expanded;
use super::{Key, KeyError, KeyMetadata, NamedKey, Secret, check_kid};
use crate::jose::json::{Json, Object};
use crate::jose::{Algorithm, Curve};

/// Parses and validates a JWK. Fails if the JWK's own `alg` and `asked` are both given and differ.
pub fn read(jwk: &Object, asked: Option<Algorithm>) -> Result<NamedKey, KeyError> {
    let algorithm = match (own_algorithm(jwk)?, asked) {
        (Some(own), Some(asked)) if own != asked => return Err(KeyError::AlgorithmConflict { asked, own }),
        (own, asked) => own.or(asked),
    };
    let kid = text(jwk, "kid")?.filter(|kid| !kid.is_empty());
    kid.map(check_kid).transpose()?;
    NamedKey::new(Material { metadata: KeyMetadata::of_jwk(jwk)?, ..material(jwk)? }, algorithm, kid)
}

/// Whether `alg` names an algorithm. Some exporters leave it empty, or write the key's type there.
pub fn states_algorithm(jwk: &Object) -> bool {
    let says_nothing =
        |alg: &Json| *alg == Json::Null || matches!(alg.as_str(), Some("" | "RSA" | "EC" | "OKP" | "oct"));
    jwk.get("alg").is_some_and(|alg| !says_nothing(alg))
}

/// Returns the algorithm that the JWK states, if any. Fails if `use`, `key_ops` or `alg` say that the key is not for
/// signatures. An empty member counts as absent.
fn own_algorithm(jwk: &Object) -> Result<Option<Algorithm>, KeyError> {
    let signs = |op: &Json| matches!(op.as_str(), Some("sign" | "verify"));
    let usage = text(jwk, "use")?.filter(|usage| !usage.is_empty());
    let other_operations =
        matches!(jwk.get("key_ops"), Some(Json::Array(ops)) if !ops.is_empty() && !ops.iter().any(signs));
    match usage {
        // `jwt-svid` is SPIFFE's name for a key that signs tokens.
        None | Some("sig" | "jwt-svid") if !other_operations => {}
        None | Some("sig" | "jwt-svid" | "enc") => return Err(KeyError::ForEncryption),
        Some(_) => return Err(KeyError::OtherUse),
    }
    let Some(name) = text(jwk, "alg")?.filter(|_| states_algorithm(jwk)) else { return Ok(None) };
    let encrypts = ["RSA", "ECDH", "ML-KEM", "A1", "A2", "PBES2", "dir"].iter().any(|prefix| name.starts_with(prefix));
    let otherwise =
        || if encrypts { KeyError::ForEncryption } else { KeyError::UnsupportedAlgorithm(Algorithm::quote(name)) };
    Algorithm::from_name(name).map(Some).ok_or_else(otherwise)
}

fn material(jwk: &Object) -> Result<Material, KeyError> {
    let required = |name| bytes(jwk, name)?.ok_or(KeyError::BadMember(name));
    let d = bytes(jwk, "d")?;
    let (public, private) = match (text(jwk, "kty")?.ok_or(KeyError::BadMember("kty"))?, text(jwk, "crv")?) {
        ("oct", _) => return Ok(Material::from_secret(&secret(jwk)?)),
        ("RSA", _) => {
            let primes = bytes(jwk, "p")?.zip(bytes(jwk, "q")?);
            let primes: Vec<&[u8]> = primes.iter().flat_map(|(p, q)| [&p[..], &q[..]]).collect();
            return Material::from_rsa(&required("n")?, &required("e")?, d.as_ref().map(|d| &d[..]), &primes);
        }
        ("EC", crv) => {
            let curve = Curve::ALL.into_iter().find(|curve| Some(curve.name_and_width().0) == crv);
            let curve = curve.ok_or(KeyError::UnsupportedType)?;
            let coordinate = |name| left_padded(&required(name)?, curve.name_and_width().1).ok_or(KeyError::OffCurve);
            let point = [&[4], &coordinate("x")?[..], &coordinate("y")?[..]].concat();
            (Material::from_ec_point(curve, &point)?, d.map(|d| Material::from_ec_scalar(curve, &d)))
        }
        ("OKP", Some("Ed25519")) => {
            (Material::from_ed25519_point(&required("x")?)?, d.map(|d| Material::from_ed25519_seed(&d)))
        }
        // In an AKP key, only `alg` says which type of key it is.
        ("AKP", _) => {
            let Some(Kind::MlDsa(set)) = own_algorithm(jwk)?.map(Kind::of) else {
                return Err(KeyError::BadMember("alg"));
            };
            let private = bytes(jwk, "priv")?.map(|seed| Material::from_ml_dsa_seed(set, &seed, None));
            (Material::from_ml_dsa_public(set, &required("pub")?)?, private)
        }
        ("OKP", Some("X25519" | "X448")) => return Err(KeyError::ForEncryption),
        _ => return Err(KeyError::UnsupportedType),
    };
    match private {
        Some(private) => private?.matching(&public),
        None => Ok(public),
    }
}

fn text<'a>(jwk: &'a Object, name: &'static str) -> Result<Option<&'a str>, KeyError> {
    match jwk.get(name) {
        None | Some(Json::Null) => Ok(None),
        Some(value) => value.as_str().map(Some).ok_or(KeyError::BadMember(name)),
    }
}

/// Decodes a base64url member. Providers do publish padded and standard base64. Neither is ambiguous, so both are
/// accepted.
fn bytes(jwk: &Object, name: &'static str) -> Result<Option<Secret>, KeyError> {
    text(jwk, name)?.map(|encoded| from_base64(encoded).ok_or(KeyError::BadMember(name))).transpose()
}

fn secret(jwk: &Object) -> Result<Secret, KeyError> {
    text(jwk, "k")?.and_then(from_typed_base64).ok_or(KeyError::BadMember("k"))
}

type Members = Vec<(&'static str, Zeroizing<String>)>;

impl Key {
    /// Exports the public JWK that a key set publishes, or `None` for an HMAC key. It has only the required public
    /// members, `kid`, `alg` and `use`, so nothing else can get into a key set.
    pub fn public_jwk(&self, kid: &str) -> Result<Option<Object<'static>>, KeyError> {
        if self.algorithm.is_symmetric() {
            return Ok(None);
        }
        let members = self.with_kid_alg_use(self.required_members()?, kid).into_iter();
        Ok(Some(Object(members.map(|(name, value)| (name.into(), Json::string(value.to_string()))).collect())))
    }

    /// Exports the key as JWK text, with its private members or HMAC secret. Fails if there is no private key.
    pub fn private_jwk(&self, kid: &str) -> Result<Secret, KeyError> {
        let private = self.private_members(self.secret().ok_or(KeyError::NoPrivateKey)?);
        let members = [self.required_members()?, private.ok_or(KeyError::Damaged("private key"))?].concat();
        Ok(write(&self.with_kid_alg_use(members, kid)))
    }

    /// Computes the key's SHA-256 JWK thumbprint (RFC 7638), in base64url.
    pub fn thumbprint(&self) -> Result<String, KeyError> {
        Ok(URL_SAFE_NO_PAD.encode(Sha256::digest(write(&self.required_members()?))))
    }

    /// Adds `kid`, `alg` and `use`, where the members lack them.
    fn with_kid_alg_use(&self, mut members: Members, kid: &str) -> Members {
        for member in [plain("kid", kid), plain("alg", self.algorithm.name()), plain("use", "sig")] {
            if members.iter().all(|(name, _)| *name != member.0) {
                members.push(member);
            }
        }
        members
    }

    /// The members that every JWK of this type has, in the order that a thumbprint needs.
    fn required_members(&self) -> Result<Members, KeyError> {
        let read = || {
            let public = || SubjectPublicKeyInfoRef::from_der(self.public()?).ok()?.subject_public_key.as_bytes();
            Some(match Kind::of(self.algorithm) {
                Kind::Secret => vec![encoded("k", self.secret()?), plain("kty", "oct")],
                Kind::Ed25519 => vec![plain("crv", "Ed25519"), plain("kty", "OKP"), encoded("x", public()?)],
                Kind::MlDsa(_) => {
                    vec![plain("alg", self.algorithm.name()), plain("kty", "AKP"), encoded("pub", public()?)]
                }
                Kind::Ec(curve) => {
                    let (name, width) = curve.name_and_width();
                    let (x, y) = public()?.get(1..)?.split_at_checked(width)?;
                    vec![plain("crv", name), plain("kty", "EC"), encoded("x", x), encoded("y", y)]
                }
                Kind::Rsa | Kind::RsaPss(_) => {
                    let key = pkcs1::RsaPublicKeyRef::from_der(public()?).ok()?;
                    let (e, n) = (key.public_exponent.as_bytes(), key.modulus.as_bytes());
                    vec![encoded("e", e), plain("kty", "RSA"), encoded("n", n)]
                }
            })
        };
        read().ok_or(KeyError::Damaged("public key"))
    }

    fn private_members(&self, secret: &[u8]) -> Option<Members> {
        let info = || PrivateKeyInfoRef::from_der(secret).ok();
        Some(match Kind::of(self.algorithm) {
            Kind::Secret => vec![],
            Kind::MlDsa(_) => vec![encoded("priv", seed_and_expanded(&info()?).ok()?.0)],
            Kind::Ed25519 => {
                vec![encoded("d", &ed25519_dalek::pkcs8::KeypairBytes::try_from(info()?).ok()?.secret_key)]
            }
            Kind::Ec(_) => {
                vec![encoded("d", sec1::EcPrivateKey::from_der(info()?.private_key.as_bytes()).ok()?.private_key)]
            }
            Kind::Rsa | Kind::RsaPss(_) => {
                let key = pkcs1::RsaPrivateKeyRef::from_der(info()?.private_key.as_bytes()).ok()?;
                let numbers =
                    [key.private_exponent, key.prime1, key.prime2, key.exponent1, key.exponent2, key.coefficient];
                let names = ["d", "p", "q", "dp", "dq", "qi"];
                names.into_iter().zip(numbers).map(|(name, number)| encoded(name, number.as_bytes())).collect()
            }
        })
    }
}

fn plain(name: &'static str, value: &str) -> (&'static str, Zeroizing<String>) {
    (name, Zeroizing::new(value.into()))
}

fn encoded(name: &'static str, value: &[u8]) -> (&'static str, Zeroizing<String>) {
    (name, Zeroizing::new(URL_SAFE_NO_PAD.encode(value)))
}

fn write(members: &Members) -> Secret {
    // Allocate enough up front, because a reallocation would leave a copy of the secret that is not zeroized.
    let mut text = Zeroizing::new(Vec::with_capacity(members.iter().map(|(_, value)| 6 * value.len() + 16).sum()));
    Object(members.iter().map(|(name, value)| ((*name).into(), Json::string(value.as_str()))).collect())
        .write(&mut text);
    text
}

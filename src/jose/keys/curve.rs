//! The elliptic curves.

use pkcs8::{AssociatedOid, ObjectIdentifier};

use super::KeyError;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

/// Evaluates `$body` with `$module` naming the crate of the curve.
macro_rules! on_curve {
    ($curve:expr, $module:ident => $body:expr) => {
        match $curve {
            Curve::P256 => on_curve!(@with p256, $module, $body),
            Curve::P384 => on_curve!(@with p384, $module, $body),
            Curve::P521 => on_curve!(@with p521, $module, $body),
        }
    };
    (@with $krate:ident, $module:ident, $body:expr) => {{
        use $krate as $module;
        $body
    }};
}
pub(super) use on_curve;

impl Curve {
    pub const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    /// The JWK name, and the bytes in a coordinate.
    pub fn name_and_width(self) -> (&'static str, usize) {
        match self {
            Self::P256 => ("P-256", 32),
            Self::P384 => ("P-384", 48),
            Self::P521 => ("P-521", 66),
        }
    }

    pub fn from_oid(oid: Option<ObjectIdentifier>) -> Result<Self, KeyError> {
        match oid {
            Some(p256::NistP256::OID) => Ok(Self::P256),
            Some(p384::NistP384::OID) => Ok(Self::P384),
            Some(p521::NistP521::OID) => Ok(Self::P521),
            _ => Err(KeyError::UnsupportedType),
        }
    }
}

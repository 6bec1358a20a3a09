//! The elliptic curves.

use pkcs8::der::asn1::AnyRef;
use pkcs8::{AssociatedOid, ObjectIdentifier};
use rsa::BoxedUint;

use super::KeyError;
use super::der::fields;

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

    /// From a curve's name, or from all its numbers written out (SEC 1, C.2).
    pub fn from_parameters(parameters: Option<AnyRef>) -> Result<Self, KeyError> {
        let parameters = parameters.ok_or(KeyError::UnsupportedType)?;
        let is_it = |curve: &Self| match parameters.decode_as::<ObjectIdentifier>() {
            Ok(name) => name == curve.oid(),
            Err(_) => curve.has_numbers(parameters).unwrap_or(false),
        };
        Self::ALL.into_iter().find(is_it).ok_or(KeyError::UnsupportedType)
    }

    fn oid(self) -> ObjectIdentifier {
        match self {
            Self::P256 => p256::NistP256::OID,
            Self::P384 => p384::NistP384::OID,
            Self::P521 => p521::NistP521::OID,
        }
    }

    /// Every number must match: a curve that differs only in its generator is the classic forgery.
    fn has_numbers(self, parameters: AnyRef) -> Option<bool> {
        let [_version, field, equation, generator, order, cofactor @ ..] = &fields(parameters)?[..] else {
            return None;
        };
        let ([_, p], [a, b, ..]) = (&fields(*field)?[..], &fields(*equation)?[..]) else { return None };
        let number = |field: &AnyRef| BoxedUint::from_be_slice(field.value(), 576).ok();
        let (p, a) = (number(p)?, number(a)?);
        let given = [p.clone(), number(b)?, number(order)?].map(|number| number.to_string_radix_vartime(16));
        let is_generator = on_curve!(self, c => {
            *c::PublicKey::from_sec1_bytes(generator.value()).ok()?.as_affine() == c::AffinePoint::GENERATOR
        });
        let is_minus_three = a.wrapping_add(BoxedUint::from(3u8)) == p;
        Some(
            given == self.prime_b_and_order()
                && is_minus_three
                && is_generator
                && cofactor.iter().all(|h| h.value() == [1]),
        )
    }

    /// From NIST SP 800-186.
    fn prime_b_and_order(self) -> [&'static str; 3] {
        match self {
            Self::P256 => [
                "ffffffff00000001000000000000000000000000ffffffffffffffffffffffff",
                "5ac635d8aa3a93e7b3ebbd55769886bc651d06b0cc53b0f63bce3c3e27d2604b",
                "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551",
            ],
            Self::P384 => [
                "fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffeffffffff0000000000000000ffffffff",
                "b3312fa7e23ee7e4988e056be3f82d19181d9c6efe8141120314088f5013875ac656398d8a2ed19d2a85c8edd3ec2aef",
                "ffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973",
            ],
            Self::P521 => [
                "1fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff\
                 fffffffffffffffffffffffffffffffffff",
                "51953eb9618e1c9a1f929a21a0b68540eea2da725b99b315f3b8b489918ef109e156193951ec7e937b1652c0bd3bb1bf\
                 073573df883d2c34f1ef451fd46b503f00",
                "1fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa51868783bf2f966b7fcc0148f709a\
                 5d03bb5c9b8899c47aebb6fb71e91386409",
            ],
        }
    }
}

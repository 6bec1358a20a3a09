//! Recognising the elliptic curve that a key file names.

use pkcs8::der::asn1::AnyRef;
use pkcs8::{AssociatedOid, ObjectIdentifier};
use primeorder::{PrimeCurveParams, PrimeField};
use rsa::BoxedUint;

use super::KeyError;
use super::der::fields;
use crate::jose::Curve;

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
    /// Identifies the curve in a key's EC parameters, which are an OID or explicit domain parameters (SEC 1, C.2).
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

    /// Whether explicit domain parameters describe this curve. Every number must match: a curve that differs only in
    /// its generator is the classic forgery.
    fn has_numbers(self, parameters: AnyRef) -> Option<bool> {
        let [_version, field, equation, generator, order, cofactor @ ..] = &fields(parameters)?[..] else {
            return None;
        };
        let ([_, p], [a, b, ..]) = (&fields(*field)?[..], &fields(*equation)?[..]) else { return None };
        let given = [number(p.value())?, number(a.value())?, number(b.value())?, number(order.value())?];
        let is_generator = on_curve!(self, c => {
            *c::PublicKey::from_sec1_bytes(generator.value()).ok()?.as_affine() == c::AffinePoint::GENERATOR
        });
        let known = match self {
            Self::P256 => prime_a_b_and_order::<p256::NistP256>()?,
            Self::P384 => prime_a_b_and_order::<p384::NistP384>()?,
            Self::P521 => prime_a_b_and_order::<p521::NistP521>()?,
        };
        Some(given == known && is_generator && cofactor.iter().all(|h| h.value() == [1]))
    }
}

fn prime_a_b_and_order<C: PrimeCurveParams>() -> Option<[BoxedUint; 4]> {
    let (a, b) = (number(C::EQUATION_A.to_repr().as_ref())?, number(C::EQUATION_B.to_repr().as_ref())?);
    Some([modulus::<C::FieldElement>()?, a, b, modulus::<C::Scalar>()?])
}

/// Returns the field's modulus, computed as one more than its greatest element.
fn modulus<F: PrimeField>() -> Option<BoxedUint> {
    Some(number((-F::ONE).to_repr().as_ref())?.wrapping_add(BoxedUint::one()))
}

/// Reads big-endian bytes, at a width that holds any number of these curves.
fn number(bytes: &[u8]) -> Option<BoxedUint> {
    BoxedUint::from_be_slice(bytes, 576).ok()
}

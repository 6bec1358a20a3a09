//! Telling DER structures apart by their shape alone.

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Decode, Encode, Reader, SliceReader, Tag, Tagged};

/// The ASN.1 structure that a DER value holds, as detected from its shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    Pkcs8,
    EncryptedPkcs8,
    Pkcs1Private,
    /// An EC private key (SEC 1).
    Sec1,
    /// A PKCS#12 keystore.
    Keystore,
    /// A public key as SubjectPublicKeyInfo.
    Spki,
    Pkcs1Public,
    Certificate,
}

impl Structure {
    /// Detects the structure of a DER value from the shape of its fields, or returns `None` if it is none of these.
    pub fn of(der: &[u8]) -> Option<Self> {
        use Tag::{BitString, Integer, ObjectIdentifier, OctetString, Sequence};
        let fields = fields(AnyRef::from_der(der).ok()?)?;
        let starts_with_oid = |index: usize| {
            self::fields(fields[index]).is_some_and(|inner| inner.first().map(Tagged::tag) == Some(ObjectIdentifier))
        };
        let length = |index: usize| fields[index].value().len();
        Some(match fields.iter().map(Tagged::tag).collect::<Vec<_>>()[..] {
            [Integer, Sequence, OctetString, ..] if starts_with_oid(1) => Self::Pkcs8,
            [Integer, Sequence] | [Integer, Sequence, Sequence] if starts_with_oid(1) => Self::Keystore,
            [Sequence, OctetString] if starts_with_oid(0) => Self::EncryptedPkcs8,
            [Sequence, BitString] if starts_with_oid(0) => Self::Spki,
            [Sequence, Sequence, BitString] if starts_with_oid(1) => Self::Certificate,
            // An ECDSA signature is two integers too, but of like length.
            [Integer, Integer] if length(0) >= 64 && length(1) <= 32 => Self::Pkcs1Public,
            [Integer, Integer, Integer, Integer, Integer, Integer, Integer, Integer, Integer, ..] => Self::Pkcs1Private,
            [Integer, OctetString, ..] if fields[0].value() == [1] => Self::Sec1,
            _ => return None,
        })
    }

    /// Whether the structure is a public key or a certificate.
    pub fn is_public(self) -> bool {
        matches!(self, Self::Spki | Self::Pkcs1Public | Self::Certificate)
    }
}

/// Splits a DER SEQUENCE into its elements. Returns `None` if the value is not a well-formed SEQUENCE.
pub fn fields(sequence: AnyRef) -> Option<Vec<AnyRef>> {
    let mut reader = SliceReader::new(sequence.value()).ok().filter(|_| sequence.tag() == Tag::Sequence)?;
    std::iter::from_fn(|| (!reader.is_finished()).then(|| AnyRef::decode(&mut reader).ok())).collect()
}

/// Returns the first DER value in `bytes`, with its tag and length, and ignores whatever follows it.
pub fn first_value(bytes: &[u8]) -> Option<&[u8]> {
    SliceReader::new(bytes).ok()?.tlv_bytes().ok()
}

/// Extracts the SubjectPublicKeyInfo DER from an X.509 certificate. No other field is used, so no other is validated: a
/// serial number that is too long, for example, is no error.
pub fn certified_key(certificate: &[u8]) -> Option<Vec<u8>> {
    let signed = fields(*fields(AnyRef::from_der(certificate).ok()?)?.first()?)?;
    // After the optional version come the serial number, the algorithm, the issuer, the dates and the subject.
    signed.iter().skip_while(|field| field.tag().is_context_specific()).nth(5)?.to_der().ok()
}

//! Why a token was refused.

use std::borrow::Cow;

/// The code for why a token was refused. The names of these codes are part of the SQL interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Missing,
    Malformed,
    TooLarge,
    UnsupportedAlgorithm,
    UnknownKey,
    KeyRevoked,
    AlgorithmMismatch,
    BadSignature,
    InvalidClaim,
    Expired,
    NotYetValid,
    WrongIssuer,
    WrongAudience,
    WrongType,
    WrongTenant,
    ClaimMismatch,
    Revoked,
    /// The app's `claims_function` denied a login by returning no claims.
    Denied,
}

impl Reason {
    /// Returns the name by which SQL callers see this reason.
    pub fn name(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Malformed => "malformed",
            Self::TooLarge => "too_large",
            Self::UnsupportedAlgorithm => "unsupported_algorithm",
            Self::UnknownKey => "unknown_key",
            Self::KeyRevoked => "key_revoked",
            Self::AlgorithmMismatch => "algorithm_mismatch",
            Self::BadSignature => "bad_signature",
            Self::InvalidClaim => "invalid_claim",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::WrongIssuer => "wrong_issuer",
            Self::WrongAudience => "wrong_audience",
            Self::WrongType => "wrong_type",
            Self::WrongTenant => "wrong_tenant",
            Self::ClaimMismatch => "claim_mismatch",
            Self::Revoked => "revoked",
            Self::Denied => "denied",
        }
    }

    /// Builds a [`Rejection`] from this reason and a sentence that explains it.
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Rejection {
        Rejection { reason: self, detail: detail.into() }
    }
}

/// Why a token was refused: a reason code for programs and a sentence for people. The sentence reaches logs, so it
/// quotes no text of the token.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub reason: Reason,
    pub detail: Cow<'static, str>,
}

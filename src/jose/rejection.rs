//! Why a token was refused.

use std::borrow::Cow;

use super::named::named_enum;

named_enum! {
    /// The code for why a token was refused. The names of these codes are part of the SQL interface.
    Reason {
        Missing = "missing",
        Malformed = "malformed",
        TooLarge = "too_large",
        UnsupportedAlgorithm = "unsupported_algorithm",
        UnknownKey = "unknown_key",
        KeyRevoked = "key_revoked",
        AlgorithmMismatch = "algorithm_mismatch",
        BadSignature = "bad_signature",
        InvalidClaim = "invalid_claim",
        Expired = "expired",
        NotYetValid = "not_yet_valid",
        WrongIssuer = "wrong_issuer",
        WrongAudience = "wrong_audience",
        WrongType = "wrong_type",
        WrongTenant = "wrong_tenant",
        ClaimMismatch = "claim_mismatch",
        Revoked = "revoked",
        /// The app's `claims_function` denied a login or an API key by returning no claims.
        Denied = "denied",
        UnknownApiKey = "unknown_api_key",
    }
}

impl Reason {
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

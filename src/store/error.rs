//! The errors of keys, claims and settings, as the user is told them.

use crate::jose::claims::WrongType;
use crate::jose::keys::KeyError;
use crate::jose::mint::MintError;
use crate::lifecycle::InvalidSetting;
use crate::pg::error::Error;

impl From<KeyError> for Error {
    fn from(source: KeyError) -> Self {
        let error = match source {
            KeyError::TooLarge | KeyError::TooManyKeys | KeyError::CostlyDerivation => Self::limit(source.to_string()),
            KeyError::NoRandomness => Self::wrong_state(source.to_string()),
            _ => Self::bad_argument(source.to_string()),
        };
        source.hint().into_iter().fold(error, Self::hint)
    }
}

impl From<MintError> for Error {
    fn from(source: MintError) -> Self {
        Self::bad_argument(match source {
            MintError::Key(error) => return error.into(),
            MintError::TooLarge => return Self::token_too_large(),
            MintError::WrongType(WrongType { claim, expected }) => format!("claim \"{claim}\" must be {expected}"),
            MintError::ForeignIssuer => {
                return Self::bad_argument("claim \"iss\" is not the app's issuer")
                    .hint("Leave it out of the claims, a session's stored ones too, or list it in issuer_aliases.");
            }
            MintError::NoTenantId => "claims need a \"tid\", because the app's issuer has {tenantid}".into(),
            MintError::TwoExpiries => "claim \"exp\" and expires_in cannot both be given".into(),
            MintError::ExpiryOutOfRange => "expires_in is out of range".into(),
            MintError::ReservedHeader(name) => format!("headers must not set \"{name}\""),
            MintError::HeaderNotText(name) => format!("header \"{name}\" must be a string"),
        })
    }
}

impl From<InvalidSetting> for Error {
    fn from(setting: InvalidSetting) -> Self {
        let error = Self::bad_argument(format!("{} {}", setting.name, setting.rule));
        setting.hint.into_iter().fold(error, Self::hint)
    }
}

/// Makes the error for a key set that has no usable entry. `reasons` says why each entry was skipped.
pub fn no_usable_key(reasons: impl Iterator<Item = String>) -> Error {
    let each: Vec<_> = reasons.zip(1..).map(|(reason, number)| format!("entry {number}: {reason}")).collect();
    let detail = if each.is_empty() { "It is empty.".into() } else { format!("Skipped {}.", each.join("; ")) };
    Error::bad_argument("key set has no usable key").detail(detail)
}

//! The one mapping from errors to SQLSTATEs and messages.

use crate::jose::claims::WrongType;
use crate::jose::keys::KeyError;
use crate::jose::mint::MintError;
use crate::pg::error::{Error, Failure, Kind};
use crate::pg::report::Report;

const TOKEN_REJECTED: &[u8; 5] = b"28000";

fn sqlstate(kind: Kind) -> &'static [u8; 5] {
    match kind {
        Kind::Denied => b"42501",
        Kind::Unknown => b"42704",
        Kind::Exists => b"42710",
        Kind::BadArgument => b"22023",
        Kind::Limit => b"54000",
        Kind::WrongState => b"55000",
    }
}

impl From<Error> for Report {
    fn from(error: Error) -> Self {
        match error {
            Error::Rejected(rejection) => Self {
                detail: Some(rejection.detail.into()),
                ..Self::new(TOKEN_REJECTED, format!("token rejected: {}", rejection.reason.name()))
            },
            Error::Key(error) => key(&error),
            Error::Mint(error) => mint(error),
            Error::Setting(setting) => {
                Self::new(sqlstate(Kind::BadArgument), format!("{} {}", setting.name, setting.rule))
            }
            Error::Other(failure) => {
                let Failure { kind, message, detail, hint } = *failure;
                Self { sqlstate: sqlstate(kind), message, detail, hint }
            }
        }
    }
}

fn key(error: &KeyError) -> Report {
    let kind = match error {
        KeyError::TooLarge | KeyError::TooManyKeys | KeyError::CostlyDerivation => Kind::Limit,
        KeyError::NoRandomness => Kind::WrongState,
        _ => Kind::BadArgument,
    };
    Report { hint: error.hint().map(Into::into), ..Report::new(sqlstate(kind), error.to_string()) }
}

fn mint(error: MintError) -> Report {
    let message = match error {
        MintError::Key(error) => return key(&error),
        MintError::TooLarge => return Report::new(sqlstate(Kind::Limit), "token would be longer than 256 KiB"),
        MintError::WrongType(WrongType { claim, expected }) => format!("claim \"{claim}\" must be {expected}"),
        MintError::ForeignIssuer => "claim \"iss\" is not the app's issuer".into(),
        MintError::TwoExpiries => "claim \"exp\" and expires_in cannot both be given".into(),
        MintError::ExpiryOutOfRange => "expires_in is out of range".into(),
        MintError::ReservedHeader(name) => format!("headers must not set \"{name}\""),
        MintError::HeaderNotText(name) => format!("header \"{name}\" must be a string"),
    };
    Report::new(sqlstate(Kind::BadArgument), message)
}

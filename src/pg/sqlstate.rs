//! The one mapping from errors to SQLSTATEs.

use super::error::{Error, Failure, Kind};
use super::report::Report;
use crate::jose::Reason;

const TOKEN_REJECTED: &[u8; 5] = b"28000";

fn sqlstate(kind: Kind) -> &'static [u8; 5] {
    match kind {
        Kind::Denied => b"42501",
        Kind::Unknown => b"42704",
        Kind::Exists => b"42710",
        Kind::BadArgument => b"22023",
        Kind::Limit => b"54000",
        Kind::WrongState => b"55000",
        Kind::ReadOnly => b"25006",
        Kind::InParallel => b"25000",
        Kind::Conflict => b"40001",
        Kind::NoToken => TOKEN_REJECTED,
        Kind::Cancelled => b"57014",
    }
}

impl From<Error> for Report {
    fn from(error: Error) -> Self {
        match error {
            Error::Rejected(ref rejection) => Self {
                detail: Some(rejection.detail.to_string()),
                constraint: Some(rejection.reason.name()),
                ..Self::new(TOKEN_REJECTED, error.message())
            },
            Error::Failed(failure) => {
                let Failure { kind, message, detail, hint } = *failure;
                let constraint = matches!(kind, Kind::NoToken).then(|| Reason::Missing.name());
                Self { sqlstate: sqlstate(kind), message, detail, hint, constraint }
            }
        }
    }
}

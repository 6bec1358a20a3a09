//! The extension's error type. No error holds a key, a secret or a token.

use crate::jose::Rejection;
use crate::lifecycle::api_key;

/// A result whose error is meant for the caller of a SQL function.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a SQL function fails.
#[derive(Debug)]
pub enum Error {
    /// A token did not verify.
    Rejected(Rejection),
    Failed(Box<Failure>),
}

/// An error's fields, as PostgreSQL will report them.
#[derive(Debug)]
pub struct Failure {
    pub kind: Kind,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
}

/// The class of an error. `sqlstate.rs` gives each its SQLSTATE.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Denied,
    Unknown,
    Exists,
    BadArgument,
    Limit,
    WrongState,
    ReadOnly,
    InParallel,
    Cancelled,
    Conflict,
    /// No token is set. Programs see this as a rejection with the reason `missing`.
    NoToken,
}

macro_rules! constructors {
    ($($name:ident => $kind:ident),*) => {$(
        /// Makes an error of the [`Kind`] that this function is named after, with no DETAIL or HINT.
        pub fn $name(message: impl Into<String>) -> Self {
            Self::Failed(Box::new(Failure { kind: Kind::$kind, message: message.into(), detail: None, hint: None }))
        }
    )*};
}

impl Error {
    constructors!(
        denied => Denied, unknown => Unknown, exists => Exists,
        bad_argument => BadArgument, limit => Limit, wrong_state => WrongState,
        read_only => ReadOnly, in_parallel => InParallel, cancelled => Cancelled, conflict => Conflict,
        no_token => NoToken
    );

    /// Makes the error for text that cannot be converted to UTF-8.
    pub fn not_utf8() -> Self {
        Self::bad_argument("text has no UTF-8 form").hint("In a SQL_ASCII database, text must be valid UTF-8.")
    }

    /// Makes the error for claims or headers that would not fit in a token.
    pub fn token_too_large() -> Self {
        Self::limit("token would be longer than 256 KiB")
    }

    /// Returns the primary message, without DETAIL or HINT.
    pub fn message(&self) -> String {
        match self {
            Self::Rejected(rejection) => format!("token rejected: {}", rejection.reason.name()),
            Self::Failed(failure) => failure.message.clone(),
        }
    }

    /// Appends "in `name`" to the message, to say which setting or client is at fault. A rejection is left unchanged.
    pub fn about(mut self, name: &str) -> Self {
        if let Self::Failed(failure) = &mut self {
            failure.message = format!("{} in {name}", failure.message);
        }
        self
    }

    /// Sets the DETAIL field. A rejection is left unchanged.
    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        if let Self::Failed(failure) = &mut self {
            failure.detail = Some(detail.into());
        }
        self
    }

    /// Sets the HINT field. A rejection is left unchanged.
    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        if let Self::Failed(failure) = &mut self {
            failure.hint = Some(hint.into());
        }
        self
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

/// Double-quotes a name for a message. Over 63 characters, only its length is shown, because it may be a token or key
/// in the wrong argument. So too for an API key, which is shorter.
pub fn quoted(name: &str) -> String {
    if name.chars().nth(63).is_some() || name.contains(api_key::PREFIX) {
        return format!("(of {} bytes)", name.len());
    }
    format!("\"{name}\"")
}

/// Quotes text as a SQL string literal, for the command in a hint.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

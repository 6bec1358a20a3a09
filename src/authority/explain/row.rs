//! One row of an explanation.

use crate::jose::Rejection;
use crate::pg::error::Error;

/// The outcome of one check, in a sentence.
pub struct Row {
    /// The check's name, which programs may match.
    pub item: &'static str,
    /// Whether the check passed, or `None` if it could not be made.
    pub ok: Option<bool>,
    pub detail: String,
}

impl Row {
    pub(super) fn passed(item: &'static str, detail: impl Into<String>) -> Self {
        Self { item, ok: Some(true), detail: detail.into() }
    }

    pub(super) fn failed(item: &'static str, detail: impl Into<String>) -> Self {
        Self { item, ok: Some(false), detail: detail.into() }
    }

    pub(super) fn undecided(item: &'static str, detail: impl Into<String>) -> Self {
        Self { item, ok: None, detail: detail.into() }
    }

    /// Makes the row of a failed check, which names the reason that the caller's program gets.
    pub(super) fn refused(item: &'static str, detail: &str, reason: &str) -> Self {
        Self::failed(item, format!("{detail} (reason: {reason})"))
    }

    /// Makes the row of a check that gave this error. With no `detail`, the error's own words are used.
    pub(super) fn of_error(item: &'static str, error: &Error, detail: Option<String>) -> Self {
        match error {
            Error::Rejected(rejection) => {
                Self::refused(item, &detail.unwrap_or_else(|| as_clause(rejection)), rejection.reason.name())
            }
            Error::Failed(_) => Self::failed(item, format!("the check fails with an error: {}", error.message())),
        }
    }
}

/// Returns a rejection's DETAIL with no capital and no full stop, like the other rows.
pub(super) fn as_clause(rejection: &Rejection) -> String {
    let mut characters = rejection.detail.trim_end_matches('.').chars();
    characters.next().map(|first| first.to_ascii_lowercase()).into_iter().chain(characters).collect()
}

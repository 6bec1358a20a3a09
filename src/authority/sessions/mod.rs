//! Login sessions: login and refresh, logout and other endings, and the changes that reach many at once.

pub mod access_tokens;
pub mod bulk;
pub mod claims_function;
pub mod ending;
pub mod erasure;
pub mod inspection;
pub mod login;
pub mod lookup;
pub mod pruning;
pub(super) mod stored_claims;

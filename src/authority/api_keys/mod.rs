//! API keys: making and revoking them, and turning one into a token.

pub mod identity;
pub mod management;

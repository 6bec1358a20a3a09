//! Signing, verifying and revoking single tokens.

pub mod given_key;
mod key_choice;
pub mod revocation;
pub mod signing;
pub mod verification;

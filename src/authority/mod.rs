//! What the SQL functions do.

#![forbid(unsafe_code)]

mod all_sessions;
pub mod apps;
mod claims_function;
mod clocks;
pub mod configuration;
pub mod edit;
pub mod ending;
pub mod given_key;
pub mod grants;
pub mod health;
pub mod import;
mod key_choice;
pub mod publish;
pub mod reseal;
pub mod revocation;
pub mod rotation;
pub mod schedule;
pub mod session_lookup;
pub mod sessions;
pub mod signing;
pub mod stale_claims;
pub mod tenants;
pub mod trust;
pub mod verification;

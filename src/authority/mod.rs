//! What the SQL functions do, in a folder for each feature.
//!
//! Imports point one way: `explain` -> `apps` -> `bearer` -> `api_keys` -> `sessions` -> `tokens` -> `keys`.

#![forbid(unsafe_code)]

pub mod api_keys;
pub mod apps;
pub mod bearer;
pub mod explain;
pub mod keys;
pub mod sessions;
pub mod tokens;

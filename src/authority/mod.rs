//! What the SQL functions do, in a folder for each feature.
//!
//! Imports point one way: `apps` -> `sessions` -> `tokens` -> `keys`.

#![forbid(unsafe_code)]

pub mod apps;
pub mod explain;
pub mod keys;
pub mod sessions;
pub mod tokens;

//! A token authority inside PostgreSQL.
//!
//! Imports point one way: `api` -> `store` -> `lifecycle` -> `jose`. The last two build without PostgreSQL.

#[cfg(feature = "postgres")]
mod api;
pub mod jose;
pub mod lifecycle;
#[cfg(feature = "postgres")]
mod store;

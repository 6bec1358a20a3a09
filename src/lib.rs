//! A token authority inside PostgreSQL.
//!
//! Imports point one way: `api` -> `authority` -> `store` -> `pg` -> `lifecycle` -> `jose`. The last two build
//! without PostgreSQL.

#[cfg(feature = "postgres")]
mod api;
#[cfg(feature = "postgres")]
mod authority;
pub mod jose;
pub mod lifecycle;
#[cfg(feature = "postgres")]
mod pg;
#[cfg(feature = "postgres")]
mod store;

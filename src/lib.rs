//! A token authority inside PostgreSQL.
//!
//! Imports point one way: `api` -> `authority` -> `store` -> `pg` -> `lifecycle` -> `jsonb` -> `jose`. The last
//! three build without PostgreSQL.

#[cfg(feature = "pg_test")]
compile_error!("this project has no tests for `cargo pgrx test`: run `make test`");

#[cfg(feature = "postgres")]
mod api;
#[cfg(feature = "postgres")]
mod authority;
pub mod jose;
pub mod jsonb;
pub mod lifecycle;
#[cfg(feature = "postgres")]
mod pg;
#[cfg(feature = "postgres")]
mod store;

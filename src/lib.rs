//! A token authority inside PostgreSQL.

pub mod jose;
pub mod lifecycle;

//! A token authority inside PostgreSQL.

pub mod jose;

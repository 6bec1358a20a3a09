//! What the bearer of a token may do with no privilege.

pub mod exchange;
pub mod self_service;

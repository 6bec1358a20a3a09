//! A JSON tree that keeps numbers exact.

mod parse;
mod tree;

pub use tree::{Json, JsonError, MAX_DEPTH, Object};

//! Algorithms, keys, compact tokens and claim rules. Nothing here knows PostgreSQL or reads a clock.

mod algorithm;
pub mod choice;
pub mod claims;
pub mod compact;
pub mod engine;
pub mod identity;
pub mod json;
pub mod keys;
pub mod lineage;
pub mod mint;
pub(crate) mod named;
mod rejection;
mod scheme;
pub mod scope;
pub mod shared;
mod time;

pub use algorithm::Algorithm;
pub use rejection::{Reason, Rejection};
pub use scheme::{Curve, ParameterSet, Scheme, Sha2};
pub use time::{DAY, Interval, SECOND, Timestamp};

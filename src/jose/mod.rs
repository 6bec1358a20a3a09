//! Algorithms, keys, compact tokens and claim rules. Nothing here knows PostgreSQL or reads a clock.

mod algorithm;

pub use algorithm::Algorithm;

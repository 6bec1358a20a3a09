//! An app's keys: generating, rotating, importing, trusting, sealing and publishing them.

pub mod edit;
pub mod import;
pub mod publish;
pub mod reseal;
pub mod rotation;
pub mod stock;
pub mod trust;

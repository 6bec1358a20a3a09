//! An app as a whole: its creation, settings, grants and tenants, its rotation job, and its health.

pub mod configuration;
pub mod creation;
pub mod grants;
pub mod health;
mod postdated;
pub mod reset;
pub mod rotation_job;
pub mod tenants;

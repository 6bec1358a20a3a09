//! Settings, key states and the rotation plan. Nothing here knows PostgreSQL or reads a clock.

pub mod health;
mod life;
pub mod plan;
pub mod publish;
pub mod refresh_token;
pub mod retention;
mod settings;

pub use life::{Life, Origin, State};
pub use settings::{Changes, InvalidSetting, MAX_LEEWAY, Settings};

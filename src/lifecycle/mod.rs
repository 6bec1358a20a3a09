//! Settings, key states, the rotation plan and the rules of sessions. Nothing here knows PostgreSQL or reads a clock.

pub mod health;
mod life;
pub mod plan;
pub mod publish;
pub mod refresh_token;
pub mod retention;
pub mod session;
mod settings;

pub use life::{Life, Origin, State};
pub use settings::{Changes, ClaimRule, InvalidSetting, MAX_LEEWAY, SessionSettings, Settings};

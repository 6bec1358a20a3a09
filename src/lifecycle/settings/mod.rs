//! An app's settings. `declared.rs` has one line for each, and all else follows from that line.

mod changes;
mod declaration;
mod declared;
mod derived;
mod limits;
mod overrides;
mod value;

pub use changes::Changes;
pub use declaration::Storage;
pub use declared::{History, Setting, Settings};
pub use limits::{InvalidSetting, MAX_LEEWAY, a_second_to_a_century};
pub use overrides::Overrides;
pub use value::{Type, Value};

//! `jsonb` and `jsonpath` as SQL values. [`crate::jsonb`] reads and builds the stored form.

mod convert;
mod path;
mod scalars;
mod target;
mod value;

pub use convert::AnyValue;
pub use path::JsonPath;
pub use value::{Jsonb, JsonbBuffer, Text};

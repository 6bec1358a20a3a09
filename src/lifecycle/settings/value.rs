//! The types that a setting can have.

use crate::jose::json::Json;
use crate::jose::{Algorithm, Interval, Timestamp};
use crate::lifecycle::ClaimRule;

/// A Rust type that a setting's field can have, with its conversions to and from [`Value`].
pub trait Field {
    /// The setting type that this Rust type represents.
    const TYPE: Type;
    /// Copies the field into a [`Value`].
    fn to_value(&self) -> Value;
    /// Unwraps a [`Value`] of this type. Panics on a value of another type, which only a bug in this library can cause.
    fn from_value(value: Value) -> Self;
}

macro_rules! types {
    ($($(#[$about:meta])* $variant:ident($type:ty),)*) => {
        /// The type of a setting.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Type {
            $($(#[$about])* $variant,)*
        }

        /// The value of any setting.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Value {
            $($(#[$about])* $variant($type),)*
        }

        $(impl Field for $type {
            const TYPE: Type = Type::$variant;

            fn to_value(&self) -> Value {
                Value::$variant(Clone::clone(self))
            }

            fn from_value(value: Value) -> Self {
                let Value::$variant(field) = value else { panic!("a setting was given a value of another type") };
                field
            }
        })*
    };
}

types! {
    /// An optional `text` setting.
    Text(Option<String>),
    /// A `text[]` setting.
    Texts(Vec<String>),
    /// A `text[]` setting that holds the names of algorithms.
    Algorithms(Vec<Algorithm>),
    /// A `boolean` setting.
    Boolean(bool),
    /// An `integer` setting.
    Integer(i32),
    /// An `interval` setting.
    Interval(Interval),
    /// A `timestamptz` setting.
    Time(Timestamp),
    /// An optional `jsonpath` setting.
    Rule(Option<ClaimRule>),
}

impl Value {
    /// Converts an empty text, or the rule `true`, to no value. That is how a caller clears such a setting.
    pub(super) fn cleared_if_blank(self) -> Self {
        match self {
            Self::Text(Some(text)) if text.is_empty() => Self::Text(None),
            Self::Rule(Some(ClaimRule(rule))) if rule == "true" => Self::Rule(None),
            value => value,
        }
    }

    /// Converts the value to the JSON that `configure` takes. In that JSON null means the default, so a cleared text is
    /// written as `""` if its `default` is not also empty.
    pub(super) fn to_json(&self, default: &Self) -> Json<'static> {
        match self {
            Self::Text(None) if self != default => Json::string(""),
            Self::Text(None) | Self::Rule(None) => Json::Null,
            Self::Text(Some(text)) | Self::Rule(Some(ClaimRule(text))) => Json::string(text.clone()),
            Self::Texts(texts) => Json::Array(texts.iter().cloned().map(Json::string).collect()),
            Self::Algorithms(algorithms) => {
                Json::Array(algorithms.iter().map(|one| Json::string(one.name())).collect())
            }
            Self::Boolean(truth) => Json::Bool(*truth),
            Self::Integer(number) => Json::integer((*number).into()),
            Self::Interval(interval) => Json::string(interval.to_string()),
            Self::Time(time) => Json::string(time.to_string()),
        }
    }
}

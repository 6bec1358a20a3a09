//! The types that a setting can have.

use crate::jose::json::Json;
use crate::jose::{Algorithm, Interval, Timestamp};
use crate::lifecycle::ClaimRule;

/// The Rust type of a setting's field.
pub trait Field {
    const TYPE: Type;
    fn to_value(&self) -> Value;
    /// Panics on a value of another type, which only a fault in this library can give.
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
    /// `text`, or none.
    Text(Option<String>),
    /// `text[]`.
    Texts(Vec<String>),
    /// `text[]`, with the names of algorithms.
    Algorithms(Vec<Algorithm>),
    /// `integer`.
    Integer(i32),
    /// `interval`.
    Interval(Interval),
    /// `timestamptz`.
    Time(Timestamp),
    /// `jsonpath`, or none.
    Rule(Option<ClaimRule>),
}

impl Value {
    /// A caller clears a text with an empty one, and a rule with `true`.
    pub(super) fn cleared_if_blank(self) -> Self {
        match self {
            Self::Text(Some(text)) if text.is_empty() => Self::Text(None),
            Self::Rule(Some(ClaimRule(rule))) if rule == "true" => Self::Rule(None),
            value => value,
        }
    }

    /// The form that `configure` takes. There, null means the default, so a cleared text that has one is `""`.
    pub(super) fn to_json(&self, default: &Self) -> Json<'static> {
        match self {
            Self::Text(None) if self != default => Json::string(""),
            Self::Text(None) | Self::Rule(None) => Json::Null,
            Self::Text(Some(text)) | Self::Rule(Some(ClaimRule(text))) => Json::string(text.clone()),
            Self::Texts(texts) => Json::Array(texts.iter().cloned().map(Json::string).collect()),
            Self::Algorithms(algorithms) => {
                Json::Array(algorithms.iter().map(|one| Json::string(one.name())).collect())
            }
            Self::Integer(number) => Json::integer((*number).into()),
            Self::Interval(span) => Json::string(span.to_string()),
            Self::Time(time) => Json::string(time.to_string()),
        }
    }
}

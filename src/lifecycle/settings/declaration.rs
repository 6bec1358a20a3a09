//! Turns the list in `declared.rs` into a struct, and into a table by which code can go through that struct's fields.

use super::limits::Checked;
use super::value::{Type, Value};

/// The declaration of one setting, with accessors for its field in the struct `S`.
#[derive(Debug)]
pub struct Declaration<S> {
    /// The name of the setting, and of the field.
    pub name: &'static str,
    /// The type of the setting's values.
    pub value_type: Type,
    /// Where in `jwt._app` the setting is stored.
    pub storage: Storage,
    /// Whether a client may override the setting for its sessions.
    pub is_per_client: bool,
    /// Reads the field.
    pub get: fn(&S) -> Value,
    /// Writes the field. The value must have the setting's type.
    pub set: fn(&mut S, Value),
    /// Checks the field against its limit.
    pub check: fn(&S) -> Checked,
}

/// Where in `jwt._app` a setting is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// In a column of its name. It is also an argument of `create_app` and `alter_app`, whose signatures are frozen.
    Column,
    /// In the `jsonb` column `later_settings`, unless it has its default. Only `configure` sets it.
    Json,
}

/// Takes a name for the time of the app's creation, and then a block for each [`Storage`], with lines of
/// `name: type = default, limit;`. A line may end in `, per_client`.
macro_rules! declare_settings {
    (|$created_at:ident| $($storage:ident {
        $($name:ident: $type:ty = $default:expr, $limit:path $(, $per_client:ident)?;)*
    })*) => {
        /// An app's settings.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct Settings {
            $($(
                #[doc = concat!("The setting `", stringify!($name), "`.")]
                pub $name: $type,
            )*)*
            /// The facts about earlier settings that still affect keys and tokens.
            pub history: History,
        }

        impl Settings {
            /// Every setting's declaration, in the order of `declared.rs`.
            pub const ALL: &[Declaration<Self>] = &[$($(Declaration {
                name: stringify!($name),
                value_type: <$type as super::value::Field>::TYPE,
                storage: Storage::$storage,
                is_per_client: super::declaration::is_per_client!($($per_client)?),
                get: |settings| super::value::Field::to_value(&settings.$name),
                set: |settings, value| settings.$name = super::value::Field::from_value(value),
                check: |settings| $limit(&settings.$name),
            },)*)*];

            /// Returns the default settings of an app that was created at this time.
            pub fn defaults($created_at: Timestamp) -> Self {
                let history = History {
                    created_at: $created_at,
                    caches_until: $created_at,
                    caches_dated_at: $created_at,
                    earlier_token_lifetime: 0,
                };
                Self { $($($name: $default,)*)* history }
            }
        }
    };
}
pub(super) use declare_settings;

macro_rules! is_per_client {
    () => {
        false
    };
    (per_client) => {
        true
    };
}
pub(super) use is_per_client;

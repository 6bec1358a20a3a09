//! An app's settings as SQL values: as arguments, as columns, and in JSON.

use pgrx::pg_sys::{self, Oid};

use super::arguments::{Arguments, Declared, Parameter};
use super::datum::{self, FromSql};
use super::error::{Error, Result, quoted};
use super::input;
use super::jsonb::Jsonb;
use super::table::Row;
use crate::jose::json::Json;
use crate::lifecycle::settings::{Changes, Setting, Settings, Storage, Type, Value};

/// The arguments of `create_app` and `alter_app`. A NULL leaves its setting out.
impl Parameter<'_> for Changes {
    unsafe fn take(arguments: &mut Arguments, _: &str) -> Result<Self> {
        let mut changes = Self::default();
        for setting in Settings::stored_as(Storage::Column) {
            let name = setting.name;
            // SAFETY: `declare` gives the argument this setting's type.
            let value = unsafe {
                match setting.value_type {
                    Type::Text => <Option<_> as Parameter>::take(arguments, name)?.map(|text| Value::Text(Some(text))),
                    Type::Texts => <Option<_> as Parameter>::take(arguments, name)?.map(Value::Texts),
                    Type::Algorithms => <Option<_> as Parameter>::take(arguments, name)?.map(Value::Algorithms),
                    Type::Boolean => <Option<_> as Parameter>::take(arguments, name)?.map(Value::Boolean),
                    Type::Integer => <Option<_> as Parameter>::take(arguments, name)?.map(Value::Integer),
                    Type::Interval => <Option<_> as Parameter>::take(arguments, name)?.map(Value::Interval),
                    Type::Time => <Option<_> as Parameter>::take(arguments, name)?.map(Value::Time),
                    Type::Rule => <Option<_> as Parameter>::take(arguments, name)?.map(|rule| Value::Rule(Some(rule))),
                }
            };
            changes.0.extend(value.map(|value| (setting, Some(value))));
        }
        Ok(changes)
    }

    fn declare(_: &'static str, declared: &mut Declared) {
        declared
            .extend(Settings::stored_as(Storage::Column).map(|setting| (setting.name, sql_type(setting.value_type))));
    }
}

fn sql_type(value_type: Type) -> Oid {
    match value_type {
        Type::Text => pg_sys::TEXTOID,
        Type::Texts | Type::Algorithms => pg_sys::TEXTARRAYOID,
        Type::Boolean => pg_sys::BOOLOID,
        Type::Integer => pg_sys::INT4OID,
        Type::Interval => pg_sys::INTERVALOID,
        Type::Time => pg_sys::TIMESTAMPTZOID,
        Type::Rule => pg_sys::JSONPATHOID,
    }
}

/// Reads a setting's value from the column that has the setting's name.
pub fn from_column(row: &Row, setting: &Setting) -> Result<Value> {
    match setting.value_type {
        Type::Text => row.get(setting.name).map(Value::Text),
        Type::Texts => row.get(setting.name).map(Value::Texts),
        Type::Algorithms => row.get(setting.name).map(Value::Algorithms),
        Type::Boolean => row.get(setting.name).map(Value::Boolean),
        Type::Integer => row.get(setting.name).map(Value::Integer),
        Type::Interval => row.get(setting.name).map(Value::Interval),
        Type::Time => row.get(setting.name).map(Value::Time),
        Type::Rule => row.get(setting.name).map(Value::Rule),
    }
}

/// Converts a setting's value to the SQL value that is stored in its column.
pub fn to_column(value: Value) -> Box<dyn datum::Value> {
    match value {
        Value::Text(text) => Box::new(text),
        Value::Texts(texts) => Box::new(texts),
        Value::Algorithms(algorithms) => Box::new(algorithms.iter().map(ToString::to_string).collect::<Vec<_>>()),
        Value::Boolean(truth) => Box::new(truth),
        Value::Integer(number) => Box::new(number),
        Value::Interval(interval) => Box::new(interval),
        Value::Time(time) => Box::new(time),
        Value::Rule(rule) => Box::new(rule),
    }
}

/// Parses a `jsonb` object that has a member for each setting to change. A JSON null resets a setting to its default.
pub fn from_json(settings: Jsonb) -> Result<Changes> {
    let too_large = |_| Error::bad_argument("settings must be valid text of at most 256 KiB, nested at most 64 levels");
    let mut changes = Changes::default();
    for (name, json) in settings.object("settings")?.to_object("settings").map_err(too_large)?.0 {
        let setting = Settings::named(&name).ok_or_else(|| {
            Error::bad_argument(format!("unknown setting {}", quoted(&name)))
                .hint("The view jwt.settings shows every setting's name.")
        })?;
        let value = if json == Json::Null { None } else { Some(value_in(&json, setting)?) };
        changes.0.push((setting, value));
    }
    Ok(changes)
}

fn value_in(json: &Json, setting: &Setting) -> Result<Value> {
    let unfit = |wanted: &str| Error::bad_argument(format!("{} must be {wanted}", setting.name));
    match setting.value_type {
        Type::Text => Ok(Value::Text(Some(json.as_str().ok_or_else(|| unfit("a string"))?.into()))),
        Type::Texts => strings(json).map(Value::Texts).ok_or_else(|| unfit("an array of strings")),
        Type::Algorithms => {
            let names = strings(json).ok_or_else(|| unfit("an array of strings"))?;
            let algorithms: Result<_> = names.iter().map(|name| datum::algorithm(name)).collect();
            algorithms.map(Value::Algorithms).map_err(|error| error.about(setting.name))
        }
        Type::Boolean => match json {
            Json::Bool(truth) => Ok(Value::Boolean(*truth)),
            _ => Err(unfit("true or false")),
        },
        Type::Integer => integer(json).map(Value::Integer).ok_or_else(|| unfit("an integer")),
        Type::Interval => {
            parsed(json)?.map(Value::Interval).ok_or_else(|| unfit("an interval in a string, such as \"5 minutes\""))
        }
        Type::Time => {
            parsed(json)?.map(Value::Time).ok_or_else(|| unfit("a time in a string, such as \"2026-01-31 01:00Z\""))
        }
        Type::Rule => parsed(json)?.map(|rule| Value::Rule(Some(rule))).ok_or_else(|| unfit("a jsonpath in a string")),
    }
}

fn strings(json: &Json) -> Option<Vec<String>> {
    let Json::Array(items) = json else { return None };
    items.iter().map(|item| item.as_str().map(Into::into)).collect()
}

fn integer(json: &Json) -> Option<i32> {
    let Json::Number(digits) = json else { return None };
    digits.parse().ok()
}

/// `None` unless the JSON is a string that PostgreSQL reads as a `T`.
fn parsed<T: for<'any> FromSql<'any>>(json: &Json) -> Result<Option<T>> {
    json.as_str().map_or(Ok(None), input::parse)
}

//! The settings that a client has in place of its app's.

use super::changes::Changes;
use super::declared::{Setting, Settings};
use super::limits::InvalidSetting;
use super::value::Value;
use crate::jose::json::Object;

/// The settings that one client overrides. A client with no overrides does not exist.
#[derive(Clone, Debug, Default)]
pub struct Overrides(Vec<(&'static Setting, Value)>);

impl Overrides {
    /// Applies `changes` to the overrides. A change to the default removes the override, so the app's value applies
    /// again. Fails for a setting that cannot be set per client.
    pub fn changed(mut self, changes: &Changes) -> Result<Self, InvalidSetting> {
        for (setting, value) in &changes.0 {
            if !setting.is_per_client {
                return Err(InvalidSetting::new(setting.name, "cannot be set for a client"));
            }
            self.0.retain(|(other, _)| other.name != setting.name);
            if let Some(value) = value {
                self.0.push((setting, value.clone().cleared_if_blank()));
            }
        }
        Ok(self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the effective settings for the client's sessions: the app's, with these overrides applied.
    pub fn over(&self, app: &Settings) -> Settings {
        let mut settings = app.clone();
        for (setting, value) in &self.0 {
            (setting.set)(&mut settings, value.clone());
        }
        settings
    }

    /// Validates the client's effective settings against their limits, some of which are other settings of the app.
    pub fn check(&self, app: &Settings) -> Result<(), InvalidSetting> {
        self.over(app).check(app)
    }

    /// Returns the names of the settings that `self` and `other` override differently, or that only one overrides.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let names = Settings::ALL.iter().map(|setting| setting.name);
        names.filter(|name| self.get(name) != other.get(name)).collect()
    }

    fn get(&self, name: &str) -> Option<&Value> {
        self.0.iter().find(|(setting, _)| setting.name == name).map(|(_, value)| value)
    }

    /// Converts the overrides to the JSON object that `configure` takes.
    pub fn to_json(&self) -> Object<'static> {
        Object(self.0.iter().map(|(setting, value)| (setting.name.into(), value.to_json(value))).collect())
    }
}

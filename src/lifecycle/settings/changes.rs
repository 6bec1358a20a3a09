//! Changing settings, comparing them, and showing them.

use super::declared::{Setting, Settings};
use super::limits::InvalidSetting;
use super::value::Value;
use crate::jose::Timestamp;
use crate::jose::json::Object;
use crate::lifecycle::ClaimRule;

/// The settings that a call changes, each with its new value. `None` resets a setting to its default.
#[derive(Debug, Default)]
pub struct Changes(pub Vec<(&'static Setting, Option<Value>)>);

impl Changes {
    /// Returns a copy of `old` with these changes applied. It checks no limit.
    pub fn applied_to(&self, old: &Settings) -> Settings {
        let (mut new, defaults) = (old.clone(), Settings::defaults(old.history.created_at));
        for (setting, value) in &self.0 {
            let value = value.clone().unwrap_or_else(|| (setting.get)(&defaults));
            (setting.set)(&mut new, value.cleared_if_blank());
        }
        new
    }
}

impl Settings {
    /// Looks up a setting's declaration by name.
    pub fn named(name: &str) -> Option<&'static Setting> {
        Self::ALL.iter().find(|setting| setting.name == name)
    }

    /// Returns the validated settings of an app created at `now`: the defaults, with `changes` applied.
    pub fn new(changes: &Changes, now: Timestamp) -> Result<Self, InvalidSetting> {
        let defaults = Self::defaults(now);
        let new = changes.applied_to(&defaults);
        new.check(&defaults)?;
        Ok(new)
    }

    /// Validates `new` as the replacement for these settings, and returns it with its history brought up to date.
    pub fn replaced_by(&self, mut new: Self, now: Timestamp) -> Result<Self, InvalidSetting> {
        new.check(self)?;
        new.remember_grace(self.grace(), now);
        new.history.earlier_token_lifetime = self.longest_token_lifetime();
        Ok(new)
    }

    /// Checks each setting's own limit, and then those that span several. `claim_rule` is checked for faults only if it
    /// differs from the one in `old`.
    pub(super) fn check(&self, old: &Self) -> Result<(), InvalidSetting> {
        // Only in a new rule: an app that has such a rule stored must still take other changes.
        if self.claim_rule != old.claim_rule
            && let Some(fault) = self.claim_rule.as_ref().and_then(ClaimRule::fault)
        {
            return Err(InvalidSetting { name: "claim_rule", rule: fault.rule(), hint: Some(fault.hint()) });
        }
        for setting in Self::ALL {
            (setting.check)(self).map_err(|rule| InvalidSetting::new(setting.name, rule))?;
        }
        self.check_together()
    }

    /// Returns the names of the settings whose values differ from those in `other`.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let differing = Self::ALL.iter().filter(|setting| (setting.get)(self) != (setting.get)(other));
        differing.map(|setting| setting.name).collect()
    }

    /// Whether the setting has the value that a new app would get.
    pub fn has_default(&self, setting: &Setting) -> bool {
        (setting.get)(self) == (setting.get)(&Self::defaults(self.history.created_at))
    }

    /// Returns the values of the listed settings as a JSON object, in the form that `jwt.configure` takes.
    pub fn to_json<'a>(&self, settings: impl IntoIterator<Item = &'a Setting>) -> Object<'static> {
        let (mut json, defaults) = (Object::default(), Self::defaults(self.history.created_at));
        for setting in settings {
            json.set(setting.name, (setting.get)(self).to_json(&(setting.get)(&defaults)));
        }
        json
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jose::json::Json;
    use crate::jose::{Algorithm, DAY, Interval, SECOND};

    const CREATED: Timestamp = Timestamp(1_800_000_000 * SECOND);

    fn changed(old: &Settings, name: &str, value: Option<Value>) -> Result<Settings, InvalidSetting> {
        let changes = Changes(vec![(Settings::named(name).unwrap(), value)]);
        old.replaced_by(changes.applied_to(old), CREATED.plus(DAY))
    }

    /// Another value of the same type, whether or not it is within a limit.
    fn other_than(value: Value) -> Value {
        match value {
            Value::Text(_) => Value::Text(Some("other".into())),
            Value::Texts(_) => Value::Texts(vec!["other".into()]),
            Value::Algorithms(_) => Value::Algorithms(vec![Algorithm::ES512]),
            Value::Boolean(truth) => Value::Boolean(!truth),
            Value::Integer(number) => Value::Integer(number + 1),
            Value::Interval(span) => Value::Interval(Interval { micros: span.micros + 1, ..span }),
            Value::Time(time) => Value::Time(time.plus(1)),
            Value::Rule(_) => Value::Rule(Some(ClaimRule("false".into()))),
        }
    }

    #[test]
    fn each_setting_changes_alone_and_goes_back_to_its_default() {
        let defaults = Settings::new(&Changes::default(), CREATED).unwrap();
        for setting in Settings::ALL {
            let new = Changes(vec![(setting, Some(other_than((setting.get)(&defaults))))]).applied_to(&defaults);
            assert_eq!(new.differences(&defaults), [setting.name]);
            assert_eq!(Changes(vec![(setting, None)]).applied_to(&new), defaults);
        }
    }

    #[test]
    fn a_settings_own_limit_is_reported_before_one_that_it_shares() {
        let at_fault = |span| changed(&Settings::defaults(CREATED), "max_token_lifetime", Some(Value::Interval(span)));
        assert_eq!(at_fault(Interval::seconds(0)).unwrap_err().name, "max_token_lifetime");
        assert_eq!(at_fault(Interval::seconds(899)).unwrap_err().name, "token_lifetime");
        assert!(at_fault(Interval::seconds(900)).is_ok());
    }

    #[test]
    fn a_cleared_text_is_shown_so_that_it_stays_cleared() {
        let cleared =
            changed(&Settings::defaults(CREATED), "tenant_claim", Some(Value::Text(Some("".into())))).unwrap();
        assert_eq!(cleared.tenant_claim, None);
        let json = cleared.to_json(Settings::ALL);
        assert_eq!((json.get("tenant_claim"), json.get("issuer")), (Some(&Json::string("")), Some(&Json::Null)));
    }

    #[test]
    fn a_lowered_grace_period_and_token_lifetime_are_remembered() {
        let lower = |old: &Settings, name| changed(old, name, Some(Value::Interval(Interval::seconds(1)))).unwrap();
        let new = lower(&lower(&Settings::defaults(CREATED), "token_lifetime"), "jwks_max_age");
        assert_eq!(new.history.caches_until, CREATED.plus(DAY + 12 * 60 * SECOND));
        assert_eq!(new.longest_token_lifetime(), 15 * 60 * SECOND);
    }

    #[test]
    fn a_faulty_rule_is_refused_when_it_is_set_but_does_not_block_other_changes() {
        let (defaults, faulty) = (Settings::defaults(CREATED), Some(ClaimRule(r#"($."a" == $"b")"#.into())));
        assert_eq!(changed(&defaults, "claim_rule", Some(Value::Rule(faulty.clone()))).unwrap_err().name, "claim_rule");
        assert!(changed(&Settings { claim_rule: faulty, ..defaults }, "rsa_bits", Some(Value::Integer(4096))).is_ok());
    }
}

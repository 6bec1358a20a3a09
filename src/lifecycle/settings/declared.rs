//! Every setting: its name, type, default and limit, and whether a client may override it.
//!
//! `docs/reference.md` says what each one does.

use super::declaration::{Declaration, Storage, declare_settings};
use super::limits::{self, InvalidSetting};
use crate::jose::{Algorithm, Interval, Timestamp};
use crate::lifecycle::ClaimRule;

declare_settings! {
    |created_at|
    // In the order of the arguments of `create_app`.
    Column {
        issuer: Option<String> = None, limits::short_text;
        issuer_aliases: Vec<String> = vec![], limits::aliases;
        audience: Option<String> = None, limits::short_text;
        algorithms: Vec<Algorithm> = vec![Algorithm::RS256], limits::distinct_algorithms;
        rsa_bits: i32 = 2048, limits::rsa_size;
        token_lifetime: Interval = Settings::DEFAULT_LIFETIME, limits::a_second_to_a_century, per_client;
        max_token_lifetime: Interval = Interval::days(21), limits::a_second_to_a_century;
        leeway: Interval = Settings::DEFAULT_LEEWAY, limits::leeway;
        rotation_interval: Interval = Interval::days(7), limits::a_second_to_a_century;
        rotation_anchor: Timestamp = created_at, limits::four_digit_year;
        min_key_age: Interval = Interval::seconds(0), limits::up_to_a_century;
        jwks_max_age: Interval = Interval::seconds(10 * 60), limits::up_to_a_century;
        jwks_stale_if_error: Interval = Interval::seconds(2 * 60), limits::up_to_a_century;
        tenant_claim: Option<String> = Some("orgId".into()), limits::callers_claim;
        session_idle_timeout: Interval = Interval::days(30), limits::a_second_to_a_century, per_client;
        session_lifetime: Interval = Interval { months: 12, micros: 0 }, limits::a_second_to_a_century, per_client;
        refresh_reuse_window: Interval = Interval::seconds(30), limits::up_to_a_century, per_client;
        audience_aliases: Vec<String> = vec![], limits::aliases_or_empty;
        claim_rule: Option<ClaimRule> = None, limits::short_rule;
    }
    Json {
        session_token_type: Option<String> = Some("JWT".into()), limits::media_type, per_client;
        claims_function: Option<String> = None, limits::short_text;
        ended_session_retention: Interval = Interval::days(7), limits::up_to_a_century;
        self_service: bool = false, limits::none;
        exchange_audiences: Vec<String> = vec![], limits::audiences;
        // Add new settings here, at the end.
    }
}

/// The declaration of one of an app's settings: its name, type, storage and limit.
pub type Setting = Declaration<Settings>;

/// The facts about an app's past that must persist across a change of settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    /// When the app was made.
    pub created_at: Timestamp,
    /// Until when verifiers may still hold a key set that was served under an earlier grace period.
    pub caches_until: Timestamp,
    /// When `caches_until` was worked out, which shows whether the clock was ahead then.
    pub caches_dated_at: Timestamp,
    /// The longest `token_lifetime` that the app had before the present one, or that any of its clients has had,
    /// in microseconds.
    pub earlier_token_lifetime: i64,
}

impl Settings {
    /// The default `token_lifetime`, which `sign_with` uses too.
    pub const DEFAULT_LIFETIME: Interval = Interval::seconds(15 * 60);
    /// The default `leeway`, which `verify_with` uses too.
    pub const DEFAULT_LEEWAY: Interval = Interval::seconds(5);

    /// Returns the declarations of the settings that have this kind of storage, in order of declaration.
    pub fn stored_as(storage: Storage) -> impl Iterator<Item = &'static Setting> {
        Self::ALL.iter().filter(move |setting| setting.storage == storage)
    }

    /// Checks the limits that concern more than one setting.
    pub(super) fn check_together(&self) -> Result<(), InvalidSetting> {
        if self.issuer.is_none() && !self.issuer_aliases.is_empty() {
            return Err(InvalidSetting::new("issuer_aliases", "must be empty while there is no issuer"));
        }
        if self.token_lifetime.at_most() > self.max_token_lifetime.at_most() {
            let rule = "(15 minutes unless set) must not exceed max_token_lifetime";
            return Err(InvalidSetting::new("token_lifetime", rule));
        }
        Ok(())
    }
}

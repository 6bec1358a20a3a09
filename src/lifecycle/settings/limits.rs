//! The limits that a setting can have.

use crate::jose::{Algorithm, Interval, SECOND, Timestamp};
use crate::lifecycle::ClaimRule;

/// The greatest `leeway` that any app can be given.
pub const MAX_LEEWAY: Interval = Interval::seconds(600);
const CENTURY: Interval = Interval { months: 1200, micros: 0 };
const MAX_TEXT_BYTES: usize = 1024;
const MAX_RULE_BYTES: usize = 8192;
const MAX_ALIASES: usize = 32;
const MAX_AUDIENCES: usize = 1000;
const YEAR_1: Timestamp = Timestamp(-62_135_596_800 * SECOND);

/// The result of validating one setting. The error completes a sentence that starts with the setting's name.
pub type Checked = Result<(), &'static str>;

/// A setting that is outside its limit.
#[derive(Debug, PartialEq, Eq)]
pub struct InvalidSetting {
    /// The setting's name.
    pub name: &'static str,
    /// The requirement that was broken, as the rest of a sentence that starts with the setting's name.
    pub rule: &'static str,
    /// The HINT that tells the user how to fix the setting, if there is one.
    pub hint: Option<&'static str>,
}

impl InvalidSetting {
    pub(super) fn new(name: &'static str, rule: &'static str) -> Self {
        Self { name, rule, hint: None }
    }
}

fn require(holds: bool, rule: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(rule) }
}

fn is_within(interval: &Interval, least_micros: i64, most: Interval) -> bool {
    interval.months >= 0 && interval.micros >= 0 && (least_micros..=most.at_most()).contains(&interval.at_most())
}

/// Requires an interval from 1 second to 100 years, with no negative part.
pub fn a_second_to_a_century(interval: &Interval) -> Checked {
    require(is_within(interval, SECOND, CENTURY), "must be between 1 second and 100 years")
}

/// Requires an interval from 0 to 100 years, with no negative part.
pub fn up_to_a_century(interval: &Interval) -> Checked {
    require(is_within(interval, 0, CENTURY), "must be between 0 and 100 years")
}

/// Requires an interval from 0 to [`MAX_LEEWAY`], with no negative part.
pub fn leeway(interval: &Interval) -> Checked {
    require(is_within(interval, 0, MAX_LEEWAY), "must be between 0 and 10 minutes")
}

/// Requires a timestamp in the years 1 to 9999.
pub fn four_digit_year(time: &Timestamp) -> Checked {
    require((YEAR_1..Timestamp::YEAR_10000).contains(time), "must lie in the years 1 to 9999")
}

/// Requires a text, if it is set, to have at most 1024 bytes.
pub fn short_text(text: &Option<String>) -> Checked {
    require(text.as_ref().is_none_or(|text| text.len() <= MAX_TEXT_BYTES), "must have at most 1024 bytes")
}

/// Requires the name of a claim that the caller controls, so not `iat`, `exp`, `nbf` or `jti`, with at most 1024 bytes.
/// The setting may also be unset.
pub fn callers_claim(name: &Option<String>) -> Checked {
    short_text(name)?;
    require(!matches!(name.as_deref(), Some("iat" | "exp" | "nbf" | "jti")), "must not be iat, exp, nbf or jti")
}

/// Requires a media type for `typ`: it must be set, and have at most 255 printable ASCII characters and no space.
pub fn media_type(name: &Option<String>) -> Checked {
    let is_fit = |name: &String| name.len() <= 255 && name.bytes().all(|byte| byte.is_ascii_graphic());
    require(
        name.as_ref().is_some_and(is_fit),
        "must be a media type such as at+jwt: 1 to 255 ASCII characters, with no space",
    )
}

/// Requires at most 32 names, each of 1 to 1024 bytes.
pub fn aliases(names: &[String]) -> Checked {
    let holds = aliases_or_empty(names).is_ok() && !names.iter().any(String::is_empty);
    require(holds, "must be at most 32 names of 1 to 1024 bytes")
}

/// Requires at most 32 names, each of at most 1024 bytes. A name may be empty.
pub fn aliases_or_empty(names: &[String]) -> Checked {
    let holds = names.len() <= MAX_ALIASES && names.iter().all(|name| name.len() <= MAX_TEXT_BYTES);
    require(holds, "must be at most 32 names of at most 1024 bytes")
}

/// Requires at most 1000 names, each of 1 to 1024 bytes.
pub fn audiences(names: &[String]) -> Checked {
    let holds = names.len() <= MAX_AUDIENCES && names.iter().all(|name| (1..=MAX_TEXT_BYTES).contains(&name.len()));
    require(holds, "must be at most 1000 names of 1 to 1024 bytes")
}

/// Takes any value.
pub fn none<T>(_: &T) -> Checked {
    Ok(())
}

/// Requires that no algorithm is listed twice.
pub fn distinct_algorithms(algorithms: &[Algorithm]) -> Checked {
    let is_repeated = |index: usize| algorithms[..index].contains(&algorithms[index]);
    require(!(0..algorithms.len()).any(is_repeated), "must not name an algorithm twice")
}

/// Requires an RSA key size of 2048, 3072 or 4096 bits.
pub fn rsa_size(bits: &i32) -> Checked {
    require([2048, 3072, 4096].contains(bits), "must be 2048, 3072 or 4096")
}

/// Requires a claim rule, if it is set, to have at most 8192 bytes.
pub fn short_rule(rule: &Option<ClaimRule>) -> Checked {
    require(rule.as_ref().is_none_or(|rule| rule.0.len() <= MAX_RULE_BYTES), "must have at most 8192 bytes")
}

//! Instants and spans, with calendar arithmetic in UTC.

use std::fmt;

use chrono::{DateTime, Months};

/// One second, in the microseconds that this module counts in.
pub const SECOND: i64 = 1_000_000;
pub const DAY: i64 = 86_400 * SECOND;

/// Microseconds since the Unix epoch. Arithmetic saturates, and the two extremes stand for infinity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);
    pub const YEAR_10000: Self = Self(253_402_300_800 * SECOND);

    /// Reads a JWT NumericDate.
    pub fn from_seconds(seconds: f64) -> Self {
        let whole = seconds.floor();
        Self((whole as i64).saturating_mul(SECOND)).plus(((seconds - whole) * 1e6) as i64)
    }

    pub fn whole_seconds(self) -> i64 {
        self.0.div_euclid(SECOND)
    }

    pub fn start_of_second(self) -> Self {
        Self(self.whole_seconds().saturating_mul(SECOND))
    }

    pub fn plus(self, micros: i64) -> Self {
        Self(self.0.saturating_add(micros))
    }

    /// Adds months first, keeping the day or taking the month's last one, and then the fixed part.
    pub fn after(self, span: Interval) -> Self {
        if span.months == 0 {
            return self.plus(span.micros);
        }
        let months = Months::new(span.months.unsigned_abs());
        let start = DateTime::from_timestamp_micros(self.0);
        let (moved, overflow) = if span.months > 0 {
            (start.and_then(|t| t.checked_add_months(months)), Self::MAX)
        } else {
            (start.and_then(|t| t.checked_sub_months(months)), Self::MIN)
        };
        moved.map_or(overflow, |t| Self(t.timestamp_micros()).plus(span.micros))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match DateTime::from_timestamp_micros(self.0) {
            Some(time) => write!(f, "{}+00", time.naive_utc()),
            None if self.0 < 0 => f.write_str("-infinity"),
            None => f.write_str("infinity"),
        }
    }
}

/// Calendar months plus a fixed time. In UTC every day has 24 hours, so days are part of the latter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub micros: i64,
}

impl Interval {
    pub const fn seconds(seconds: i64) -> Self {
        Self { months: 0, micros: seconds * SECOND }
    }

    pub const fn days(days: i64) -> Self {
        Self { months: 0, micros: days * DAY }
    }

    pub fn times(self, n: i64) -> Self {
        let months = i64::from(self.months).saturating_mul(n).clamp(i32::MIN.into(), i32::MAX.into());
        Self { months: months as i32, micros: self.micros.saturating_mul(n) }
    }

    /// An upper bound in microseconds, whatever date this span starts on. For spans with no negative part.
    pub fn at_most(self) -> i64 {
        let months = i64::from(self.months);
        (months / 12 * 366 + months % 12 * 31).saturating_mul(DAY).saturating_add(self.micros)
    }
}

/// Writes a span with no negative part in words, which PostgreSQL reads alike under every `IntervalStyle`.
impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (months, seconds) = (i64::from(self.months), self.micros / SECOND);
        let parts = [
            (months / 12, "year"),
            (months % 12, "month"),
            (seconds / 86_400, "day"),
            (seconds / 3600 % 24, "hour"),
            (seconds / 60 % 60, "minute"),
            (seconds % 60, "second"),
            (self.micros % SECOND, "microsecond"),
        ];
        let mut words = vec![];
        for (count, unit) in parts {
            match count {
                0 => {}
                1 => words.push(format!("1 {unit}")),
                _ => words.push(format!("{count} {unit}s")),
            }
        }
        if words.is_empty() { f.write_str("0 seconds") } else { f.write_str(&words.join(" ")) }
    }
}

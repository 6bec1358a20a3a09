//! Timestamps and intervals, with calendar arithmetic in UTC.

use std::fmt;

use chrono::{DateTime, Months};

/// One second, in the microseconds that this module counts in.
pub const SECOND: i64 = 1_000_000;
/// One day of 24 hours, in microseconds.
pub const DAY: i64 = 86_400 * SECOND;

/// An instant, in microseconds since the Unix epoch. Arithmetic saturates, and the two extremes stand for infinity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The timestamp that stands for `-infinity`.
    pub const MIN: Self = Self(i64::MIN);
    /// The timestamp that stands for `infinity`.
    pub const MAX: Self = Self(i64::MAX);
    /// The first instant whose year has five digits.
    pub const YEAR_10000: Self = Self(253_402_300_800 * SECOND);

    /// Converts a JWT NumericDate: seconds since the Unix epoch, perhaps with a fraction.
    pub fn from_seconds(seconds: f64) -> Self {
        let whole = seconds.floor();
        Self((whole as i64).saturating_mul(SECOND)).plus(((seconds - whole) * 1e6) as i64)
    }

    /// Returns the seconds since the Unix epoch, rounded down.
    pub fn whole_seconds(self) -> i64 {
        self.0.div_euclid(SECOND)
    }

    /// Rounds the timestamp down to a whole second.
    pub fn start_of_second(self) -> Self {
        Self(self.whole_seconds().saturating_mul(SECOND))
    }

    /// Adds microseconds, saturating on overflow.
    pub fn plus(self, micros: i64) -> Self {
        Self(self.0.saturating_add(micros))
    }

    /// Adds an interval: first its months, then its microseconds. The day of the month is kept, or clamped to the last
    /// day of a shorter month.
    pub fn after(self, interval: Interval) -> Self {
        if interval.months == 0 {
            return self.plus(interval.micros);
        }
        let months = Months::new(interval.months.unsigned_abs());
        let start = DateTime::from_timestamp_micros(self.0);
        let (moved, overflow) = if interval.months > 0 {
            (start.and_then(|t| t.checked_add_months(months)), Self::MAX)
        } else {
            (start.and_then(|t| t.checked_sub_months(months)), Self::MIN)
        };
        moved.map_or(overflow, |t| Self(t.timestamp_micros()).plus(interval.micros))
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

/// A length of time, as calendar months plus microseconds. In UTC every day has 24 hours, so days are counted in the
/// microseconds.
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

    /// Multiplies the interval by `n`, saturating on overflow.
    pub fn times(self, n: i64) -> Self {
        let months = i64::from(self.months).saturating_mul(n).clamp(i32::MIN.into(), i32::MAX.into());
        Self { months: months as i32, micros: self.micros.saturating_mul(n) }
    }

    /// Returns an upper bound on the interval's length in microseconds, whatever date it starts on. The interval must
    /// have no negative part.
    pub fn at_most(self) -> i64 {
        let months = i64::from(self.months);
        (months / 12 * 366 + months % 12 * 31).saturating_mul(DAY).saturating_add(self.micros)
    }
}

/// Writes an interval with no negative part in words, which PostgreSQL parses alike under every `IntervalStyle`.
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

//! Values, times and endings, as an explanation says them.

use crate::jose::{DAY, SECOND, Timestamp};
use crate::lifecycle::session::Cause;
use crate::lifecycle::{api_key, refresh_token};
use crate::pg::encoding;
use crate::store::ended_session::EndedSession;

const MAX_VALUE_CHARS: usize = 80;
/// How many characters follow [`JWT_START`] in the shortest header.
const MIN_HEADER_REST: usize = 16;
const MAX_LISTED: usize = 3;
/// How the base64url of a JSON object starts, and so nearly every JWT.
pub const JWT_START: &str = "eyJ";

/// Quotes a value, cut short and with its odd characters escaped. One that holds a token is not shown at all.
pub fn quote(value: &str) -> String {
    if holds_token(value) {
        return "a value that looks like a token".into();
    }
    let start: String = value.chars().take(MAX_VALUE_CHARS).collect();
    let escaped = format!("{start:?}");
    let quoted =
        if encoding::is_sure_to_reach_client(&escaped) { escaped } else { format!("\"{}\"", start.escape_default()) };
    if start.len() < value.len() { quoted + "..." } else { quoted }
}

fn holds_token(value: &str) -> bool {
    // A name such as HarveyJones has the start of a JWT too, but no header and dot after it.
    let is_header = |part: &str| part.split_once(JWT_START).is_some_and(|(_, rest)| rest.len() >= MIN_HEADER_REST);
    [refresh_token::PREFIX, api_key::PREFIX].iter().any(|prefix| value.contains(prefix))
        || value.split('.').rev().skip(1).any(is_header)
}

/// Quotes the first few values, joined by a word such as "or".
pub fn quote_all<'a>(values: impl IntoIterator<Item = &'a str>, conjunction: &str) -> String {
    let mut values = values.into_iter();
    let mut parts: Vec<_> = values.by_ref().take(MAX_LISTED).map(quote).collect();
    match values.count() {
        0 => {}
        more => parts.push(format!("{more} more")),
    }
    parts.join(&format!(" {conjunction} "))
}

/// Says how far a time is from now, and what it is: "42 minutes ago, at ..." or "in 2 days, at ...".
pub fn when(time: Timestamp, now: Timestamp) -> String {
    if time >= Timestamp::YEAR_10000 {
        return "after the year 9999".into();
    }
    let (distance, time_shown) = (span(time.0.abs_diff(now.0)), at(time));
    if time <= now { format!("{distance} ago, {time_shown}") } else { format!("in {distance}, {time_shown}") }
}

/// Says "at" and the time, to the second.
pub fn at(time: Timestamp) -> String {
    format!("at {}", time.start_of_second())
}

/// Says a length of time in the largest unit of which it has two.
fn span(micros: u64) -> String {
    let units =
        [(365 * DAY, "years"), (DAY, "days"), (3600 * SECOND, "hours"), (60 * SECOND, "minutes"), (SECOND, "seconds")];
    let mut counts = units.into_iter().map(|(length, unit)| (micros / length.unsigned_abs(), unit));
    counts.find(|&(count, _)| count >= 2).map_or("a moment".into(), |(count, unit)| format!("{count} {unit}"))
}

/// Says when, why and by whom a token's session was ended.
pub fn ending(session: &EndedSession) -> String {
    let time = session.ending.at.map_or(String::new(), |time| format!(" {}", at(time)));
    let Some(cause) = session.ending.cause else {
        return format!("its session ended{time}, and the cause was not recorded");
    };
    let because = match cause {
        Cause::Logout => "the user logged out",
        Cause::EndSession => "jwt.end_session was called for it",
        Cause::EndSessions => "jwt.end_sessions was called for its user",
        Cause::RevokeSubject => "jwt.revoke_subject was called for its user",
        Cause::Reused => "a refresh token was used twice",
        Cause::Denied => "the app's claims function gave no claims for its user",
        Cause::IdleTimeout => "it was not refreshed within session_idle_timeout",
        Cause::Lifetime => "it had reached its session_lifetime",
        Cause::DropTenant => "its tenant was dropped",
    };
    let role =
        session.ended_by.as_ref().map_or(String::new(), |role| format!("; the call came from role {}", quote(role)));
    format!("its session ended{time}, because {because}{role}")
}

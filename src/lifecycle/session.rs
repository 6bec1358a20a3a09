//! When a session ends, and the verdict on a refresh.

use super::Settings;
use super::refresh_token::Generation;
use crate::jose::named::named_enum;
use crate::jose::{Interval, SECOND, Timestamp};

/// The two settings that determine when a session expires: its idle timeout and its lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeouts {
    pub idle: Interval,
    pub lifetime: Interval,
}

impl Timeouts {
    pub fn of(settings: &Settings) -> Self {
        Self { idle: settings.session_idle_timeout, lifetime: settings.session_lifetime }
    }
}

/// A session's timestamps, and its ending if it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeline {
    pub created_at: Timestamp,
    /// When the current refresh token was made.
    pub refreshed_at: Timestamp,
    /// The time of the last refresh, or of the last retry inside the reuse window. The idle timeout counts from here.
    /// It does not go back with the clock, so none of the session's tokens was minted later.
    pub active_at: Timestamp,
    /// When the session expires. This is stored, not derived from the settings, so that raising them revives no
    /// session.
    pub expires_at: Timestamp,
    /// Which timeout `expires_at` comes from. It is `None` if an earlier release worked that time out.
    pub expires_by: Option<Cause>,
    /// What ended the session before it could expire, if anything.
    pub ended: Option<Ending>,
}

/// Whether a session can still be refreshed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionState {
    Live,
    Over(Ending),
}

/// Why and when a session came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ending {
    /// What ended the session, or `None` if that was not recorded.
    pub cause: Option<Cause>,
    /// When the session ended, or `None` if that was not recorded.
    pub at: Option<Timestamp>,
}

impl Ending {
    /// The ending of a session that an earlier release ended, or that has missed a change which is no longer kept.
    pub const UNRECORDED: Self = Self { cause: None, at: None };
}

named_enum! {
    /// What ended a session. The names are those that `jwt.ended_sessions` shows.
    Cause {
        Logout = "logout",
        EndSession = "end_session",
        EndSessions = "end_sessions",
        RevokeSubject = "revoke_subject",
        /// A refresh token was used again, outside the reuse window.
        Reused = "reused",
        /// The app's `claims_function` gave no claims.
        Denied = "denied",
        IdleTimeout = "idle_timeout",
        Lifetime = "lifetime",
        DropTenant = "drop_tenant",
    }
}

impl Cause {
    /// Returns the cause that has this name, if there is one.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|cause| cause.name() == name)
    }

    /// Whether the session ran out by itself, so that no role ended it.
    pub fn is_timeout(self) -> bool {
        matches!(self, Self::IdleTimeout | Self::Lifetime)
    }
}

/// What to do with a refresh token that belongs to a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefreshVerdict {
    /// Give a new refresh token.
    Advance,
    /// Give the current refresh token again: its holder's answer was lost, or another tab was quicker.
    Repeat,
    Refuse(Refusal),
}

named_enum! {
    /// Why a refresh was refused. The names of these reasons are part of the SQL interface.
    Refusal {
        Missing = "missing",
        UnknownSession = "unknown_session",
        /// Two parties hold tokens of the session, and nothing says which is the thief. The session must end.
        Reused = "reused",
        Expired = "expired",
        Revoked = "revoked",
        /// The access token would fail the app's `claim_rule`. The session lives on, in case the rule is at fault.
        ClaimMismatch = "claim_mismatch",
        /// The app's `claims_function` gave no claims. The session must end.
        Denied = "denied",
    }
}

impl Timeline {
    /// Returns the timeline of a session that starts at `now`.
    pub fn start(settings: &Settings, now: Timestamp) -> Self {
        Self { created_at: now, refreshed_at: now, active_at: now, expires_at: now, expires_by: None, ended: None }
            .under(Timeouts::of(settings))
    }

    /// Returns the timeline after a refresh at `now`, which restarts both the idle timeout and the reuse window.
    pub fn refreshed(self, settings: &Settings, now: Timestamp) -> Self {
        Self { refreshed_at: now, ..self }.retried(settings, now)
    }

    /// Returns the timeline after a retry at `now`, which restarts the idle timeout but not the reuse window.
    pub fn retried(self, settings: &Settings, now: Timestamp) -> Self {
        Self { active_at: self.active_at.max(now), ..self }.under(Timeouts::of(settings))
    }

    /// Returns the timeline with each time that lies in the future moved back to `now`.
    pub fn redated(self, settings: &Settings, now: Timestamp) -> Self {
        let [created_at, refreshed_at, active_at] =
            [self.created_at, self.refreshed_at, self.active_at].map(|time| time.min(now));
        Self { created_at, refreshed_at, active_at, ..self }.under(Timeouts::of(settings))
    }

    /// Returns the latest `exp` for an access token minted at `now`. A token lasts at most half the idle timeout, so
    /// that a client that refreshes when its token expires is in time. Tokens count whole seconds and get at least one,
    /// but `exp` is never past the session's own expiry.
    pub fn latest_token_expiry(&self, settings: &Settings, now: Timestamp) -> Timestamp {
        let half_idle = (now.after(settings.session_idle_timeout).0 - now.0) / 2;
        now.start_of_second().plus(half_idle.max(SECOND)).min(self.expires_at)
    }

    /// Returns a live session's timeline with its expiry recomputed under these timeouts.
    pub fn under(self, timeouts: Timeouts) -> Self {
        let (when_idle, at_the_latest) =
            (self.active_at.after(timeouts.idle), self.created_at.after(timeouts.lifetime));
        let cause = if when_idle < at_the_latest { Cause::IdleTimeout } else { Cause::Lifetime };
        Self { expires_at: when_idle.min(at_the_latest), expires_by: Some(cause), ..self }
    }

    /// Returns the session's state at `now` by this timeline alone. A stored session may have changes to apply first.
    pub fn state(&self, now: Timestamp) -> SessionState {
        match self.ended {
            Some(ending) => SessionState::Over(ending),
            None if now < self.expires_at => SessionState::Live,
            None => SessionState::Over(Ending { cause: self.expires_by, at: Some(self.expires_at) }),
        }
    }

    /// Returns the timeline with the session ended at `at`. A session that is already over keeps its first ending.
    pub fn ended_by(self, cause: Cause, at: Timestamp) -> Self {
        match self.state(at) {
            SessionState::Live => Self { ended: Some(Ending { cause: Some(cause), at: Some(at) }), ..self },
            SessionState::Over(_) => self,
        }
    }

    /// Decides whether a refresh gets a new token, gets the current one again, or is refused. The reuse window is
    /// judged at `arrived`, and the session's state at `now`, so that a wait for another refresh does not count as
    /// reuse.
    pub fn verdict(
        &self,
        settings: &Settings,
        presented: Generation,
        arrived: Timestamp,
        now: Timestamp,
    ) -> RefreshVerdict {
        let in_window = arrived.max(self.refreshed_at) < self.refreshed_at.after(settings.refresh_reuse_window);
        match (self.state(now), presented) {
            (SessionState::Over(_), _) if self.ended.is_none() => RefreshVerdict::Refuse(Refusal::Expired),
            (SessionState::Over(_), _) => RefreshVerdict::Refuse(Refusal::Revoked),
            (SessionState::Live, Generation::Current) => RefreshVerdict::Advance,
            (SessionState::Live, Generation::Parent) if in_window => RefreshVerdict::Repeat,
            (SessionState::Live, Generation::Parent | Generation::Older) => RefreshVerdict::Refuse(Refusal::Reused),
        }
    }
}

//! Changes that reach many sessions: new timeouts, a new reuse window, and a dropped tenant.
//!
//! Writing such a change into every session's row would make all their refreshes wait for it. So an app's changes are
//! numbered and kept, and a session goes through those that it has missed when it is next looked at.

use std::collections::BTreeMap;

use super::session::{Cause, Ending, SessionState, Timeline, Timeouts};
use crate::jose::{Interval, Timestamp};

/// A numbered change that each of an app's sessions applies when it is next read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionChange {
    /// The change's sequence number. An app's changes count from 1, with no gaps.
    pub number: i64,
    pub made_at: Timestamp,
    pub effect: Effect,
}

/// What a change does to the sessions that it reaches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The new timeouts.
    Timeouts(PerClient<Timeouts>),
    /// The reuse windows from before the change. One that had closed by then stays closed.
    EarlierWindows(PerClient<Interval>),
    TenantDropped(Tenant),
}

/// A value for the whole app, for particular clients, or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PerClient<T> {
    pub of_app: Option<T>,
    pub of_clients: BTreeMap<String, T>,
}

impl<T> Default for PerClient<T> {
    fn default() -> Self {
        Self { of_app: None, of_clients: BTreeMap::new() }
    }
}

impl<T: Copy> PerClient<T> {
    /// Returns the value listed for the session's client, or else the app's. `None` means that the session is
    /// unaffected.
    pub fn for_session(&self, session: &impl Membership) -> Option<T> {
        session.client().and_then(|client| self.of_clients.get(&client).copied()).or(self.of_app)
    }
}

/// A tenant, and the claim that named it. The app may take another `tenant_claim` once its tenants are gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    pub name: String,
    pub claim: String,
}

/// A session's client and tenants, which decide whether a change applies to it.
pub trait Membership {
    /// Returns the client that the session's claims name, if any.
    fn client(&self) -> Option<String>;
    /// Whether the session is one of the tenant's.
    fn belongs_to(&self, tenant: &Tenant) -> bool;
}

impl SessionChange {
    /// Returns a session's timeline after this change. A session that was over when the change was made stays as it is.
    pub fn applied_to(&self, timeline: Timeline, session: &impl Membership) -> Timeline {
        if timeline.state(self.made_at) != SessionState::Live {
            return timeline;
        }
        match &self.effect {
            Effect::Timeouts(new) => new.for_session(session).map_or(timeline, |timeouts| timeline.under(timeouts)),
            Effect::TenantDropped(tenant) if session.belongs_to(tenant) => {
                timeline.ended_by(Cause::DropTenant, self.made_at)
            }
            Effect::TenantDropped(_) | Effect::EarlierWindows(_) => timeline,
        }
    }

    /// Whether the session's reuse window had closed when this change gave it another.
    pub fn closes_window(&self, timeline: &Timeline, session: &impl Membership) -> bool {
        let Effect::EarlierWindows(earlier) = &self.effect else { return false };
        earlier.for_session(session).is_some_and(|window| timeline.refreshed_at.after(window) <= self.made_at)
    }
}

/// Applies to a timeline the changes numbered after `seen`, of which there must be at least one. `kept` are the app's
/// latest changes, in order. A session that has missed a change that is no longer kept is ended, because that change
/// might have ended it.
pub fn replay(timeline: Timeline, seen: i64, kept: &[SessionChange], session: &impl Membership) -> Timeline {
    let missed = &kept[kept.partition_point(|change| change.number <= seen)..];
    if missed.first().is_none_or(|first| first.number != seen + 1) {
        return Timeline { ended: Some(Ending::UNRECORDED), ..timeline };
    }
    missed.iter().fold(timeline, |timeline, change| change.applied_to(timeline, session))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jose::DAY;
    use crate::lifecycle::Settings;

    const START: Timestamp = Timestamp(0);

    /// A session of the client `web` and the tenant `acme`.
    struct WebAtAcme;

    impl Membership for WebAtAcme {
        fn client(&self) -> Option<String> {
            Some("web".into())
        }

        fn belongs_to(&self, tenant: &Tenant) -> bool {
            tenant.name == "acme"
        }
    }

    fn idle_for(days: i64) -> Timeouts {
        Timeouts { idle: Interval::days(days), lifetime: Interval::days(1000) }
    }

    fn idle(number: i64, on_day: i64, days: i64) -> SessionChange {
        let effect = Effect::Timeouts(PerClient { of_app: Some(idle_for(days)), of_clients: BTreeMap::new() });
        SessionChange { number, made_at: START.plus(on_day * DAY), effect }
    }

    /// The timeline of a session that starts on day 0, with an idle timeout of 30 days.
    fn replayed(seen: i64, kept: &[SessionChange]) -> Timeline {
        replay(Timeline::start(&Settings::defaults(START), START), seen, kept, &WebAtAcme)
    }

    #[test]
    fn new_timeouts_reach_a_session_only_while_it_lives() {
        let last_day = |kept: &[SessionChange]| replayed(0, kept).expires_at.0 / DAY;
        assert_eq!(last_day(&[idle(1, 29, 90)]), 90);
        assert_eq!(last_day(&[idle(1, 30, 90)]), 30);
        assert_eq!(last_day(&[idle(1, 1, 5), idle(2, 4, 90)]), 90);
        assert_eq!(last_day(&[idle(1, 1, 5), idle(2, 5, 90)]), 5);
    }

    #[test]
    fn a_session_takes_its_own_clients_timeouts_before_the_apps_and_never_anothers() {
        let last_day = |of_app: Option<i64>, client: &str| {
            let of_clients = BTreeMap::from([(client.into(), idle_for(5))]);
            let effect = Effect::Timeouts(PerClient { of_app: of_app.map(idle_for), of_clients });
            replayed(0, &[SessionChange { number: 1, made_at: START, effect }]).expires_at.0 / DAY
        };
        assert_eq!([last_day(None, "web"), last_day(Some(90), "web")], [5, 5]);
        assert_eq!([last_day(None, "phone"), last_day(Some(90), "phone")], [30, 90]);
    }

    #[test]
    fn a_dropped_tenant_ends_its_own_sessions_unless_they_have_seen_it() {
        let dropped = |name: &str| {
            let effect = Effect::TenantDropped(Tenant { name: name.into(), claim: "orgId".into() });
            [SessionChange { number: 1, made_at: START, effect }, idle(2, 1, 90)]
        };
        assert_eq!(replayed(0, &dropped("acme")).ended, Some(Ending { cause: Cause::DropTenant, at: Some(START) }));
        assert_eq!(replayed(1, &dropped("acme")).ended, None);
        assert_eq!(replayed(0, &dropped("globex")).ended, None);
    }

    #[test]
    fn a_session_that_has_missed_a_forgotten_change_is_ended() {
        assert_eq!(replayed(0, &[idle(2, 1, 90)]).ended, Some(Ending::UNRECORDED));
        assert_eq!(replayed(0, &[]).ended, Some(Ending::UNRECORDED));
    }
}

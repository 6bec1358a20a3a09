//! Changes that reach many sessions: new timeouts, a new reuse window, and a dropped tenant.
//!
//! Writing such a change into every session's row would make all their refreshes wait for it. So an app's changes are
//! numbered and kept, and a session goes through those that it has missed when it is next looked at.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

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

/// A dropped tenant, and the claim that named it. The app may take another `tenant_claim` once its tenants are gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tenant {
    pub name: String,
    pub claim: String,
    /// The role that dropped the tenant, if that was recorded.
    pub dropped_by: Option<String>,
}

/// A session's client and tenants, which decide whether a change applies to it.
pub trait Membership {
    /// Returns the client that the session's claims name, if any.
    fn client(&self) -> Option<String>;
    /// Returns the tenants whose keys have signed for the session.
    fn signing_tenants(&self) -> &[String];
    /// Returns the tenant that the session's stored claims name under this claim, if any.
    fn tenant_named_by(&self, claim: &str) -> Option<Cow<'_, str>>;

    /// Whether the tenant's keys have signed for the session, or its stored claims name the tenant.
    fn belongs_to(&self, tenant: &Tenant) -> bool {
        self.signing_tenants().contains(&tenant.name)
            || self.tenant_named_by(&tenant.claim).is_some_and(|name| name == tenant.name)
    }
}

impl SessionChange {
    /// Returns a session's timeline after this change. A session that was over when the change was made stays as it is.
    pub fn applied_to(&self, timeline: Timeline, session: &impl Membership) -> Timeline {
        if timeline.state(self.made_at) != SessionState::Live {
            return timeline;
        }
        match &self.effect {
            Effect::Timeouts(new) => new.for_session(session).map_or(timeline, |timeouts| {
                // A session that is past the new timeouts was live until the change.
                let new = timeline.under(timeouts);
                Timeline { expires_at: new.expires_at.max(self.made_at), ..new }
            }),
            Effect::TenantDropped(tenant) if session.belongs_to(tenant) => {
                timeline.ended_by(Cause::DropTenant, self.made_at)
            }
            Effect::TenantDropped(_) | Effect::EarlierWindows(_) => timeline,
        }
    }

    /// Whether the session's reuse window had closed when this change gave it another.
    fn closes_window(&self, timeline: &Timeline, session: &impl Membership) -> bool {
        let Effect::EarlierWindows(earlier) = &self.effect else { return false };
        earlier.for_session(session).is_some_and(|window| timeline.refreshed_at.after(window) <= self.made_at)
    }
}

/// An app's latest changes. Dropped tenants are found by name, so their number does not slow the other sessions.
#[derive(Default)]
pub struct ChangeLog {
    first_number: Option<i64>,
    /// The changes to settings, in order.
    of_settings: Vec<SessionChange>,
    of_tenants: HashMap<String, Vec<SessionChange>>,
    /// Each `tenant_claim` under which a tenant was dropped.
    tenant_claims: Vec<String>,
}

impl ChangeLog {
    /// Indexes changes that are in order, with no gaps.
    pub fn new(changes: Vec<SessionChange>) -> Self {
        let mut log = Self { first_number: changes.first().map(|first| first.number), ..Self::default() };
        for change in changes {
            let Effect::TenantDropped(Tenant { name, claim, .. }) = &change.effect else {
                log.of_settings.push(change);
                continue;
            };
            if !log.tenant_claims.contains(claim) {
                log.tenant_claims.push(claim.clone());
            }
            log.of_tenants.entry(name.clone()).or_default().push(change);
        }
        log
    }

    /// Whether any of the changes was made after `time`.
    pub fn has_change_after(&self, time: Timestamp) -> bool {
        self.of_settings.iter().chain(self.of_tenants.values().flatten()).any(|change| change.made_at > time)
    }

    /// Returns, in order, the changes numbered after `seen` that may concern the session. The app must have made at
    /// least one since. `None` means that the session has missed a change that is no longer kept.
    fn missed(&self, seen: i64, session: &impl Membership) -> Option<Vec<&SessionChange>> {
        self.first_number.filter(|first| first - 1 <= seen)?;
        let mut missed: Vec<_> =
            self.of_settings[self.of_settings.partition_point(|change| change.number <= seen)..].iter().collect();
        let mut add_drops_of = |tenant: &str| {
            missed.extend(self.of_tenants.get(tenant).into_iter().flatten().filter(|change| change.number > seen));
        };
        session.signing_tenants().iter().for_each(|tenant| add_drops_of(tenant));
        self.tenant_claims
            .iter()
            .filter_map(|claim| session.tenant_named_by(claim))
            .for_each(|name| add_drops_of(&name));
        missed.sort_by_key(|change| change.number);
        Some(missed)
    }

    /// Whether [`Self::replay`] may give the session another timeline than the one that it has.
    pub fn may_alter(&self, seen: i64, session: &impl Membership) -> bool {
        let alters = |change: &&SessionChange| match &change.effect {
            Effect::Timeouts(new) => new.for_session(session).is_some(),
            Effect::TenantDropped(_) => true,
            Effect::EarlierWindows(_) => false,
        };
        self.missed(seen, session).is_none_or(|missed| missed.iter().any(alters))
    }

    /// Applies to a timeline the changes numbered after `seen`, of which there must be at least one. A session that has
    /// missed a change that is no longer kept is ended, because that change might have ended it.
    pub fn replay(&self, timeline: Timeline, seen: i64, session: &impl Membership) -> Timeline {
        match self.missed(seen, session) {
            Some(missed) => missed.iter().fold(timeline, |timeline, change| change.applied_to(timeline, session)),
            None => Timeline { ended: Some(Ending::UNRECORDED), ..timeline },
        }
    }

    /// Returns the role that dropped the first of the session's tenants to go after change `seen`.
    pub fn dropper(&self, seen: i64, session: &impl Membership) -> Option<String> {
        let drop = self.missed(seen, session)?.into_iter().find_map(|change| match &change.effect {
            Effect::TenantDropped(tenant) if session.belongs_to(tenant) => Some(tenant),
            _ => None,
        });
        drop?.dropped_by.clone()
    }

    /// Returns the ending of a session that a change after `seen` has marked as ended, although a call that raced with
    /// the change left it live. That change is taken to be the last to its timeouts, or else a dropped tenant.
    pub fn ending_by_mark(&self, timeline: &Timeline, seen: i64, session: &impl Membership) -> Ending {
        let is_it = |change: &&SessionChange| {
            change.number > seen
                && matches!(&change.effect, Effect::Timeouts(new) if new.for_session(session).is_some())
        };
        match self.of_settings.iter().rfind(is_it) {
            Some(change) => Ending { cause: timeline.expires_by, at: Some(change.made_at) },
            None => Ending { cause: Some(Cause::DropTenant), at: None },
        }
    }

    /// Whether a change numbered after `seen` gave the session another reuse window after its own had closed.
    pub fn closes_window(&self, timeline: &Timeline, seen: i64, session: &impl Membership) -> bool {
        self.of_settings.iter().any(|change| change.number > seen && change.closes_window(timeline, session))
    }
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

        fn signing_tenants(&self) -> &[String] {
            &[]
        }

        fn tenant_named_by(&self, claim: &str) -> Option<Cow<'_, str>> {
            (claim == "orgId").then(|| "acme".into())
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
        ChangeLog::new(kept.into()).replay(Timeline::start(&Settings::defaults(START), START), seen, &WebAtAcme)
    }

    #[test]
    fn new_timeouts_reach_a_session_only_while_it_lives() {
        let last_day = |kept: &[SessionChange]| replayed(0, kept).expires_at.0 / DAY;
        assert_eq!(last_day(&[idle(1, 29, 90)]), 90);
        assert_eq!(last_day(&[idle(1, 30, 90)]), 30);
        assert_eq!(last_day(&[idle(1, 1, 5), idle(2, 4, 90)]), 90);
        assert_eq!(last_day(&[idle(1, 1, 5), idle(2, 5, 90)]), 5);
        assert_eq!(last_day(&[idle(1, 20, 5), idle(2, 20, 90)]), 20);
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
            let effect = Effect::TenantDropped(Tenant { name: name.into(), claim: "orgId".into(), dropped_by: None });
            [SessionChange { number: 1, made_at: START, effect }, idle(2, 1, 90)]
        };
        assert_eq!(
            replayed(0, &dropped("acme")).ended,
            Some(Ending { cause: Some(Cause::DropTenant), at: Some(START) })
        );
        assert_eq!(replayed(1, &dropped("acme")).ended, None);
        assert_eq!(replayed(0, &dropped("globex")).ended, None);
    }

    #[test]
    fn only_its_own_tenants_drop_may_alter_a_session() {
        let may_alter = |name: &str| {
            let effect = Effect::TenantDropped(Tenant { name: name.into(), claim: "orgId".into(), dropped_by: None });
            ChangeLog::new(vec![SessionChange { number: 1, made_at: START, effect }]).may_alter(0, &WebAtAcme)
        };
        assert_eq!([may_alter("acme"), may_alter("globex")], [true, false]);
    }

    #[test]
    fn a_session_that_has_missed_a_forgotten_change_is_ended() {
        assert_eq!(replayed(0, &[idle(2, 1, 90)]).ended, Some(Ending::UNRECORDED));
        assert_eq!(replayed(0, &[]).ended, Some(Ending::UNRECORDED));
    }
}

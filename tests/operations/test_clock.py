"""A server whose clock is wrong for a while."""

from collections.abc import Iterator
from datetime import timedelta

import jwt
import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database, Login
from tests.support.tokens import SECRET, header_of, soon


@pytest.fixture(scope="module")
def server() -> Iterator[Cluster]:
    with Cluster() as cluster:
        yield cluster.init().with_movable_clock().start()


@pytest.fixture
def app(server: Cluster) -> Iterator[Database]:
    server.set_clock("+0")
    with server.new_database() as db:
        db.create_app()
        yield db


@pytest.mark.parametrize("function", ["revoke_access_tokens", "revoke_subject"])
@pytest.mark.parametrize("step", ["-2", "-1h", "-365d"])
def test_a_revocation_covers_a_sessions_tokens_from_before_the_clock_stepped_back(
    server: Cluster, app: Database, function: str, step: str
) -> None:
    first = app.login()
    server.set_clock(step)
    # This one is dated earlier than the first, which must not be forgotten for it.
    second = app.refresh(first)
    app.call(function, "shop", "ann")
    later = app.login()
    assert (app.reason(second.access), app.reason(later.access)) == ("revoked", None)
    server.set_clock("+0")
    assert app.reason(first.access) == "revoked"


@pytest.mark.parametrize("function", ["revoke_access_tokens", "revoke_subject"])
def test_tokens_and_revocations_keep_their_order_while_the_clock_is_behind_the_last_revocation(
    server: Cluster, app: Database, function: str
) -> None:
    app.call(function, "shop", "ann")
    server.set_clock("-1h")
    for _ in range(3):
        login = app.refresh(app.login())
        assert app.reason(login.access) is None
        app.call("revoke_access_tokens", "shop", "ann")
        assert app.reason(login.access) == "revoked"


def test_a_sessions_token_has_no_extra_header_while_the_clock_is_right(app: Database) -> None:
    login = app.login()
    app.call("revoke_access_tokens", "shop", "ann")
    assert set(header_of(app.refresh(login).access)) == {"alg", "kid", "typ"}


def test_revoke_subject_misses_a_signed_token_that_is_dated_after_the_clock(server: Cluster, app: Database) -> None:
    """The manual states this limit, and that a second call mends it."""
    token = app.sign({"sub": "ann"})
    server.set_clock("-4")
    app.call("revoke_subject", "shop", "ann")
    server.set_clock("+0")
    assert app.reason(token) is None
    app.call("revoke_subject", "shop", "ann")
    assert app.reason(token) == "revoked"


class History:
    """What an app has given out and taken back while its clock was right."""

    def __init__(self, db: Database) -> None:
        db.call("alter_app", "shop", refresh_reuse_window="0")
        self.live, ended, stolen = db.login({"sub": "live"}), db.login(), db.login({"sub": "stolen"})
        link, of_gone = db.sign(), db.sign({"sub": "gone"})
        self.reasons = {self.live.access: None, db.sign(expires_in="20 days"): None}
        self.reasons |= dict.fromkeys([ended.access, link, of_gone], "revoked")
        db.call("logout", "shop", ended.refresh)
        db.call("consume", "shop", link)
        db.call("revoke_subject", "shop", "gone")
        db.refresh(stolen)
        assert db.try_refresh(stolen.refresh) == "reused"
        db.table("rotate", "shop", True)

    def check(self, db: Database) -> None:
        assert {token: db.reason(token) for token in self.reasons} == self.reasons
        assert db.one("SELECT count(*) FROM jwt.events WHERE detail LIKE '%reused%'") == 1
        self.live = db.refresh(self.live)
        assert db.reason(self.live.access) is None


def postdated(db: Database, severity: str = "%") -> set[str]:
    sql = "SELECT substring(problem, '(.*) is dated in the future') FROM jwt.health WHERE severity LIKE %s"
    return set(db.column(sql, severity)) - {None}


def theirs(seconds_from_now: int) -> str:
    """Another issuer's token for Bob."""
    claims = {"sub": "bob", "iat": soon(seconds_from_now), "exp": soon(40 * 86400)}
    return jwt.encode(claims, SECRET, "HS256", {"kid": "theirs"})


def actions(db: Database) -> list[str]:
    return [action for *_, action in db.table("rotate", "shop")]


@pytest.mark.parametrize("jump", ["+365d", "+2d", "-365d", "-2d", "-30m"])
def test_one_run_at_a_wrong_time_revives_nothing_and_loses_nothing(server: Cluster, app: Database, jump: str) -> None:
    history = History(app)
    server.set_clock(jump)
    assert "removed" not in actions(app)
    assert bool(app.notices) == jump.startswith("-")
    server.set_clock("+0")
    for _ in range(3):
        history.check(app)
        assert actions(app) == []
    assert postdated(app) == set()


def test_the_run_after_a_long_gap_leaves_the_deleting_to_the_next(server: Cluster, app: Database) -> None:
    History(app)
    left = """SELECT (SELECT count(*) FROM jwt._session), (SELECT count(*) FROM jwt._revoked_token),
        (SELECT count(*) FROM jwt._revoked_subject), (SELECT count(*) FROM jwt._event WHERE app_id < 0)"""
    server.set_clock("+365d")
    assert actions(app) == ["retired", "activated", "created"]
    assert app.one(left) == (1, 3, 1, 1)
    assert actions(app) == ["removed"]
    assert app.one(left) == (0, 0, 0, 0)


def test_a_weekly_job_still_rotates_and_deletes(server: Cluster, app: Database) -> None:
    for week in range(1, 9):
        server.set_clock(f"+{7 * week}d")
        assert "activated" in actions(app)
    assert app.one("SELECT count(*) FROM jwt.keys WHERE state = 'retired'") == 5


@pytest.mark.parametrize("runs_ahead", [1, 2])
def test_keys_that_are_dated_ahead_are_critical_until_rotate_repairs_them(
    server: Cluster, app: Database, runs_ahead: int
) -> None:
    app.call("add_tenant", "shop", "acme")
    server.set_clock("+365d")
    app.call("add_static_key", "shop")
    for _ in range(runs_ahead):
        app.table("rotate", "shop")
    server.set_clock("+0")
    assert postdated(app, "critical") == {"a key", "the last run of rotate"}
    for _ in range(runs_ahead):
        assert actions(app) == []
    assert (postdated(app), len(app.notices)) == (set(), runs_ahead - 1)
    assert app.one("SELECT max(created_at) <= now(), max(keep_until) < now() + '22 days' FROM jwt.keys") == (True, True)
    assert app.one("SELECT detail FROM jwt.events ORDER BY id DESC LIMIT 1") == "repaired times in the future, of: keys"
    # The new next key has been published for only a moment.
    app.fails("55000", "rotate", "shop", True)
    server.set_clock("+7d")
    assert actions(app).count("activated") == 2


def test_a_revocation_that_is_dated_ahead_locks_nobody_out_and_still_holds_when_its_date_comes(
    server: Cluster, app: Database
) -> None:
    app.call("import_secret", "shop", SECRET, "trusted", "theirs")
    ann, old = app.login(), [app.sign({"sub": "bob"}), theirs(-5)]
    server.set_clock("+3d")
    early = [app.login().access, app.sign({"sub": "bob"})]
    app.call("revoke_access_tokens", "shop", "ann")
    app.call("revoke_subject", "shop", "bob")
    server.set_clock("+0")
    assert "a subject's revocation" in postdated(app)
    assert (app.reason(ann.access), app.reason(app.refresh(ann).access)) == ("revoked", None)

    # The first run cannot be sure that its own clock is right, which matters only for another issuer's tokens.
    for reason_for_theirs, left in (("revoked", {"a subject's revocation", "a session"}), (None, set()), (None, set())):
        app.table("rotate", "shop")
        new = [app.sign({"sub": "bob"}), app.sign({"sub": "bob", "jti": "own"}), theirs(2)]
        assert [app.reason(token) for token in old + new] == ["revoked", "revoked", None, None, reason_for_theirs]
        assert postdated(app, "warning") == postdated(app) == left
    server.set_clock("+3")
    app.call("revoke_subject", "shop", "bob")
    assert [app.reason(token) for token in new] == ["revoked"] * 3
    assert (app.reason(app.sign({"sub": "bob"})), app.reason(theirs(6)), postdated(app)) == (None, None, set())
    server.set_clock("+3d")
    assert [app.reason(token) for token in early] == ["revoked"] * 2


def test_a_session_that_is_dated_ahead_is_repaired_and_its_early_tokens_never_become_valid(
    server: Cluster, app: Database
) -> None:
    first = app.login()
    server.set_clock("+10d")
    refreshed, started = app.refresh(first), app.login({"sub": "bob"})
    server.set_clock("+0")
    assert postdated(app, "critical") == {"a session"}
    for _ in range(2):
        app.table("rotate", "shop")
    assert postdated(app) == set()
    assert (
        app.one("SELECT count(*) FROM jwt.sessions WHERE expires_at <= now() + '30 days' AND created_at <= now()") == 2
    )
    assert app.reason(app.refresh(started).access) is None
    server.set_clock("+10d")
    assert app.reason(started.access) == app.reason(refreshed.access) == "revoked"
    server.set_clock("+1m")
    assert app.try_refresh(first.refresh) == "reused"


def test_a_session_that_seems_to_have_run_out_stays_over_once_a_call_has_said_so(
    server: Cluster, app: Database
) -> None:
    logged_out, refused, untouched = (app.login() for _ in range(3))
    server.set_clock("+365d")
    assert app.call("logout", "shop", logged_out.refresh) is False
    assert app.try_refresh(refused.refresh) == "expired"
    server.set_clock("+0")
    assert app.column("SELECT id FROM jwt.sessions") == [untouched.id]
    assert app.reason(logged_out.access) == "revoked"
    assert app.try_refresh(logged_out.refresh) == app.try_refresh(refused.refresh) == "expired"
    assert isinstance(app.try_refresh(untouched.refresh), Login)


def test_settings_that_were_changed_ahead_of_time_are_repaired(server: Cluster, app: Database) -> None:
    app.login()
    server.set_clock("+365d")
    app.call("alter_app", "shop", session_idle_timeout="1 day", jwks_max_age="1 minute")
    server.set_clock("+0")
    # Its next key waits for key sets that seem to be cached for a year.
    app.table("revoke_key", "shop", app.kid("next"))
    assert postdated(app) == {"a change to sessions", "a change to the grace period"}
    for _ in range(2):
        app.table("rotate", "shop")
    assert postdated(app) == set()
    assert app.one("SELECT expires_at - created_at FROM jwt.sessions") == timedelta(days=1)
    server.set_clock("+10m")
    app.fails("55000", "rotate", "shop", True)
    server.set_clock("+13m")
    assert app.table("rotate", "shop", True)


def test_a_clock_that_was_only_hours_ahead_is_no_longer_critical_after_one_run(server: Cluster, app: Database) -> None:
    server.set_clock("+3h")
    login = app.login()
    app.call("revoke_subject", "shop", "bob")
    app.table("rotate", "shop", True)
    server.set_clock("+0")
    assert postdated(app) == {"a key", "a session", "a subject's revocation", "the last run of rotate"}
    app.table("rotate", "shop")
    assert postdated(app, "critical") == set()
    assert app.reason(app.sign({"sub": "bob"})) is app.reason(app.refresh(login).access) is None
    app.table("rotate", "shop")
    assert postdated(app) == set()


@pytest.mark.parametrize(("gap", "step"), [(60, 60), (60, 110), (24 * 60, 30 * 60), (7 * 24 * 60, 13 * 24 * 60)])
def test_one_run_that_is_behind_by_less_than_two_gaps_between_runs_moves_no_true_time(
    server: Cluster, app: Database, gap: int, step: int
) -> None:
    """In minutes."""
    app.call("import_secret", "shop", SECRET, "trusted", "theirs")
    app.call("alter_app", "shop", session_idle_timeout="30 minutes")
    for run in (0, 1):
        server.set_clock(f"+{run * gap}m")
        app.table("rotate", "shop", bool(run))
    server.set_clock(f"+{2 * gap}m")
    login, revoked = app.login(), theirs(2 * gap * 60 - 5)
    app.call("revoke_subject", "shop", "bob")
    retired = "SELECT kid, keep_until FROM jwt.keys WHERE state = 'retired' ORDER BY created_at LIMIT 1"
    server.set_clock(f"+{2 * gap - step}m")
    app.table("rotate", "shop")
    kept = app.one(retired)
    server.set_clock(f"+{2 * gap}m")
    assert kept[1] > app.one("SELECT clock_timestamp() + '21 days' - make_interval(mins => %s)", gap)
    assert (app.reason(revoked), app.reason(login.access)) == ("revoked", None)
    assert app.reason(app.refresh(login).access) is None


def test_a_long_grace_period_that_was_lowered_at_the_right_time_is_left_alone(server: Cluster, app: Database) -> None:
    for stale in ("6 days", "1 minute"):
        app.call("alter_app", "shop", jwks_stale_if_error=stale)
    server.set_clock("+2d")
    app.call("add_static_key", "shop")
    server.set_clock("+0")
    for force in (True, False, False):
        app.table("rotate", "shop", force)
    server.set_clock("+5d")
    app.fails("55000", "rotate", "shop", True)

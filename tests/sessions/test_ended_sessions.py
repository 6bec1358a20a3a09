"""jwt.ended_sessions: why, when and by whom each session was ended."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database, Login
from tests.support.users import add_users

ENDINGS = "SELECT id, cause, ended_by FROM jwt.ended_sessions"


@pytest.fixture(scope="module")
def server() -> Iterator[Cluster]:
    with Cluster() as cluster:
        yield cluster.init().with_movable_clock().start()


@pytest.fixture
def app(server: Cluster) -> Iterator[Database]:
    server.set_clock("+0")
    with server.new_database() as db:
        db.create_app(refresh_reuse_window="0")
        yield db


def endings(db: Database) -> dict[Any, tuple[str | None, str | None]]:
    rows = db.rows(ENDINGS)
    assert len({row[0] for row in rows}) == len(rows)
    return {id_: (cause, role) for id_, cause, role in rows}


def test_each_cause_is_recorded_with_its_role_and_stays_the_same_through_rotate(server: Cluster, app: Database) -> None:
    add_users(app, "postgres")
    app.run("INSERT INTO users SELECT n::text, 'member' FROM generate_series(0, 9) n")
    app.call("add_tenant", "shop", "acme")
    app.call("configure", "shop", {"session_idle_timeout": "1 hour"}, "idle")
    app.call("configure", "shop", {"session_lifetime": "1 hour"}, "short")
    more = {6: {"orgId": "acme"}, 7: {"client_id": "idle"}, 8: {"client_id": "short"}}
    logins = [app.login({"sub": str(n)} | more.get(n, {}), device={"n": n}) for n in range(10)]
    web, support, admin = app.new_role(), app.new_role("revoke"), app.new_role("admin")

    web.call("logout", "shop", logins[0].refresh)
    support.call("end_session", "shop", logins[1].id)
    support.call("end_sessions", "shop", "2")
    support.call("revoke_subject", "shop", "3")
    web.refresh(logins[4])
    app.run("DELETE FROM users WHERE id = '5'")
    assert [web.try_refresh(login.refresh) for login in logins[4:6]] == ["reused", "denied"]
    admin.call("drop_tenant", "shop", "acme")
    server.set_clock("+2h")
    expected = [("logout", web.user), *[(cause, support.user) for cause in ("end_session", "end_sessions")]]
    expected += [("revoke_subject", support.user), ("reused", web.user), ("denied", web.user)]
    expected += [("drop_tenant", admin.user), ("idle_timeout", None), ("lifetime", None)]
    reader = app.new_role("inspect")
    assert endings(reader) == {login.id: ending for login, ending in zip(logins, expected, strict=False)}
    assert reader.column("SELECT id FROM jwt.sessions") == [logins[9].id]

    rows = reader.rows("SELECT * FROM jwt.ended_sessions ORDER BY id")
    assert [(row[2], row[3]) for row in rows] == [(str(n), {"n": n}) for n in range(9)]
    lengths = [row[5] - row[4] for row in rows]
    assert max(lengths[:7]) < timedelta(minutes=10)
    assert lengths[7:] == [timedelta(hours=1)] * 2
    for _ in range(2):
        # A later call changes no record, and gets the same answer before and after the rows are moved.
        assert [web.try_refresh(login.refresh) for login in logins[:9]] == ["revoked"] * 7 + ["expired"] * 2
        assert not any(support.call("end_session", "shop", login.id) for login in logins[:9])
        assert reader.rows("SELECT * FROM jwt.ended_sessions ORDER BY id") == rows
        app.table("rotate", "shop")
    assert app.column("SELECT id FROM jwt._session") == [logins[9].id]


def test_a_session_that_shorter_timeouts_end_is_dated_at_the_change(server: Cluster, app: Database) -> None:
    login = app.login()
    server.set_clock("+20d")
    app.call("alter_app", "shop", session_idle_timeout="1 day")
    app.call("alter_app", "shop", session_lifetime="2 hours", session_idle_timeout="90 days")
    assert endings(app) == {login.id: ("idle_timeout", None)}
    assert app.one("SELECT now() - ended_at FROM jwt.ended_sessions") < timedelta(minutes=10)


def test_a_record_goes_when_its_retention_ends_and_one_run_at_a_wrong_time_loses_none(
    server: Cluster, app: Database
) -> None:
    login = app.login()
    app.call("logout", "shop", login.refresh)
    for offset, is_shown, answer in (
        ("+365d", False, "revoked"),
        ("+0", True, "revoked"),
        ("+167h", True, "revoked"),
        ("+169h", False, "unknown_session"),
    ):
        server.set_clock(offset)
        assert bool(endings(app)) == is_shown
        app.table("rotate", "shop")
        assert (bool(endings(app)), app.try_refresh(login.refresh)) == (is_shown, answer)


def test_a_retention_of_zero_keeps_nothing_and_the_tokens_stay_refused(app: Database) -> None:
    earlier, later = app.login(), app.login()
    app.call("logout", "shop", earlier.refresh)
    app.table("rotate", "shop")
    app.call("configure", "shop", {"ended_session_retention": "0"})
    app.call("logout", "shop", later.refresh)
    assert endings(app) == {}
    app.table("rotate", "shop")
    assert app.one("SELECT (SELECT count(*) FROM jwt._session) + (SELECT count(*) FROM jwt._ended_session)") == 0
    assert app.reason(earlier.access) == app.reason(later.access) == "revoked"
    app.fails("22023", "configure", "shop", {"ended_session_retention": "-1 day"})
    app.fails("22023", "configure", "shop", {"ended_session_retention": "1 day"}, "client")


def test_only_inspect_shows_the_records_and_no_function_in_a_query_sees_more(app: Database) -> None:
    for _ in range(2):
        app.table("rotate", "shop")
        app.call("logout", "shop", app.login().refresh)
    privileges = ("sign", "revoke", "rotate", "inspect", "monitor", "admin")
    assert [len(endings(app.new_role(name))) for name in privileges] == [2, 2, 0, 2, 0, 2]
    monitor = app.new_role("monitor")
    monitor.run(
        "CREATE FUNCTION pg_temp.peek(text) RETURNS bool COST 0.0001 LANGUAGE plpgsql AS 'BEGIN RAISE ''%'', $1; END'"
    )
    assert monitor.rows("SELECT FROM jwt.ended_sessions WHERE pg_temp.peek(subject)") == []


def test_an_old_snapshot_shows_a_session_once_whoever_moves_it(app: Database) -> None:
    moved_by_other, moved_here = app.login(), app.login()
    app.call("logout", "shop", moved_by_other.refresh)
    reader = app.another()
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM jwt.sessions")
    app.table("rotate", "shop")
    app.refresh(moved_here)
    assert set(endings(reader)) == {moved_by_other.id}
    reader.call("end_session", "shop", moved_here.id)
    for _ in range(2):
        assert set(endings(reader)) == {moved_by_other.id, moved_here.id}
        reader.table("rotate", "shop")


def test_sessions_from_before_the_update_have_no_cause_unless_they_time_out(server: Cluster) -> None:
    server.set_clock("+0")
    with server.new_database(version="0.3.0") as db:
        db.create_app(session_idle_timeout="1 hour")
        db.call("configure", "shop", {"session_lifetime": "30 minutes"}, "short")
        logins: list[Login] = [db.login(), db.login(), db.login({"client_id": "short"})]
        db.call("logout", "shop", logins[0].refresh)
        db.run("ALTER EXTENSION pg_jwt_keys UPDATE")
        server.set_clock("+2h")
        for _ in range(2):
            rows = db.rows("SELECT cause, ended_by, ended_at IS NULL FROM jwt.ended_sessions ORDER BY id")
            assert rows == [(None, None, True), ("idle_timeout", None, False), ("lifetime", None, False)]
            assert [db.try_refresh(login.refresh) for login in logins] == ["revoked", "expired", "expired"]
            db.table("rotate", "shop")

"""What a crash may undo while synchronous_commit is off."""

from collections.abc import Callable, Iterator

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.tokens import header_of
from tests.support.users import add_users

# Nothing but a commit writes the WAL while a test runs.
UNHURRIED = {"synchronous_commit": "off", "wal_writer_delay": "10s", "bgwriter_lru_maxpages": 0, "autovacuum": "off"}


@pytest.fixture
def server(new_cluster: Callable[[], Cluster]) -> Cluster:
    return new_cluster().init().start(UNHURRIED)


@pytest.fixture
def app(server: Cluster) -> Iterator[Database]:
    with server.new_database() as db:
        db.create_app(refresh_reuse_window="0")
        yield db


def flush(db: Database) -> None:
    db.run("CHECKPOINT")


def is_flushed(db: Database, sql: str, *parameters: object) -> bool:
    """Whether the WAL of a transaction is on disk when its commit returns."""
    flush(db)
    with db.connection.transaction():
        db.run(sql, *parameters)
        written = db.one("SELECT pg_current_wal_insert_lsn()")
    return bool(db.one("SELECT pg_current_wal_flush_lsn() > %s", written))


def test_no_revocation_and_no_new_key_is_undone_by_a_crash(server: Cluster, app: Database) -> None:
    add_users(app, "postgres")
    app.call("add_static_key", "shop")
    logins = [app.login() for _ in range(3)]
    app.refresh(logins[2])
    bob, link, jti, of_cy = app.login({"sub": "bob"}), app.sign(), app.sign(), app.sign({"sub": "cy"})
    static = app.sign(static_key=True)
    cases = [
        (("logout", logins[0].refresh), logins[0].access, "revoked"),
        (("end_session", logins[1].id), logins[1].access, "revoked"),
        (("refresh", logins[2].refresh), logins[2].access, "revoked"),
        (("revoke_access_tokens", "bob"), bob.access, "revoked"),
        (("consume", link), link, "revoked"),
        (("revoke_token", jti), jti, "revoked"),
        (("revoke_subject", "cy"), of_cy, "revoked"),
        (("revoke_key", header_of(static)["kid"]), static, "key_revoked"),
    ]
    flush(app)
    db = app
    for (function, argument), token, reason in cases:
        assert db.reason(token) is None, function
        db.call(function, "shop", argument)
        server.crash()
        server.start()
        db = app.another()
        assert db.reason(token) == reason, function

    db.table("rotate", "shop", True)
    token = db.sign()
    server.crash()
    server.start()
    assert app.another().kid("current") == header_of(token)["kid"]


def test_a_login_and_a_refresh_follow_the_setting_and_every_other_write_is_flushed(app: Database) -> None:
    login = app.login()
    assert not is_flushed(app, """SELECT jwt.start_session('shop', '{"sub": "bob"}')""")
    assert not is_flushed(app, "SELECT jwt.refresh('shop', %s)", login.refresh)
    assert is_flushed(app, """SELECT jwt.update_session('shop', %s, '{"sub": "ann"}')""", login.id)
    assert is_flushed(app, "SELECT jwt.end_sessions('shop', 'bob')")
    assert is_flushed(app, "SELECT jwt.add_tenant('shop', 'acme')")
    assert is_flushed(app, "SELECT jwt.revoke_grant('shop', 'admin', 'postgres')")
    assert not is_flushed(app, "CREATE VIEW next_transaction AS SELECT")


def test_the_flush_outlasts_a_savepoint_and_a_setting_that_is_turned_off_after_the_call(app: Database) -> None:
    revoke = "SELECT jwt.revoke_subject('shop', 'ann')"
    assert is_flushed(app, f"SET LOCAL synchronous_commit = on; {revoke}; SET LOCAL synchronous_commit = off")
    assert is_flushed(app, f"SAVEPOINT s; {revoke}; ROLLBACK TO s; {revoke}")


def test_a_setting_that_waits_for_a_standby_still_does(server: Cluster, new_cluster: Callable[[], Cluster]) -> None:
    with server.new_database() as db:
        db.create_app()
        standby = db.another(host=str(new_cluster().start_in_step_with(server).home))
        for _ in range(20):
            token = db.sign()
            db.call("revoke_token", "shop", token)
            assert standby.call("try_verify", "shop", token)[1] == "revoked"
        assert "; sync" not in server.wal_of(db, "SELECT jwt.revoke_subject('shop', 'ann')")
        assert "; sync" in server.wal_of(
            db, "SET LOCAL synchronous_commit = off; SELECT jwt.revoke_subject('shop', 'b')"
        )

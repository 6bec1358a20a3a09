"""Promises 1 and 2, however long the transaction that changed the keys stays open."""

import time
from collections.abc import Iterator
from datetime import datetime, timedelta

import pytest

from tests.support.cluster import Cluster
from tests.support.database import NO_GRACE, Database, unique

SECOND, HOUR = timedelta(seconds=1), timedelta(hours=1)
BRIEF = {"token_lifetime": "1 second", "max_token_lifetime": "1 second", "leeway": "0"}
CLOCKS = """SELECT max(keep_until), max(ready_at) FROM jwt._key WHERE tenant = %s"""


@pytest.fixture(scope="module")
def cluster() -> Iterator[Cluster]:
    with Cluster() as own:
        yield own.init().start({"max_prepared_transactions": 2})


def now(db: Database) -> datetime:
    moment: datetime = db.one("SELECT clock_timestamp()")
    return moment


def actions(db: Database, force: bool = False) -> list[str]:
    return [action for *_, action in db.table("rotate", "shop", force)]


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
@pytest.mark.parametrize("ending", ["COMMIT", "PREPARE"])
def test_grace_and_retention_count_from_the_commit(cluster: Cluster, version: str, ending: str) -> None:
    with cluster.new_database(version=version) as db:
        db.create_app(**BRIEF, **NO_GRACE | {"jwks_max_age": "1 hour"})
        db.call("add_tenant", "shop", "acme")
        db.run("BEGIN")
        actions(db, force=True)
        db.call("alter_app", "shop", **NO_GRACE)
        if ending == "PREPARE":
            name = unique("prepared")
            db.run(f"PREPARE TRANSACTION '{name}'")
            ending = f"COMMIT PREPARED '{name}'"
        time.sleep(1.1)
        last_moment = now(db)
        db.run(ending)
        assert actions(db.another()) == []
        for tenant in ("", "acme"):
            keep_until, ready_at = db.one(CLOCKS, tenant)
            assert keep_until >= last_moment + SECOND
            assert ready_at >= last_moment + HOUR


def test_a_grace_period_that_alone_was_lowered_counts_from_the_commit(db: Database) -> None:
    db.create_app(**NO_GRACE | {"jwks_max_age": "1 hour"})
    with db.connection.transaction():
        db.call("alter_app", "shop", **NO_GRACE)
        time.sleep(0.3)
        last_moment = now(db)
    actions(db, force=True)
    assert db.one(CLOCKS, "")[1] >= last_moment + HOUR


def test_they_count_from_no_later_so_that_a_job_which_only_forces_rotates_each_time(db: Database) -> None:
    db.create_app(**NO_GRACE | {"jwks_max_age": "1 second"})
    for _ in range(3):
        assert "activated" in actions(db.another(), force=True)
        time.sleep(1.1)


def test_where_the_commits_time_is_unknown_a_forced_rotation_says_how_to_start_the_wait(cluster: Cluster) -> None:
    with cluster.new_database(version="0.3.0") as db:
        db.create_app(**NO_GRACE | {"jwks_max_age": "1 second"})
        actions(db, force=True)
        db.run("ALTER EXTENSION pg_jwt_keys UPDATE")
        time.sleep(1.1)
        db.run((db.fails("55000", "rotate", "shop", True).message_hint or "").split("Run: ")[1])
        time.sleep(1.1)
        assert "activated" in actions(db, force=True)


def test_no_wait_passes_inside_the_transaction_that_began_it(db: Database) -> None:
    """Other connections still sign with the retired key, and serve key sets without the next one."""
    db.create_app(**BRIEF, **NO_GRACE | {"jwks_max_age": "100 ms"})
    with db.connection.transaction():
        actions(db, force=True)
        time.sleep(1.2)
        assert actions(db) == []
        time.sleep(0.2)
        db.sql_fails("55000", "SAVEPOINT s; SELECT jwt.rotate('shop', true)")
        db.run("ROLLBACK TO s")


def test_a_rotation_that_was_rolled_back_to_a_savepoint_delays_nothing_and_may_be_prepared(shop: Database) -> None:
    undone = "BEGIN; SAVEPOINT s; SELECT jwt.revoke_key('shop', kid) FROM jwt.keys; ROLLBACK TO s"
    actions(shop, force=True)
    committed = now(shop)
    shop.run(f"{undone}; PREPARE TRANSACTION 'undone'")
    shop.run("COMMIT PREPARED 'undone'")
    shop.run(f"{undone}; COMMIT")
    actions(shop)
    assert shop.one(CLOCKS, "")[1] < committed + timedelta(minutes=12)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT jwt.drop_app('shop')",
        "SELECT jwt.drop_app('shop'); DROP EXTENSION pg_jwt_keys",
        "ALTER TABLE jwt._rotation ADD note bigint DEFAULT 1",
        "TRUNCATE jwt._rotation",
        "CLUSTER jwt._rotation USING _rotation_pkey",
        "SET TRANSACTION READ ONLY",
    ],
)
def test_a_rotation_commits_whatever_else_its_transaction_does(shop: Database, sql: str) -> None:
    shop.run(f"BEGIN; SELECT jwt.rotate('shop', true); {sql}")
    assert shop.run("COMMIT").statusmessage == "COMMIT"

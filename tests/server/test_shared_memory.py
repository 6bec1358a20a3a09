"""The shared table of signatures needs no preloading, and nothing fails for the lack of it."""

import os
import re
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from tests.support.cluster import SCRATCH, Cluster
from tests.support.database import Database, unique, wait_for
from tests.support.signatures import entries
from tests.support.tokens import tool

PRELOADED = {"shared_preload_libraries": "pg_jwt_keys"}
SIZE = "pg_jwt_keys.signature_cache_size"
# Each segment is then a file in the data directory, which a test can count, or keep from being made.
IN_FILES = {"dynamic_shared_memory_type": "mmap", SIZE: "3MB"}
VERIFY = "SELECT count(shop.jwt_verify(token)) FROM tokens"
FILL_MEMORY = """
    #include "postgres.h"
    #include "fmgr.h"
    #include "storage/shmem.h"
    PG_MODULE_MAGIC;
    PG_FUNCTION_INFO_V1(fill);
    Datum fill(PG_FUNCTION_ARGS) { while (ShmemAllocNoError(1)) {} PG_RETURN_VOID(); }"""
WITHOUT = "goes on without its shared table of signatures"
NewCluster = Callable[[], Cluster]


def with_tokens(cluster: Cluster, count: int = 50) -> Database:
    db = cluster.new_database()
    db.create_app()
    db.run("CREATE TABLE tokens AS SELECT shop.jwt_sign() AS token FROM generate_series(1, %s)", count)
    return db


def tables_in(cluster: Cluster) -> list[Path]:
    return [file for file in (cluster.data / "pg_dynshmem").iterdir() if file.stat().st_size == 3 * 2**20]


def in_a_worker(db: Database, sql: str) -> object:
    """Runs the query twice, each time in a new worker. The leader only passes the result on."""
    setting = db.parallel_setting
    with db.connection.transaction():
        db.run(f"SET LOCAL {setting} = on")
        assert "Workers Launched: 1" in "".join(db.column(f"EXPLAIN ANALYZE {sql}"))
        return db.one(sql)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({SIZE: "1kB"}, 60),
        ({SIZE: "0"}, None),
        ({}, 1000),
        (PRELOADED | {SIZE: "1kB"}, 60),
        (PRELOADED | {SIZE: "0"}, None),
        ({"min_dynamic_shared_memory": "16MB"}, 1000),
    ],
    ids=["too small", "off", "default", "preloaded", "preloaded and off", "in the main segment"],
)
def test_the_setting_gives_its_size(new_cluster: NewCluster, settings: dict[str, str], expected: int | None) -> None:
    cluster = new_cluster().init().start(settings)
    with with_tokens(cluster, 1000) as db:
        assert [db.another().one(VERIFY) for _ in range(2)] == [1000] * 2
        assert (entries(db), db.notices) == (expected, [])
    assert WITHOUT not in cluster.logged()


def test_connections_that_all_want_it_at_once_make_one_table_which_outlives_them(new_cluster: NewCluster) -> None:
    cluster = new_cluster().init().start(IN_FILES)
    with with_tokens(cluster) as db:
        db.create_app("hmac", algorithms="{HS256}")
        assert (db.reason(db.sign(app="hmac"), "hmac"), tables_in(cluster)) == (None, [])
        assert db.race(40, lambda each: each.one(VERIFY), before="SELECT jwt.jwks('shop')") == [50] * 40
        wait_for(lambda: db.one("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()") == 1)
        # Two connections may each have added the same entry.
        assert (len(tables_in(cluster)), entries(db) >= 50) == (1, True)
    assert WITHOUT not in cluster.logged()


def test_it_outlives_the_rollback_of_the_transaction_that_made_it(new_cluster: NewCluster) -> None:
    with with_tokens(new_cluster().init().start()) as db:
        db.sql_fails("22012", f"SELECT 1 / (({VERIFY}) - 50)")
        assert (entries(db.another()), db.one(VERIFY), entries(db), db.notices) == (50, 50, 50, [])


@pytest.mark.parametrize("settings", [{}, PRELOADED], ids=["plain", "preloaded"])
def test_after_a_crash_there_is_a_new_and_empty_table(new_cluster: NewCluster, settings: dict[str, str]) -> None:
    cluster = new_cluster().init().start(IN_FILES | settings)

    def is_back() -> bool:
        with suppress(psycopg.OperationalError), cluster.connect():
            return True
        return False

    with with_tokens(cluster) as db:
        assert (db.one(VERIFY), entries(db)) == (50, 50)
        os.kill(db.pid, signal.SIGKILL)
        wait_for(lambda: "reinitializing" in cluster.logged() and is_back())
        after = db.another()
        assert (entries(after), after.one(VERIFY), entries(db.another()), len(tables_in(cluster))) == (0, 50, 50, 1)


def test_a_standby_has_a_table_of_its_own_and_keeps_it_when_it_is_promoted(new_cluster: NewCluster) -> None:
    primary = new_cluster().init().start()
    with with_tokens(primary) as db:
        assert entries(db) == 0
        host = str(new_cluster().start_in_step_with(primary).home)
        standby = db.another(host=host)
        assert (standby.one(VERIFY), entries(db.another(host=host)), entries(db)) == (50, 50, 0)
        assert (standby.one("SELECT pg_promote()"), entries(db.another(host=host))) == (True, 50)


def test_a_parallel_worker_makes_the_table_and_the_next_one_finds_it(new_cluster: NewCluster) -> None:
    with with_tokens(new_cluster().init().start()) as db:
        assert (in_a_worker(db, VERIFY), entries(db), in_a_worker(db, "SELECT entries()")) == (50, 50, 50)


def test_with_no_shared_memory_left_all_works_and_the_table_is_made_once_there_is(new_cluster: NewCluster) -> None:
    cluster = new_cluster().init().start(IN_FILES)
    with with_tokens(cluster) as db:
        (cluster.data / "pg_dynshmem").chmod(0o500)
        others = [db.another() for _ in range(5)]
        assert [each.one(VERIFY) for each in (db, *others)] == [50] * 6
        assert (entries(db), db.notices) == (None, [])
        assert 1 <= cluster.logged().count(f"{WITHOUT}: could not open shared memory segment") < 6
        # Interrupts are not left held off.
        db.sql_fails("57014", "SET statement_timeout = 10; SELECT pg_sleep(60)")
        (cluster.data / "pg_dynshmem").chmod(0o700)
        wait_for(lambda: entries(db) == 0, pause=0.5)
        assert (db.another().one(VERIFY), entries(others[0])) == (50, 50)
    assert "WARNING" not in cluster.logged()


def test_with_no_room_even_for_the_tables_handle_all_works(new_cluster: NewCluster) -> None:
    """The lock table can grow into the server's spare memory, but mostly leaves a few bytes. A C function takes all."""
    cluster, library = new_cluster().init().start(), SCRATCH / f"{unique('fill')}.so"
    headers = [f"-I{path}" for path in tool(os.environ["PG_CONFIG"], "--includedir-server", "--includedir").split()]
    tool("cc", "-shared", "-fPIC", "-Wall", "-Werror", *headers, "-o", library, "-x", "c", "-", stdin=FILL_MEMORY)
    library.chmod(0o755)
    with with_tokens(cluster) as db:
        db.run(f"CREATE FUNCTION fill() RETURNS void LANGUAGE c AS '{library}'; SELECT fill()")
        for each in (db, db.another()):
            assert (each.one(VERIFY), entries(each), each.notices) == (50, None, [])
            each.sql_fails("57014", "SET statement_timeout = 10; SELECT pg_sleep(60)")
    assert cluster.logged().count(f"{WITHOUT}: not enough shared memory for data structure") == 2


def test_a_connection_or_worker_that_cannot_map_the_table_goes_on_without_it(new_cluster: NewCluster) -> None:
    cluster = new_cluster().init().start(IN_FILES)
    with with_tokens(cluster) as db:
        assert entries(db) == 0
        tables_in(cluster)[0].chmod(0)
        late = db.another()
        assert (late.one(VERIFY), entries(late), late.notices) == (50, None, [])
        assert (in_a_worker(db, VERIFY), entries(db)) == (50, 0)
    assert (cluster.logged().count(WITHOUT), "WARNING" in cluster.logged()) == (3, False)


def test_a_reload_turns_it_on_and_off_and_no_connection_can_choose_its_size(new_cluster: NewCluster) -> None:
    cluster = new_cluster().init().start(IN_FILES | {SIZE: "0"})

    def reload_with(size: str) -> None:
        db.run(f"ALTER SYSTEM SET {SIZE} = '{size}'")
        db.run("SELECT pg_reload_conf()")
        wait_for(lambda: db.one(f"SHOW {SIZE}") == size)

    with with_tokens(cluster) as db:
        assert entries(db) is None
        for size in ("3MB", "8MB"):
            meddler = db.another(options=f"-c {SIZE}={size}")
            assert (meddler.one(VERIFY), entries(meddler), in_a_worker(meddler, "SELECT entries()")) == (50, None, None)
        for size, expected in (("3MB", 0), ("0", None)):
            reload_with(size)
            assert (entries(db), in_a_worker(db, "SELECT entries()"), len(tables_in(cluster))) == (
                expected,
                expected,
                1,
            )


def test_another_build_of_the_library_shares_the_memory_and_none_of_the_entries(new_cluster: NewCluster) -> None:
    cluster = new_cluster().init().start(IN_FILES)
    library = next((SCRATCH / "server").rglob("pg_jwt_keys.so")).read_bytes()
    other_build, count = re.subn(rb"(?<=pg_jwt_keys build )[0-9a-f]{16}", b"-" * 16, library)
    assert count > 0
    (cluster.home / "other.so").write_bytes(other_build)
    with with_tokens(cluster) as db:
        assert (db.one(VERIFY), entries(db)) == (50, 50)
        db.run("UPDATE pg_proc SET probin = %s WHERE probin ~ 'pg_jwt_keys'", str(cluster.home / "other.so"))
        for before in (50, 100):
            other = db.another()
            assert (entries(other), other.one(VERIFY), entries(other)) == (before, 50, 100)
        assert len(tables_in(cluster)) == 1


def test_connections_of_a_preloaded_server_share_no_randomness(new_cluster: NewCluster) -> None:
    with with_tokens(new_cluster().init().start(PRELOADED)) as db:
        assert len({db.another().login().refresh[30:] for _ in range(8)}) == 8

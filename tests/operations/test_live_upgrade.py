"""Promise 8 with the real 0.3.0 library, which `make test-all` builds: a primary and a standby, under traffic."""

import itertools
import os
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.support.cluster import BINDIR, ROOT, SCRATCH, Cluster
from tests.support.database import Database, Login, wait_for
from tests.support.scene import ROLES, Scene
from tests.support.tokens import header_of, tool

RELEASED = Path(os.environ.get("TEST_RELEASED", ""))
UPDATE = "ALTER EXTENSION pg_jwt_keys UPDATE"
pytestmark = pytest.mark.skipif("TEST_RELEASED" not in os.environ, reason="make test-all builds the old library")


def library_of(db: Database) -> str:
    return str(db.call("version").split()[1])


class Traffic:
    """Requests that must all succeed, on connections that last until they are told to turn over."""

    def __init__(self, primary: Database, standby: Database) -> None:
        self.sources = [primary, primary, standby]
        self.generation = 0
        self.requests: Counter[tuple[int, int]] = Counter()
        self.done = threading.Event()
        self.workers: list[Future[None]] = []

    def serve(self, number: int) -> None:
        """One session lasts through the whole upgrade."""
        with self.sources[0].another() as first:
            first.run("INSERT INTO users VALUES (%s, 'member')", f"user{number}")
            login = first.login({"sub": f"user{number}", "orgId": "acme"})
        while not self.done.is_set():
            generation = self.generation
            with self.sources[number].another() as db:
                writes = not db.one("SELECT pg_is_in_recovery()")
                while generation == self.generation and not self.done.is_set():
                    login = self.request(db, writes, login)
                    self.requests[number, generation] += 1

    @staticmethod
    def request(db: Database, writes: bool, login: Login) -> Login:
        with db.connection.transaction():
            db.run("""SELECT shop.jwt_authenticate(shop.jwt_sign('{"sub": "ann", "orgId": "acme"}'))""")
            db.run("SET LOCAL ROLE web")
            assert db.one("SELECT count(*) FROM shop.orders") == 2
        if writes:
            db.call("consume", "shop", db.sign())
            db.table("rotate", "shop")
            login = db.refresh(login)
        assert db.reason(login.access) is None
        return login

    def go_on(self) -> None:
        """Waits until every worker has served some more requests on a connection of the present generation."""
        goal = {(n, self.generation): self.requests[n, self.generation] + 20 for n in range(len(self.sources))}
        wait_for(lambda: all(self.requests[key] > goal[key] for key in goal) or any(map(Future.done, self.workers)))
        for worker in filter(Future.done, self.workers):
            worker.result()

    @contextmanager
    def running(self) -> Iterator[None]:
        with ThreadPoolExecutor(len(self.sources)) as pool:
            self.workers = [pool.submit(self.serve, number) for number in range(len(self.sources))]
            try:
                yield
            finally:
                self.done.set()
        for worker in self.workers:
            worker.result()


def revocations(writer: Database) -> Iterator[tuple[str, Callable[[], object], str]]:
    """A token of app blog, how to revoke it, and the reason that it then gets."""
    token = writer.sign(app="blog")
    yield token, lambda: writer.call("revoke_token", "blog", token), "revoked"
    link = writer.sign(app="blog")
    yield link, lambda: writer.call("consume", "blog", link), "revoked"
    yield writer.sign({"sub": "u"}, "blog"), lambda: writer.call("revoke_subject", "blog", "u"), "revoked"
    login = writer.login(app="blog")
    yield login.access, lambda: writer.call("logout", "blog", login.refresh), "revoked"
    before_tenant = writer.login({"orgId": "acme"}, "blog")
    writer.call("add_tenant", "blog", "acme")
    writer.refresh(before_tenant, "blog")
    yield before_tenant.access, lambda: writer.call("drop_tenant", "blog", "acme"), "revoked"
    leaked = writer.sign(app="blog")
    yield leaked, lambda: writer.call("revoke_key", "blog", header_of(leaked)["kid"]), "key_revoked"


def check_that_one_waits_for_the_other(first: Database, second: Database, watcher: Database) -> None:
    """Both libraries take the same locks."""
    first.create_app("passing")
    with ThreadPoolExecutor(1) as pool:
        with first.connection.transaction():
            login = first.login(app="passing")
            dropped = pool.submit(second.call, "drop_app", "passing")
            watcher.wait_until_blocked(second)
        dropped.result()
    assert watcher.rows("SELECT FROM jwt._session WHERE id = %s", login.id) == []


def check_that_one_reads_the_settings_of_the_other(writer: Database, reader: Database) -> None:
    for kind in ("at+jwt", None):
        writer.call(
            "configure", "blog", {"session_token_type": kind, "refresh_reuse_window": "1 day" if kind else None}
        )
        assert header_of(reader.refresh(reader.login(app="blog"), "blog").access)["typ"] == (kind or "JWT")


def update(db: Database) -> bool:
    try:
        db.run(UPDATE)
    except psycopg.errors.LockNotAvailable:
        return False
    return True


def test_the_kept_files_are_those_of_the_release() -> None:
    (built,) = RELEASED.glob("target/built/*/pg_jwt_keys--0.3.0.sql")
    for script in built.parent.glob("*.sql"):
        assert script.read_text() == (ROOT / "sql" / script.name).read_text()
    assert (RELEASED / "tests/interface.txt").read_text() == (ROOT / "tests/released/0.3.0/interface.txt").read_text()


def test_no_call_fails_and_no_revocation_is_missed(new_cluster: Callable[..., Cluster]) -> None:
    root = SCRATCH / "live"
    shutil.copytree(SCRATCH / "server", root, ignore=shutil.ignore_patterns("pg_jwt_keys*"))
    tool("env", "-u", "CARGO_TARGET_DIR", "PROFILE=release", f"DESTDIR={root}", RELEASED / "scripts/install")
    bindir = root / BINDIR.relative_to(SCRATCH / "server")
    first = new_cluster(bindir).init().start()
    with first.new_database() as primary:
        primary.run(ROLES)
        scene = Scene(primary)
        primary.create_app("blog")
        standby = primary.another(host=str(new_cluster(bindir).start_in_step_with(first).home))
        old, unused = [primary, standby], first.new_database(extension=False)
        assert list(map(library_of, old)) == ["0.3.0"] * 2
        unused.run("LOAD 'pg_jwt_keys'")
        traffic = Traffic(primary, standby)
        with traffic.running(), unused:
            traffic.go_on()
            tool("env", f"DESTDIR={root}", ROOT / "scripts/install")
            new = [db.another() for db in old]
            assert list(map(library_of, old + new)) == ["0.3.0"] * 2 + ["0.4.0"] * 2

            for writer in (old[0], new[0]) * 5:
                for token, revoke, reason in revocations(writer):
                    assert [db.reason(token, "blog") for db in old + new] == [None] * 4
                    revoke()
                    assert [db.reason(token, "blog") for db in old + new] == [reason] * 4
            for pair in itertools.permutations((old[0], new[0])):
                check_that_one_reads_the_settings_of_the_other(*pair)
                check_that_one_waits_for_the_other(*pair, primary.another())
            for db, too_early in ((primary, UPDATE), (unused, "CREATE EXTENSION pg_jwt_keys")):
                assert "Connect again" in (db.sql_fails("55000", too_early).message_hint or "")

            traffic.generation += 1
            traffic.go_on()
            token, login = primary.sign(app="blog"), primary.login(app="blog")
            assert [db.reason(token, "blog") for db in old] == [None] * 2
            wait_for(lambda: update(new[0]))
            new[0].call("revoke_token", "blog", token)
            assert [db.reason(token, "blog") for db in new] == ["revoked"] * 2
            for db, function in itertools.product(old, ("verify", "try_verify", "authenticate")):
                db.fails("55000", function, "blog", token)
            primary.fails("55000", "refresh", "blog", login.refresh)
            assert new[1].reason(new[0].refresh(login, "blog").access, "blog") is None
            traffic.go_on()
        assert {token: new[1].reason(token) for token in scene.reasons} == scene.reasons

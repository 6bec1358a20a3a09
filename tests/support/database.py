"""A connection in autocommit mode, with shorthands for the extension's functions."""

import json
import os
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Barrier, Event
from typing import Any, NamedTuple, Self, TypeVar

import psycopg
import pytest
from psycopg.errors import Diagnostic

T = TypeVar("T")
NO_GRACE = {"jwks_max_age": "0", "jwks_stale_if_error": "0"}


def unique(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex[:12]}"


def wait_for(condition: Callable[[], T], seconds: float = 60, pause: float = 0.05) -> T:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause)
    return result


class Login(NamedTuple):
    id: uuid.UUID
    access: str
    refresh: str
    expires_in: int


class ApiKey(NamedTuple):
    id: uuid.UUID
    text: str
    expires_at: Any


class Database:
    def __init__(self, **options: Any) -> None:
        self.options = {"client_encoding": "UTF8", **options}
        self.connection = psycopg.connect(autocommit=True, prepare_threshold=None, **self.options)
        self.name: str = options["dbname"]
        self.pid = self.connection.info.backend_pid
        self.notices: list[str] = []
        self.connection.add_notice_handler(lambda notice: self.notices.append(notice.message_primary or ""))
        self._others: list[Database] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for other in self._others:
            other.__exit__()
        self.connection.close()

    def another(self, **options: Any) -> "Database":
        """A second connection, closed with this one."""
        self._others.append(Database(**(self.options | options)))
        return self._others[-1]

    def new_role(self, *privileges: str, app: str = "shop") -> "Database":
        """A connection as a new role with these privileges on the app."""
        role = unique("role")
        self.run(f"CREATE ROLE {role} LOGIN")
        for privilege in privileges:
            self.call("grant", app, privilege, role)
        return self.another(user=role)

    @property
    def user(self) -> str:
        return str(self.options["user"])

    def run(self, sql: str, *parameters: Any) -> psycopg.Cursor[Any]:
        values = [json.dumps(value) if isinstance(value, dict) else value for value in parameters]
        return self.connection.execute(sql.encode(), values or None)

    def rows(self, sql: str, *parameters: Any) -> list[Any]:
        return self.run(sql, *parameters).fetchall()

    def column(self, sql: str, *parameters: Any) -> list[Any]:
        return [row[0] for row in self.rows(sql, *parameters)]

    def one(self, sql: str, *parameters: Any) -> Any:
        (row,) = self.rows(sql, *parameters)
        return row[0] if len(row) == 1 else row

    def table(self, function: str, /, *positional: Any, **named: Any) -> list[Any]:
        """All the rows of jwt.<function>(...)."""
        arguments = ["%s"] * len(positional) + [f"{name} => %s" for name in named]
        return self.rows(f"SELECT * FROM jwt.{function}({', '.join(arguments)})", *positional, *named.values())

    def call(self, function: str, /, *positional: Any, **named: Any) -> Any:
        (row,) = self.table(function, *positional, **named)
        return row[0] if len(row) == 1 else row

    def create_app(self, app: str = "shop", **settings: Any) -> None:
        """ES256 unless told otherwise, because its keys take no time to make."""
        self.call("create_app", app, **({"algorithms": "{ES256}"} | settings))

    def sign(self, claims: dict[str, Any] | str | None = None, app: str = "shop", **options: Any) -> str:
        return str(self.call("sign", app, claims or {}, **options))

    def reason(self, token: str | None, app: str = "shop", **options: Any) -> str | None:
        """Why the token is refused, or None. Also checks that verify and try_verify agree."""
        valid, reason, claims = self.call("try_verify", app, token, **options)
        assert valid == (reason is None) == (claims is not None)
        if valid:
            assert self.call("verify", app, token, **options) == claims
        elif self.connection.info.transaction_status == psycopg.pq.TransactionStatus.IDLE:
            error = self.fails("28000", "verify", app, token, **options)
            assert error.message_primary == f"token rejected: {reason}"
            assert error.message_detail
        return None if valid else str(reason)

    def login(self, claims: dict[str, Any] | None = None, app: str = "shop", **options: Any) -> Login:
        return Login(*self.call("start_session", app, {"sub": "ann"} | (claims or {}), **options))

    def try_refresh(self, token: str | None, app: str = "shop") -> Login | str:
        """The new tokens, or the reason for the refusal."""
        valid, reason, *rest = self.call("refresh", app, token)
        assert [value is not None for value in (reason, *rest)] == [not valid] + [valid] * 4
        return Login(*rest) if valid else str(reason)

    def refresh(self, login: Login, app: str = "shop") -> Login:
        answer = self.try_refresh(login.refresh, app)
        assert isinstance(answer, Login), answer
        return answer

    def api_key(
        self, claims: dict[str, Any] | None = None, app: str = "shop", name: str = "x", **options: Any
    ) -> ApiKey:
        return ApiKey(*self.call("create_api_key", app, {"sub": "ann"} | (claims or {}), name, **options))

    def key_reason(self, key: str) -> str | None:
        """Why a request with this API key is refused, or None."""
        valid, reason, _ = self.call("try_authenticate", "shop", key)
        return None if valid else str(reason)

    def token_of(self, key: str) -> str:
        """The token that is the identity of a request with this API key."""
        with self.connection.transaction():
            self.call("authenticate", "shop", key)
            return str(self.one("SHOW pg_jwt_keys.token"))

    def kid(self, state: str, app: str = "shop", tenant: str | None = None) -> str:
        sql = "SELECT kid FROM jwt.keys WHERE app = %s AND state = %s AND tenant IS NOT DISTINCT FROM %s"
        return str(self.one(sql, app, state, tenant))

    def published(self, app: str = "shop", tenant: str | None = None) -> set[str]:
        return {key["kid"] for key in self.call("jwks", app, tenant)["keys"]}

    def problems(self, app: str = "shop") -> str:
        return "\n".join(self.column("SELECT severity || ': ' || problem FROM jwt.health WHERE app = %s", app))

    def mend(self, problem: str) -> None:
        """Runs the hint of a critical problem, which must be the last."""
        sql = "SELECT DISTINCT hint FROM jwt.health WHERE severity = 'critical' AND strpos(problem, %s) > 0"
        self.run(self.one(sql, problem).removeprefix("Run: "))
        assert "critical" not in self.problems()

    @property
    def parallel_setting(self) -> str:
        """The name of the setting that forces a parallel plan."""
        return "force_parallel_mode" if self.connection.info.server_version < 160_000 else "debug_parallel_query"

    def wait_until_blocked(self, other: "Database") -> None:
        wait_for(lambda: self.one("SELECT pg_blocking_pids(%s)", other.pid))

    def index_scans(self, *tables: str) -> int:
        """By this connection. The count only grows within one transaction."""
        sql = "SELECT sum(idx_scan) FROM pg_stat_xact_user_tables WHERE schemaname = 'jwt' AND relname = ANY (%s)"
        return int(self.one(sql, list(tables)))

    def private_memory(self) -> int:
        """The bytes that this connection's server process has to itself."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0]) * 1024

    def processor_seconds(self) -> float:
        """The time that this connection's server process has spent computing."""
        user_ticks = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11]
        return int(user_ticks) / os.sysconf("SC_CLK_TCK")

    def fails(self, sqlstate: str, function: str, /, *positional: Any, **named: Any) -> Diagnostic:
        return failure(sqlstate, lambda: self.table(function, *positional, **named))

    def sql_fails(self, sqlstate: str, sql: str, *parameters: Any) -> Diagnostic:
        return failure(sqlstate, lambda: self.run(sql, *parameters))

    @contextmanager
    def busy(self, sql: str) -> Iterator[None]:
        """Runs a statement again and again for as long as the block does."""
        done = Event()

        def repeat() -> None:
            while not done.is_set():
                self.run(sql)

        self.run(sql)
        with ThreadPoolExecutor(1) as pool:
            repeating = pool.submit(repeat)
            try:
                yield
            finally:
                done.set()
            repeating.result()

    def race(self, count: int, work: Callable[["Database"], T], before: str = "SELECT") -> list[T]:
        """Runs `before` in each of `count` new connections, and then `work` in all at once."""
        barrier = Barrier(count)

        def run(database: Database) -> T:
            with database:
                database.run(before)
                barrier.wait(60)
                return work(database)

        with ThreadPoolExecutor(count) as pool:
            return list(pool.map(run, [self.another() for _ in range(count)]))


def failure(sqlstate: str, work: Callable[[], object]) -> Diagnostic:
    with pytest.raises(psycopg.Error) as caught:
        work()
    assert caught.value.sqlstate == sqlstate, str(caught.value)
    return caught.value.diag

"""A failed allocation in Rust restarts the server, so nothing large may be copied before its size is checked."""

from collections.abc import Iterator
from pathlib import Path

import psycopg
import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.tokens import SECRET, hs256, soon
from tests.support.users import add_users, define

MIB = 2**20
LIMIT, HUGE = 4 * MIB, 48 * MIB
# Compressed, so that passing one on takes no memory.
HUGE_VALUES = f"""CREATE TABLE huge AS SELECT x AS text, x::bytea AS bytea, jsonb_build_object('sub', x) AS jsonb,
    ('"' || x || '"')::jsonpath AS jsonpath, array_fill('a'::text, '{{8000000}}') AS "text[]", x AS anycompatible
    FROM repeat('x', {HUGE}) x"""
ORDINARY = {
    "text": "'ES256'::text",
    "text[]": "'{}'::text[]",
    "bytea": "'x'::bytea",
    "jsonb": "'{}'::jsonb",
    "uuid": "gen_random_uuid()",
    "timestamp with time zone": "now()",
    "regrole": "'postgres'::regrole",
    "bigint": "1::bigint",
    "boolean": "false",
    "tid": "'(0,1)'::tid",
}
# What comes from a request is refused in the function's usual way.
PRESENTED = {"token": {"28000", None}, "refresh_token": {None}, "if_none_match": {None}}


@pytest.fixture(scope="module")
def admin() -> Iterator[Database]:
    with Cluster() as cluster, cluster.init().start().new_database() as db:
        db.create_app(issuer="me")
        db.run(HUGE_VALUES)
        yield db


def short_of_memory(db: Database, room: int = 32 * MIB) -> Database:
    """From now on, the connection's process can get only so much more memory, as under `ulimit -v`."""
    db.call("version")
    size = int(Path(f"/proc/{db.pid}/status").read_text().split("VmSize:")[1].split()[0]) * 1024
    db.run(f"COPY (SELECT WHERE false) TO PROGRAM 'prlimit --pid {db.pid} --as={size + room}'")
    assert f"{size + room}" in Path(f"/proc/{db.pid}/limits").read_text()
    return db


def sqlstate_of(db: Database, sql: str) -> str | None:
    try:
        with db.connection.transaction(force_rollback=True):
            db.run(sql)
    except psycopg.Error as error:
        return error.sqlstate or "crash"
    return None


def test_each_argument_of_each_function_is_refused_before_it_is_detoasted(admin: Database) -> None:
    db, tried = short_of_memory(admin.another()), 0
    large_types = set(db.column("SELECT attname FROM pg_attribute WHERE attrelid = 'huge'::regclass AND attnum > 0"))
    functions = db.rows("""
        SELECT proname, proargtypes::regtype[]::text[], proargnames, pronargs - pronargdefaults, probin IS NOT NULL
        FROM pg_proc WHERE pronamespace = 'jwt'::regnamespace""")
    of_any_size = db.column("SELECT oid::regtype::text FROM pg_type WHERE typlen < 0")
    assert {kind for _, types, *_ in functions for kind in types if kind in of_any_size} - large_types == {"cstring"}
    for name, types, names, required, is_rust in functions:
        for large in (i for i, kind in enumerate(types) if kind in large_types):
            values = {i: ORDINARY.get(types[i], f"'$'::{types[i]}") for i in range(required)}
            values |= {0: "'shop'"} if names[0] == "app" else {}
            values[large] = f'huge."{types[large]}"'
            sql = f"SELECT jwt.{name}({', '.join(f'{names[i]} => {value}' for i, value in values.items())}) FROM huge"
            if name == "verify_with" and names[large] == "token":
                sql = sql.replace(values[1], f"'{SECRET.hex()}'::bytea")
            sqlstate = sqlstate_of(db, sql)
            # The internal helpers that are written in SQL allocate through PostgreSQL, which fails with an error.
            assert sqlstate in PRESENTED.get(names[large], {"54000"}) if is_rust else sqlstate != "crash", sql
            tried += is_rust
    assert tried > 150


def test_a_value_that_is_already_in_memory_is_not_copied(admin: Database) -> None:
    db = short_of_memory(admin.another(), room=5 * HUGE // 2)
    for sql in ("jwt.discovery('shop', {})", "jwt.jwks('shop', {})", "jwt._role_in(textout({}))"):
        assert sqlstate_of(db, "SELECT " + sql.format(f"repeat('x', {HUGE} + (random() * 0)::int)")) == "54000"


def test_the_limit_is_exact_and_names_the_argument(admin: Database) -> None:
    assert len(admin.call("discovery", "shop", "x" * LIMIT)["jwks_uri"]) == LIMIT
    error = admin.fails("54000", "discovery", "shop", "x" * (LIMIT + 1))
    assert error.message_primary == "jwks_uri is larger than 4 MiB"


def test_a_token_past_the_limit_has_its_usual_reason_even_if_a_good_one_is_in_front(admin: Database) -> None:
    login, padding = admin.login(), " " * LIMIT
    assert admin.reason(login.access + padding) == "too_large"
    assert admin.try_refresh(login.refresh + padding) == "unknown_session"
    with admin.another() as db:
        db.run("SELECT set_config('pg_jwt_keys.token', %s, false)", login.access + padding)
        assert db.fails("28000", "claims", "shop").constraint_name == "too_large"


@pytest.mark.parametrize("setting", ["token", "kept_identity"])
def test_a_large_setting_is_not_copied(admin: Database, setting: str) -> None:
    token, db = admin.sign(), admin.another()
    db.run("SELECT set_config('pg_jwt_keys.token', %s, false)", token)
    db.run(f"SELECT FROM huge WHERE set_config('pg_jwt_keys.{setting}', text, false) IS NULL")
    short_of_memory(db)
    assert sqlstate_of(db, "SELECT jwt.claims('shop')") == ("28000" if setting == "token" else None)


def test_nor_is_a_large_value_that_postgresql_works_out_for_a_call(admin: Database) -> None:
    admin.call("import_secret", "shop", SECRET, kid="k")
    numbers = ",".join(["1e130000"] * 50)
    payload = f'{{"iss": "me", "exp": {soon()}, "numbers": [{numbers}], "deep": {"[" * 60}"{"x" * 9000}"{"]" * 60}}}'
    db = admin.another()
    db.run("SELECT set_config('pg_jwt_keys.token', %s, false)", hs256(payload, {"alg": "HS256", "kid": "k"}))
    for call in ("claim('shop', 'numbers')", "claim_as('shop', '$.numbers', NULL::json)"):
        db.sql_fails("54000", f"SELECT jwt.{call}")
    db.sql_fails("54000", "SELECT jwt.claim_matches('shop', 'strict $.deep.**.**')")
    add_users(admin, "postgres")
    define(admin, "SELECT jsonb FROM public.huge")
    short_of_memory(admin.another()).fails("54000", "start_session", "shop", {"sub": "ann"})
    admin.call("configure", "shop", {"claims_function": None})


def test_the_largest_claims_that_a_session_could_ever_store_are_within_the_limit(admin: Database) -> None:
    admin.call("create_app", "dense", algorithms="{HS256}")
    claims = {"numbers": [1] * 97_000}
    admin.fails("54000", "start_session", "dense", {"sub": "ann", "numbers": [1] * 99_000})
    login = admin.refresh(admin.login(claims, "dense"), "dense")
    admin.run("SELECT jwt.update_session(app, id, claims) FROM jwt.sessions WHERE id = %s", login.id)

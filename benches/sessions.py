"""Refreshing and pruning sessions."""

from collections.abc import Callable, Iterator
from functools import partial

from benches.common import CLAIMS, Result, at_most, create_app, medians, milliseconds, per_row, ratio
from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.users import CLAIMS_OF_USER, add_users, define

ACTIVE = 1000


def start(db: Database, algorithm: str, count: int) -> None:
    """A thousand of the sessions, spread over the table, have clients, and a plain table has a row for each."""
    create_app(db, algorithm)
    db.run(
        f"""CREATE TABLE clients AS WITH started AS MATERIALIZED (
            SELECT n, claims, s.refresh_token FROM generate_series(1, %s) n,
            LATERAL (SELECT {CLAIMS} AS claims) c, shop.jwt_start_session(claims, '{{"os": "Linux"}}') s)
        SELECT n / {count // ACTIVE} AS id, claims, refresh_token FROM started WHERE n %% {count // ACTIVE} = 0""",
        count,
    )
    db.run("CREATE TABLE plain WITH (fillfactor = 85) AS SELECT *, now() AS at FROM clients")
    db.run("ALTER TABLE plain ADD PRIMARY KEY (id)")
    db.run("VACUUM ANALYZE")
    assert db.one("SELECT count(*) FROM jwt.sessions") == count


def each_client(db: Database, work: str, times: int = 1) -> float:
    """Microseconds for the work, which has a transaction to itself each time."""
    loop = f"""DO $$
        DECLARE
            tokens text[] := ARRAY(SELECT refresh_token FROM clients ORDER BY id);
            claims jsonb := (SELECT claims FROM clients LIMIT 1);
            token text;
        BEGIN
            FOR round IN 1..{times} LOOP FOR n IN 1..{ACTIVE} LOOP {work}; COMMIT; END LOOP; END LOOP;
            CREATE TEMP TABLE latest AS SELECT tokens;
        END $$"""
    taken = milliseconds(db, loop) * 1000 / ACTIVE / times
    db.run("UPDATE clients SET refresh_token = tokens[id] FROM latest; DROP TABLE latest")
    assert db.one("SELECT count(refresh_token) FROM clients") == ACTIVE
    return taken


REFRESH = "SELECT r.refresh_token INTO token FROM jwt.refresh('shop', tokens[n]) r; tokens[n] := token"
THROUGH_SCHEMA = REFRESH.replace("jwt.refresh('shop', ", "shop.jwt_refresh(")
BY_HAND = "token := shop.jwt_sign(claims); UPDATE plain SET at = now() WHERE id = n"


REVOCATIONS = ("_revoked_token", "_revoked_subject")
FUNCTION_ALONE = "PERFORM auth.claims_for(claims)"


def with_clients(db: Database, count: int) -> None:
    """The thousand sessions are spread over this many clients."""
    start(db, "HS256", ACTIVE)
    db.run(f"""
        SELECT jwt.update_session(app, id, claims || jsonb_build_object('client_id', substr(subject, 6)::int % {count}))
        FROM jwt.sessions""")
    overrides = {"session_lifetime": "90 days", "token_lifetime": "5 minutes"}
    db.run("SELECT jwt.configure('shop', %s, n::text) FROM generate_series(0, %s - 1) n", overrides, count)


def with_claims_function(db: Database) -> None:
    start(db, "HS256", ACTIVE)
    add_users(db, db.new_role().user)
    db.run("INSERT INTO users SELECT claims ->> 'sub', 'member' FROM clients; ANALYZE users")
    define(db, f"BEGIN RETURN ({CLAIMS_OF_USER}); END", "LANGUAGE plpgsql STABLE")


def look_ups(db: Database, token: str) -> int:
    with db.connection.transaction():
        before = db.index_scans(*REVOCATIONS)
        db.call("verify", "shop", token)
        return db.index_scans(*REVOCATIONS) - before


def extras(cluster: Cluster) -> Iterator[Result]:
    """What clients, a claims function and revoke_access_tokens cost."""
    with cluster.new_database() as one, cluster.new_database() as thousand:
        with_clients(one, 1)
        with_clients(thousand, 1000)
        times = medians(21, {db.name: partial(each_client, db, REFRESH) for db in (one, thousand)})
        yield at_most("HS256 refresh, among 1,000 clients against one", times[thousand.name], times[one.name], "µs", 1)

    with cluster.new_database() as plain, cluster.new_database() as reading:
        start(plain, "HS256", ACTIVE)
        with_claims_function(reading)
        for algorithm in ("HS256", "ES256"):
            for db in (plain, reading):
                db.call("alter_app", "shop", algorithms=[algorithm])
            contenders = {"both": (reading, REFRESH), "refresh": (plain, REFRESH), "alone": (reading, FUNCTION_ALONE)}
            times = medians(21, {name: partial(each_client, *work) for name, work in contenders.items()})
            work = f"{algorithm} refresh with a claims function, against a refresh and that function"
            yield at_most(work, times["both"], times["refresh"] + times["alone"], "µs", 1.3)
        reading.run("UPDATE users SET role = 'guest'")
        yield at_most("look-ups to verify a session's token", look_ups(reading, reading.login().access), 3, "", 1)


def end_many(db: Database, count: int) -> None:
    """As if they had logged out yesterday: their revocations are gone, and only their records are left."""
    claims = "jsonb_build_object('sub', 'gone-' || n %% 100000)"
    db.run(
        f"""SELECT count(jwt.logout('shop', refresh_token))
        FROM generate_series(1, %s) n, jwt.start_session('shop', {claims}, '{{"os": "Linux"}}')""",
        count,
    )
    db.run("DELETE FROM jwt._revoked_token WHERE revoked_at IS NULL")
    db.table("rotate", "shop")


def on_record(cluster: Cluster) -> Iterator[Result]:
    """What a million ended sessions cost a thousand live ones."""
    with cluster.new_database() as none, cluster.new_database() as million:
        pair = {"none": none, "million": million}
        for db in pair.values():
            start(db, "HS256", ACTIVE)
        end_many(million, 1_000_000)
        assert million.one("SELECT count(*) FROM jwt.ended_sessions") == 1_000_000
        for db in pair.values():
            db.run("VACUUM ANALYZE")
            db.run("CREATE TABLE tokens AS SELECT %s::text AS value FROM generate_series(1, 2000)", db.login().access)
        works: dict[str, tuple[str, Callable[[Database], float]]] = {
            "listing the live sessions": ("ms", partial(milliseconds, sql="SELECT count(s.*) FROM jwt.sessions s")),
            "listing one subject's": (
                "ms",
                partial(milliseconds, sql="SELECT * FROM jwt.sessions WHERE subject = 'user-7'"),
            ),
            "verify": ("µs", partial(per_row, call="jwt.verify('shop', value)", table="tokens")),
            "refresh": ("µs", partial(each_client, work=REFRESH)),
            "rotate": ("ms", partial(milliseconds, sql="SELECT jwt.rotate('shop')")),
            "login": (
                "µs",
                partial(
                    each_client,
                    work="PERFORM jwt.start_session('shop', claims || jsonb_build_object('sub', random()::text))",
                ),
            ),
        }
        for work, (unit, measure_in) in works.items():
            times = medians(21, {name: partial(measure_in, db) for name, db in pair.items()})
            yield at_most(
                f"{work}, beside a million ended sessions against none", times["million"], times["none"], unit, 1.2
            )


def prune(db: Database) -> float:
    """Microseconds for each session. Nothing is kept."""
    count = db.one("SELECT count(*) FROM jwt._session")
    with db.connection.transaction(force_rollback=True):
        taken = milliseconds(db, "SELECT shop.jwt_rotate()")
        assert db.one("SELECT count(*) FROM jwt._session") == 0
    return float(taken * 1000 / count)


def measure(cluster: Cluster) -> Iterator[Result]:
    with cluster.new_database() as few, cluster.new_database() as some, cluster.new_database() as many:
        for db, count in ((few, ACTIVE), (some, 100_000), (many, 1_000_000)):
            start(db, "HS256", count)

        size = partial(few.one, "SELECT pg_total_relation_size('jwt._session') / 1024.0")
        before = float(size())
        each_client(few, REFRESH, 100)
        yield at_most(
            "the table of 1,000 sessions after 100,000 refreshes, against before", float(size()), before, "KiB", 1.2
        )

        for algorithm in ("HS256", "ES256", "RS256"):
            for db in (few, many):
                db.call("alter_app", "shop", algorithms=[algorithm])
            contenders = {"few": (few, REFRESH), "many": (many, REFRESH), "by hand": (few, BY_HAND)}
            contenders["schema"] = (few, THROUGH_SCHEMA)
            times = medians(9, {name: partial(each_client, *work) for name, work in contenders.items()})
            yield at_most(f"{algorithm} refresh, against a sign and an UPDATE", times["few"], times["by hand"], "µs", 2)
            yield ratio(
                f"{algorithm} refresh through the app's schema, likewise", times["schema"], times["by hand"], "µs"
            )
            yield at_most(
                f"{algorithm} refresh, a million sessions against 1,000", times["many"], times["few"], "µs", 1.5
            )

        for db in (some, many):
            db.run("UPDATE jwt._session SET expires_at = '2000-01-01', access_until = '2000-01-01'")
            db.run("VACUUM jwt._session")
        times = medians(3, {"some": partial(prune, some), "many": partial(prune, many)})
        yield at_most("pruning a session, among a million against 100,000", times["many"], times["some"], "µs", 1.5)

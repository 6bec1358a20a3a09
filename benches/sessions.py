"""Refreshing and pruning sessions."""

from collections.abc import Iterator
from functools import partial

from benches.common import CLAIMS, Result, at_most, create_app, medians, milliseconds
from tests.support.cluster import Cluster
from tests.support.database import Database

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
            yield at_most(
                f"{algorithm} refresh through the app's schema, likewise", times["schema"], times["by hand"], "µs", 2
            )
            yield at_most(
                f"{algorithm} refresh, a million sessions against 1,000", times["many"], times["few"], "µs", 1.5
            )

        for db in (some, many):
            db.run("UPDATE jwt._session SET expires_at = '2000-01-01', access_until = '2000-01-01'")
            db.run("VACUUM jwt._session")
        times = medians(3, {"some": partial(prune, some), "many": partial(prune, many)})
        yield at_most("pruning a session, among a million against 100,000", times["many"], times["some"], "µs", 1.5)

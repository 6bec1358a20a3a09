"""Costs that must not grow with what an app has been through, or with the number of apps."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial

from benches.common import Result, at_most, create_app, medians, milliseconds, per_row
from tests.support.cluster import HAS_CRON, Cluster
from tests.support.database import Database


def compare(work: str, unit: str, measure: Callable[[Database], float], pair: Mapping[str, Database]) -> Result:
    times = medians(21, {name: partial(measure, db) for name, db in pair.items()})
    return at_most(work, times["after"], times["before"], unit, 1.5)


def revoked_often(cluster: Cluster) -> Iterator[Result]:
    with cluster.new_database() as before, cluster.new_database() as after:
        pair = {"before": before, "after": after}
        for db in pair.values():
            create_app(db, "HS256")
        after.run("SELECT count(jwt.revoke_access_tokens('shop', 'ann')) FROM generate_series(1, 5000)")
        for db in pair.values():
            db.run("CREATE TABLE tokens AS SELECT %s::text AS value FROM generate_series(1, 2000)", db.login().access)
        verify = partial(per_row, call="jwt.verify('shop', value)", table="tokens")
        yield compare("verify after 5,000 revoke_access_tokens for its subject, against none", "µs", verify, pair)


def dropped_tenants(cluster: Cluster) -> Iterator[Result]:
    """Half the sessions belong to tenants that stay."""
    with cluster.new_database() as before, cluster.new_database() as after:
        pair = {"before": before, "after": after}
        for db in pair.values():
            db.create_app(algorithms="{HS256}")
            db.run("SELECT count(jwt.add_tenant('shop', 'org-' || n)) FROM generate_series(1, 10) n")
            claims = "jsonb_build_object('sub', 'user-' || n, 'orgId', 'org-' || n % 20)"
            db.run(f"SELECT count(*) FROM generate_series(1, 10000) n, jwt.start_session('shop', {claims})")
        for n in range(200):
            after.call("add_tenant", "shop", f"gone-{n}")
            after.call("drop_tenant", "shop", f"gone-{n}")
        for db in pair.values():
            db.run("VACUUM ANALYZE")
        users = {name: db.new_role("rotate", "revoke") for name, db in pair.items()}
        for work, source in (("rotate", "jwt.rotate('shop')"), ("a count of jwt.sessions", "jwt.sessions")):
            measure = partial(milliseconds, sql=f"SELECT count(*) FROM {source}")
            yield compare(f"{work}, 10,000 sessions, after 200 dropped tenants against none", "ms", measure, users)


def joins(cluster: Cluster) -> Iterator[Result]:
    with cluster.new_database() as before, cluster.new_database() as after:
        pair = {"before": before, "after": after}
        for db, count in ((before, 1000), (after, 100_000)):
            db.create_app(algorithms="{HS256}")
            claims = "jsonb_build_object('sub', 'user-' || n)"
            db.run(f"SELECT count(*) FROM generate_series(1, %s) n, jwt.start_session('shop', {claims})", count)
            db.run("CREATE TABLE users AS SELECT subject::text AS name, id AS session FROM jwt.sessions LIMIT 10")
            db.run("VACUUM ANALYZE")
        for column, on in (("subject", "subject = name"), ("id", "id = session")):
            measure = partial(milliseconds, sql=f"SELECT count(*) FROM users JOIN jwt.sessions ON {on}")
            yield compare(f"ten users joined to jwt.sessions on {column}, 100,000 against 1,000", "ms", measure, pair)


def health() -> Iterator[Result]:
    """Each app has a job, if the server has pg_cron."""
    with Cluster() as one, Cluster() as many, ExitStack() as connections:
        pair = {}
        for name, cluster, apps in (("before", one, 1), ("after", many, 51)):
            cluster.init().start_with_cron() if HAS_CRON else cluster.init().start()
            db = pair[name] = connections.enter_context(cluster.connect())
            db.run("CREATE EXTENSION pg_cron;" * HAS_CRON + "CREATE EXTENSION pg_jwt_keys")
            for number in range(apps):
                db.create_app(f"app{number}")
                if HAS_CRON:
                    db.call("schedule_rotation", f"app{number}")
        measure = partial(milliseconds, sql="SELECT * FROM jwt.health WHERE app = 'app0'")
        yield compare("jwt.health for one app, with 50 more against none", "ms", measure, pair)
        each = medians(9, {"all": partial(milliseconds, pair["after"], "SELECT * FROM jwt.health")})["all"] / 51
        yield Result("jwt.health for 51 apps", f"{each:.2f} ms an app", "at most 2 ms", each <= 2)

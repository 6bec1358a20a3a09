"""Costs that must not grow with what an app has been through, or with the number of apps."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from benches.common import Result, at_most, create_app, medians, per_row
from tests.support.cluster import Cluster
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
